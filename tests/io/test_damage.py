"""A damaged file gives data or an InputError that names it, and nothing else."""

import gzip
import random

import pytest

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import readers
from tests.io import samples

TRIALS = 150
SCRAPS = [b"", b" ", b"\n", b"\t", b",", b";", b'"', b"-", b".", b"*", b"#", b"0", b"9" * 30, b"nan", b"1e999", b"\xff"]
FILES = {
    "trp": (readers.read_tropo, samples.trp()),
    "crd": (readers.read_stations, samples.crd()),
    "sp3": (readers.read_orbits, samples.sp3()),
    "vmf": (readers.read_vmf, samples.vmf()),
    "slants": (readers.read_slants, samples.SLANTS),
    "semicolons": (readers.read_slants, samples.SLANTS.replace(",", ";").replace(".", ",")),
    "soundings": (readers.read_soundings, samples.SOUNDINGS),
    "residuals": (readers.read_residuals, samples.RESIDUALS),
}


def damaged(content, rng):
    kind = rng.choice(["cut", "garble", "garble", "lines", "gzip"])
    if kind == "cut":
        return content[: rng.randrange(len(content))]
    if kind == "lines":
        lines = content.splitlines(keepends=True)
        lines[rng.randrange(len(lines))] = rng.choice([b"", *lines])
        return b"".join(lines)
    garbled = bytearray(gzip.compress(content, mtime=0) if kind == "gzip" else content)
    for _ in range(rng.randint(1, 3)):
        start, scrap = rng.randrange(len(garbled)), rng.choice([*SCRAPS, rng.randbytes(1)])
        garbled[start : start + rng.choice([0, len(scrap), 5])] = scrap
    return bytes(garbled)


@pytest.mark.filterwarnings("error", "ignore::gnss_tomo_gpu.errors.DataWarning")
@pytest.mark.parametrize("name", FILES)
def test_damaged_files(save, name):
    reader, text = FILES[name]
    rng, refused = random.Random(name), 0
    for _ in range(TRIALS):
        path = save(damaged(text.encode(), rng))
        try:
            table = reader(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
        else:
            assert len(table) > 0
    assert 0 < refused < TRIALS
