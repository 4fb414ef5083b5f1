import numpy as np
import pytest
import xarray as xr

from tests.io import product_samples as products
from tests.io import program_samples as programs
from tests.io import samples
from tests.run.zenith_files import sp3_text
from tests.scenarios import NOON, run, write_era5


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
        ({"a": products.cost(), "b": programs.sinex()[:-60]}, "these files are refused, so repair or move them: b"),
    ],
)
def test_what_is_missing(inspect, files, words):
    assert f"Not ready to solve.\n  missing: {words}" in inspect(**files)


def test_totals_want_a_dry_part(inspect):
    assert "their hydrostatic part is a guess" in inspect(roof=programs.rtklib())
    assert "lack their orography file" in inspect(grid=programs.vmf3())
    assert "hydrostatic part" not in inspect(heights=programs.orography())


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


def test_many_like_files_are_summed_up(inspect):
    files = {f"res{number:02}": programs.pride_res(station=f"st{number % 2:02}") for number in range(12)}
    assert inspect(**files, ztd=programs.pride_ztd()).startswith(
        "res00 to res11, 12 files: PRIDE PPP-AR\n"
        "  residuals: 72 rows, 2024-05-20T12:00:00 to 2024-05-20T12:00:30 UTC, 2 stations: st00, st01\n"
        "  units: m; GPS time\n"
        "  each: left out 2 residuals that PRIDE has deleted\n"
        "ztd: PRIDE PPP-AR\n"
    )


def test_zenith_delays_and_slants_are_a_choice(inspect):
    output = inspect(a=products.cost(slants=1), b=samples.SLANTS)
    assert "Not ready to solve.\n  missing: a choice between --tropo and --slants" in output
    assert "its slants are used only if it is given as --slants" in output
    assert "slant delays;" not in output


def test_models_on_different_grids_are_a_choice(inspect, tmp_path):
    write_era5(tmp_path / "a")
    write_era5(tmp_path / "b", longitudes=(113.0, 113.5, 114.0))
    write_era5(tmp_path / "c", new_names=True)
    output = inspect(roof=programs.rtklib())
    assert "For --prior: a, c\n  or, on another grid: b\n" in output
    assert "missing: a choice among the weather models' 2 grids" in output


def test_a_programs_residuals_are_not_blamed_on_another_flag(inspect):
    residuals = programs.pride_res(epochs=[((2023, 5, 20, 12, 0, 18.0), programs.SIGHTS)])
    output = inspect(pos=programs.pride_pos(), res=residuals, ztd=programs.pride_ztd())
    assert "note: the part of --tropo with residuals misses the delays" in output
    assert "--residuals" not in output


def test_an_elevation_grid(inspect, tmp_path):
    axes = {"lat": [22.0, 22.5, 23.0], "lon": [113.0, 114.0]}
    xr.Dataset({"elevation": (list(axes), np.full((3, 2), 40.0))}, axes).to_netcdf(tmp_path / "dem.nc")
    output = inspect()
    assert output.startswith("dem.nc: NetCDF\n  terrain: 1 map\n")
    assert "it covers 21.75 to 23.25° N, 112.5 to 114.5° E\n\nFor --terrain: dem.nc\n" in output


def test_results_and_their_records_do_not_stand_in_the_way(inspect, tmp_path):
    folder = programs.write_pride_network(tmp_path / "pride")
    run("solve", "--tropo", folder, "--spacing-km", 10, "--start", NOON, "--end", NOON, "--out", tmp_path / "days")
    xr.load_dataset(tmp_path / "days" / "2024-05-20.nc")[["wet_refractivity"]].to_netcdf(tmp_path / "cut.nc")
    output = inspect()
    assert "cut.nc: gnss-tomo result\n" in output
    assert "days/2024-05-20.nc: gnss-tomo result\n" in output
    assert "days/run.json: not used\n  it is a record that gnss-tomo keeps\n" in output
    assert "Ready to solve." in output
