import pytest

from tests.io import product_samples as products
from tests.io import program_samples as programs
from tests.io import samples
from tests.run.zenith_files import sp3_text
from tests.scenarios import run, write_era5


@pytest.fixture
def inspect(tmp_path):
    def of(**files):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        return run("inspect", tmp_path).replace(f"{tmp_path}/", "")

    return of


def test_each_file_and_what_was_left_out(inspect):
    navigation = f"{'     3.04           N: GNSS NAV DATA    M':60}RINEX VERSION / TYPE\n"
    output = inspect(brdm=navigation, pos=programs.pride_pos(), res=programs.pride_res(), ztd=programs.pride_ztd())
    assert output.startswith(
        "brdm: not used\n"
        "  it is a RINEX navigation file; give SP3 files as --orbits, or no orbits at all\n"
        "pos: PRIDE PPP-AR\n"
        "  stations: 1 row, station roof\n"
        "  units: m; GPS time\n"
        "res: PRIDE PPP-AR\n"
        "  residuals: 6 rows, 2024-05-20T12:00:00 to 2024-05-20T12:00:30 UTC, station roof\n"
        "  units: m; GPS time\n"
        "  left out 2 residuals that PRIDE has deleted\n"
    )
    assert "For --tropo: pos, res, ztd\nReady to solve.\n  note: with no weather model" in output


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a": programs.rtklib(total_m=None)}, "there are no zenith delays or slants; RTKLIB writes them with"),
        ({"a": programs.pride_ztd()}, "1 of 1 stations have no coordinates, so give --stations: roof"),
        ({"a": products.cost(), "b": sp3_text()}, "--orbits (orbits) misses the delays"),
        ({"a": products.cost(), "b": programs.sinex()[:-60]}, "these files are refused, so mend or move them: b"),
    ],
)
def test_what_is_missing(inspect, files, words):
    assert f"Not ready to solve.\n  missing: {words}" in inspect(**files)


def test_totals_want_a_dry_part(inspect):
    assert "their dry part is a guess" in inspect(roof=programs.rtklib())
    assert "lack their orography file" in inspect(grid=programs.vmf3())
    assert "dry part" not in inspect(heights=programs.orography())


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (samples.SLANTS, "slant table"),
        (samples.SOUNDINGS, "sounding table"),
        (samples.RESIDUALS, "residual table"),
        (products.DELAYS, "table with ztd_m or zwd_m"),
        ("station,latitude,longitude,height_m\nROOF,22,114,50\n", "station table"),
        ("station,time,pressure_hPa,temperature_K,height_m\nROOF,2024-05-20,1000,290,50\n", "met table"),
        ("time,latitude,longitude,aw\n2024-05-20,20,110,0.0006\n", "VMF table"),
        ("time,satellite,x_m,y_m,z_m\n2024-05-20,G01,2e7,1e7,1e7\n", "orbit table"),
    ],
)
def test_tables_are_told_apart(inspect, text, name):
    output = inspect(table=text)
    assert output.startswith(f"table: {name}\n")
    assert "refused" not in output


def test_a_weather_model_and_a_missing_path(inspect, tmp_path):
    write_era5(tmp_path / "era5")
    assert "it covers 21 to 24° N, 112 to 116° E, 11 levels from 1000 to 50 hPa" in inspect()
    assert "no such file or folder" in run("inspect", tmp_path / "absent", status=2)
