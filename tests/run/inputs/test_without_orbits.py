"""Zenith delays alone, and tables in place of files."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT, as_flags
from tests.run.zenith_files import COARSE, delays
from tests.scenarios import HOUR, NOON, run, sounding


@pytest.fixture
def files(tmp_path):
    return zenith_files.write(tmp_path, delays(range(3)))


def test_delays_and_an_output_are_the_whole_command(files, tmp_path):
    output = run("solve", "--tropo", files["tropo"], "--out", tmp_path / "field.nc")
    assert "Solved 3 of 3 epochs" in output
    assert "16 stations, 16 zenith delays" in output
    assert "nominal" not in output
    assert set(gt.open_result(tmp_path / "field.nc")["sky"].to_numpy()) == {"zenith"}


@pytest.mark.parametrize("options", [{}, {"gradient_noise_mm": 0.05}, {"gradient_mapping": "cotangent"}], ids=str)
@pytest.mark.filterwarnings("ignore:--gradient-mapping is not used")
def test_optimal_gives_the_same_field_with_and_without_orbits(files, options):
    without, given = (
        gt.solve(gt.Inputs(**inputs), **COARSE, **options) for inputs in ({"tropo": files["tropo"]}, files)
    )
    assert (given["sky"][0], given["true_slant_stations"].max()) == ("orbits", 0)
    assert_allclose(without["wet_refractivity"], given["wet_refractivity"], atol=2e-3)
    assert_allclose(without["wet_refractivity_sigma"], given["wet_refractivity_sigma"], atol=2e-3)


def test_a_gradient_is_the_slope_of_the_vapour_times_its_height():
    table = delays([0])[5:6].assign(gradient_north_m=0.0, gradient_east_m=0.001)
    trusting = {"gradient_noise_mm": 1e-3, "prior_sigma": 30, "horizontal_length_km": 100, "spacing_km": 10, "geoid": 0}
    latitude, longitude, height_m = table[["latitude", "longitude", "height_m"]].iloc[0]
    result = gt.solve(table, region=(latitude - 0.5, latitude + 0.5, longitude - 0.5, longitude + 0.5), **trusting)
    heights = np.linspace(height_m, 12000, 500)
    west, east = (gt.sample(result, latitude, longitude + step, heights) for step in (-0.05, 0.05))
    apart_m = 0.1 * 111.3e3 * np.cos(np.radians(latitude))
    assert 1e-6 * np.trapezoid((east - west) / apart_m * (heights - height_m), heights) == pytest.approx(
        0.001, rel=0.08
    )


def test_missing_gradients_are_not_taken_as_zero():
    table = delays([0]).drop(columns=["gradient_north_m", "gradient_east_m"])
    never_estimated = table.assign(gradient_north_m=0.0, gradient_east_m=0.0)
    level = never_estimated.assign(gradient_east_m=np.where(table.index == table.index[0], 1e-4, 0.0))
    unknown, zero = (gt.solve(rows, gradient_noise_mm=0.01, **COARSE) for rows in (table, level))
    xr.testing.assert_equal(
        unknown["wet_refractivity"], gt.solve(table, gradient_noise_mm=9, **COARSE)["wet_refractivity"]
    )
    assert zero["information"].mean() > unknown["information"].mean()
    all_zero = gt.solve(never_estimated, gradient_noise_mm=0.01, **COARSE)
    assert_allclose(all_zero["information"], unknown["information"], atol=1e-6)


def test_a_ray_method_uses_the_nominal_sky_and_says_so(files, tmp_path):
    with pytest.warns(gt.DataWarning, match="nominal orbits"):
        nominal = gt.solve(gt.Inputs(tropo=files["tropo"]), "idw", **COARSE)
    assert nominal["sky"][0] == "nominal"
    assert_allclose(
        nominal["precipitable_water"], gt.solve(gt.Inputs(**files), "idw", **COARSE)["precipitable_water"], rtol=0.01
    )
    assert "nominal orbits" in run("slants", "--tropo", files["tropo"], "--out", tmp_path / "slants.csv")


@pytest.mark.parametrize("method", ["optimal", "nodes"])
def test_folders_watch_and_solver_need_no_orbits(files, tmp_path, method):
    flags = as_flags(COARSE | {"tropo": files["tropo"], "method": method})
    outputs = [
        run("solve", *flags, "--out", tmp_path / "days"),
        run("watch", *flags, "--once", "--out", tmp_path / "now"),
    ]
    assert [output.count("nominal orbits of four") for output in outputs] == [method == "nodes"] * 2
    table = gt.read_tropo(files["tropo"])
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        expected, solver = gt.solve(table, method, **COARSE), gt.Solver(table, method, **COARSE)
        batches = [solver.solve(table[table["time"] == MIDNIGHT]), solver.solve(table, MIDNIGHT + HOUR)]
    for result in (gt.open_result(tmp_path / "days"), gt.open_result(tmp_path / "now"), xr.concat(batches, "time")):
        assert_allclose(result["wet_refractivity"][:2], expected["wet_refractivity"][:2], rtol=1e-6)
    with pytest.raises(gt.InputError, match="give the time"), warnings.catch_warnings(action="ignore"):
        solver.solve(table)


@pytest.mark.filterwarnings("ignore:no orbits were given")
def test_real_orbits_replace_the_nominal_sky_and_not_the_reverse(files, tmp_path):
    sp3 = files["orbits"] / "day.sp3"
    sp3.write_text("".join(line for line in sp3.read_text().splitlines(True) if not line.startswith(("PC", "PR"))))
    out, options = tmp_path / "days", COARSE | {"method": "idw"}
    gt.reanalyse(gt.Inputs(tropo=files["tropo"]), out, **options)
    gt.reanalyse(gt.Inputs(**files), out, **options)
    with pytest.warns(gt.DataWarning, match="kept 3 finished epochs.*--orbits"):
        gt.reanalyse(gt.Inputs(tropo=files["tropo"]), out, **options)
    assert set(gt.open_result(out)["sky"].to_numpy()) == {"orbits"}


def test_what_needs_orbits_says_so(files):
    undirected = delays([0])[["time", "station"]].assign(satellite="G01", residual_m=0.004)
    with pytest.raises(gt.InputError, match="need orbits"):
        gt.solve(gt.Inputs(tropo=files["tropo"], residuals=undirected))
    with pytest.warns(gt.DataWarning, match="--mapping is not used: without --orbits"):
        gt.solve(gt.Inputs(tropo=files["tropo"]), mapping="gmf", **COARSE)


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_every_readers_table_serves_in_place_of_its_files(files, tmp_path):
    slants = gt.slants_from_zenith(gt.read_tropo(files["tropo"]), gt.read_orbits(files["orbits"]), [MIDNIGHT])
    tables = {
        "stations": zenith_files.stations().assign(height_m=lambda table: table["height_m"] + 9),
        "met": delays([0])[["station", "time"]].assign(temperature_K=288.0, relative_humidity_percent=70.0),
        "residuals": slants[["time", "station", "satellite"]][::7].assign(residual_m=0.004),
        "prior": sounding(MIDNIGHT - HOUR, 283, place=(47, 19)),
    }
    for kind, table in tables.items():
        files[kind] = tmp_path / f"{kind}.csv"
        table.to_csv(files[kind], index=False)
    files["vmf"] = tmp_path / "VMFG"
    files["vmf"].write_text(zenith_files.vmf_text(MIDNIGHT))
    read = {kind: getattr(gt, f"read_{'soundings' if kind == 'prior' else kind}")(path) for kind, path in files.items()}

    expected = gt.solve(gt.Inputs(**files), **COARSE)
    assert expected["optional_inputs"][0] == "met, prior, residuals, vmf"
    xr.testing.assert_equal(gt.solve(gt.Inputs(**read), **COARSE), expected)
    gt.watch(gt.Inputs(**read), tmp_path / "now", once=True, **COARSE)
    assert len(gt.reanalyse(gt.Inputs(**read), tmp_path / "days", **COARSE).written) == 1
    assert len(gt.reanalyse(gt.Inputs(**read), tmp_path / "days", **COARSE).skipped) == 1
    for folder in ("now", "days"):
        assert_allclose(gt.open_result(tmp_path / folder)["wet_refractivity"], expected["wet_refractivity"], atol=1e-3)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"tropo": delays([0]).assign(zwd_m=120.0)}, "the delay table, row 0: zwd_m 120 is outside"),
        ({"tropo": delays([0])[:0]}, "the delay table has no rows"),
        ({"stations": hong_kong_stations().drop(columns="height_m")}, "the station table: no column height_m"),
        ({"orbits": pd.DataFrame({"time": [NOON], "satellite": "G01", "x_m": 2e4, "y_m": 0, "z_m": 0})}, "in metres"),
        ({"vmf": pd.DataFrame({"time": [NOON], "latitude": 0, "longitude": 0, "aw": 0.5})}, "VMF table, row 0: aw"),
        ({"stations": hong_kong_stations().to_dict("list")}, "stations must be a DataFrame.*not a dict"),
        ({"tropo": delays([0])["zwd_m"]}, "not a Series"),
        ({"reference": delays([0])}, "reference must be a weather model"),
    ],
)
def test_a_wrong_table_is_named(tables, message):
    with pytest.raises(gt.InputError, match=message):
        gt.solve(gt.Inputs(**{"tropo": delays([0])} | tables), **COARSE)


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_missing_gradients_are_unknown_with_orbits_too(files):
    table = delays(range(2))
    table.loc[table.index[::2], ["gradient_north_m", "gradient_east_m"]] = np.nan
    without, given = (
        gt.solve(gt.Inputs(tropo=table, orbits=orbits), gradient_noise_mm=0.05, **COARSE)
        for orbits in (None, files["orbits"])
    )
    assert_allclose(without["wet_refractivity"], given["wet_refractivity"], atol=2e-3)


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
@pytest.mark.parametrize("with_orbits", [False, True])
def test_a_missing_sigma_does_not_tie_an_epoch_to_the_span(files, with_orbits):
    table = delays(range(20))
    table["ztd_sigma_m"] = 0.001 * (1 + (table["time"] - MIDNIGHT) / HOUR)
    table.loc[table["station"] < "S004", "ztd_sigma_m"] = np.nan
    inputs = gt.Inputs(tropo=table, orbits=files["orbits"] if with_orbits else None)
    alone, among = (gt.solve(inputs, start=MIDNIGHT, end=end, **COARSE) for end in (MIDNIGHT, MIDNIGHT + 12 * HOUR))
    xr.testing.assert_equal(alone["wet_refractivity"][0], among["wet_refractivity"][0])


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_a_solver_takes_all_that_its_inputs_hold(files, tmp_path):
    (tmp_path / "VMFG").write_text(zenith_files.vmf_text(MIDNIGHT))
    table, moved = delays([0]), zenith_files.stations()[:1].assign(height_m=900.0)
    solver = gt.Solver(table, **COARSE)
    result = solver.solve(gt.Inputs(tropo=table, vmf=tmp_path / "VMFG", orbits=files["orbits"]))
    assert (result["sky"][0], result["optional_inputs"][0]) == ("orbits", "vmf")
    assert not solver.solve(gt.Inputs(tropo=table, stations=moved)).equals(solver.solve(table))


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_a_mapping_that_is_not_used_costs_no_epoch(files, tmp_path):
    (tmp_path / "VMFG").write_text(zenith_files.vmf_text(MIDNIGHT - 240 * HOUR))
    gt.reanalyse(gt.Inputs(tropo=files["tropo"], vmf=tmp_path / "VMFG"), tmp_path / "days", mapping="vmf1", **COARSE)
    assert gt.open_result(tmp_path / "days")["wet_refractivity"].notnull().all()


def test_a_gradient_rule_is_never_applied_twice(files, tmp_path):
    table = gt.read_tropo(files["tropo"], gradients="swap")
    for solve in (gt.solve, lambda inputs, **options: gt.reanalyse(inputs, tmp_path / "days", **options)):
        with pytest.raises(gt.InputError, match=r"converted this table's gradients already \(swap\)"):
            solve(gt.Inputs(tropo=table), gradients="swap", **COARSE)
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        from_files = gt.solve(gt.Inputs(tropo=files["tropo"]), gradients="swap", **COARSE)
        xr.testing.assert_equal(gt.solve(table, **COARSE), from_files)


def test_zenith_delays_given_as_slants_are_named_as_such(files):
    with pytest.raises(gt.InputError, match="looks like zenith delays") as caught:
        gt.solve(files["tropo"])
    assert str(caught.value).count("no other file there") == 1
