"""A damaged file gives data or an InputError that names it, and nothing else."""

import gzip
import random
from functools import partial

import ncompress
import pytest

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.formats.gtx import read_gtx
from gnss_tomo_gpu.io.formats.registry import parse_file
from tests.io import product_samples as products
from tests.io import program_samples as programs
from tests.io import samples

TRIALS = 50
SCRAPS = [b"", b" ", b"\n", b"\t", b",", b";", b'"', b"-", b".", b"*", b"#", b"0", b"9" * 30, b"nan", b"1e999", b"\xff"]


def read_gradients(path):
    return parse_file(path, "zenith delays")[0].output.gradients


FILES = {
    "trp": (readers.read_tropo, samples.trp()),
    "crd": (readers.read_stations, samples.crd()),
    "sp3": (readers.read_orbits, samples.sp3()),
    "vmf": (readers.read_vmf, samples.vmf()),
    "slants": (readers.read_slants, samples.SLANTS),
    "semicolons": (readers.read_slants, samples.SLANTS.replace(",", ";").replace(".", ",")),
    "soundings": (readers.read_soundings, samples.SOUNDINGS),
    "residuals": (readers.read_residuals, samples.RESIDUALS),
    "sinex": (readers.read_tropo, products.SINEX),
    "old sinex": (readers.read_tropo, products.OLD_SINEX),
    "sinex slants": (readers.read_slants, products.SINEX),
    "cost": (readers.read_tropo, products.cost(slants=1)),
    "metutil": (readers.read_tropo, products.METUTIL),
    "delays": (readers.read_tropo, products.DELAYS),
    "double differences": (readers.read_residuals, products.DOUBLE_DIFFERENCES),
    "rinex met": (readers.read_met, products.rinex_met(types=["WS"] * 7 + ["HR", "PR", "TD"])),
    "wyoming": (readers.read_soundings, products.wyoming()),
    "wyoming csv": (readers.read_soundings, products.WYOMING_CSV),
    "igra": (readers.read_soundings, products.IGRA),
    "cost slants": (readers.read_slants, products.cost(slants=2)),
    **{f"pride ztd {version}": (readers.read_tropo, programs.pride_ztd(version)) for version in (2, 3)},
    **{f"pride htg {version}": (read_gradients, programs.pride_htg(version)) for version in (2, 3)},
    **{f"pride res {version}": (readers.read_residuals, programs.pride_res(version)) for version in (2, 3)},
    **{f"pride pos {version}": (readers.read_stations, programs.pride_pos(version)) for version in (2, 3)},
    **{f"pride kin {version}": (readers.read_stations, programs.pride_kin(version)) for version in (2, 3)},
    "rtklib": (readers.read_tropo, programs.rtklib()),
    "gipsyx": (readers.read_tropo, programs.gipsyx_tdp()),
    "gipsyx residuals": (readers.read_residuals, programs.gipsyx_residuals()),
    "sinex solution": (readers.read_stations, programs.sinex()),
    "vmf3": (readers.read_vmf, programs.vmf3()),
    "orography": (lambda path: parse_file(path, "VMF grids")[0].rows.frame(), programs.orography()),
    "gtx": (lambda path: read_gtx(path).heights_m, products.gtx([[1, 2], [3, 4]])),
}


def damaged(content, rng):
    kind = rng.choice(["cut", "garble", "garble", "lines", "packed"])
    if kind == "cut":
        return content[: rng.randrange(len(content))]
    if kind == "lines":
        lines = content.splitlines(keepends=True)
        lines[rng.randrange(len(lines))] = rng.choice([b"", *lines])
        return b"".join(lines)
    pack = rng.choice([partial(gzip.compress, mtime=0), ncompress.compress, products.zipped])
    garbled = bytearray(pack(content) if kind == "packed" else content)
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
        path = save(damaged(text.encode() if isinstance(text, str) else text, rng))
        try:
            table = reader(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
        else:
            assert len(table) > 0
    assert 0 < refused < TRIALS
