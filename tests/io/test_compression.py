import gzip

import ncompress
import pytest

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.compression import read_unpacked
from tests.io.product_samples import zipped


@pytest.mark.parametrize("pack", [ncompress.compress, zipped, lambda content: zipped(gzip.compress(content))])
def test_packed_files_open_within_the_limit(save, pack):
    path = save(pack(b"ab" * 50_000))
    assert read_unpacked(path, 100_000) == b"ab" * 50_000
    for limit_bytes in (5_000, 99_999):
        with pytest.raises(InputError, match=f"over {limit_bytes:,} bytes"):
            read_unpacked(path, limit_bytes)


def test_a_zip_must_hold_one_visible_file(save):
    assert read_unpacked(save(zipped(b"text", ["day/", "day/a", "__MACOSX/day/._a"])), 1000) == b"text"
    with pytest.raises(InputError, match="holds 2 files"):
        read_unpacked(save(zipped(b"text", ["a", "b"])), 1000)
