"""Several schemes on the same samples."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.verification.differences import differences_of, scores_of
from gnss_tomo_gpu.verification.kriging import kriged
from tests.run import zenith_files
from tests.scenarios import HOUR, NOON, run, sounding

TIMING = {"geoid": 0, "step": "24h", "window": "10min", "start": NOON}
pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")


@pytest.fixture(scope="module")
def simulated():
    return gt.simulate(end=NOON + 72 * HOUR, sampling="10min", **TIMING)


@pytest.fixture(scope="module")
def soundings(simulated):
    """Each day is moister than the last. The second site is outside the stations' hull."""
    places = {"IN": (22.35, 114.1), "OUT": (22.52, 113.9)}
    times = simulated[1]["time"].data
    return pd.concat(
        sounding(time, 293.0 + day, station=name, place=place)
        for day, time in enumerate(times)
        for name, place in places.items()
    )


@pytest.fixture(scope="module")
def comparison(simulated, soundings):
    slants, truth = simulated
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        methods = ["optimal", "hull", "voxel"]
        return gt.compare(slants, methods, soundings=soundings, model=truth, leave_out=3, spacing_km=12, **TIMING)


def row(comparison, against, part, scheme, field="solution"):
    scores = comparison.scores.set_index(["against", "part", "scheme", "field"]).sort_index()
    return scores.loc[against, part, scheme, field]


def test_all_are_scored_on_the_samples_of_the_one_that_covers_least(comparison, soundings):
    assert (comparison.scores.groupby(["against", "part"])["count"].nunique() == 1).all()
    optimal, hull, _ = comparison.results.values()
    masked = optimal.assign(wet_refractivity=optimal["wet_refractivity"] + 0 * hull["wet_refractivity"].variable)
    for name, result in {"optimal": masked, "hull": hull}.items():
        expected = gt.validate(result, soundings).query("group in ['overall', 'layer'] and unit == 'ppm'")
        for each in expected.itertuples():
            found = row(comparison, "soundings", each.part, name, each.field)
            assert_allclose(
                found[["count", "rmse", "bias", "iqr"]].tolist(), [each.count, each.rmse, each.bias, each.q3 - each.q1]
            )
    coverages = [row(comparison, "soundings", "points", name)["coverage"] for name in ("optimal", "hull")]
    assert coverages == [1, gt.validate(hull, soundings).attrs["coverage"]]
    assert coverages[1] < 0.95
    assert (comparison.schemes["seconds_an_epoch"] > 0).all()


def test_only_whole_columns_give_precipitable_water(comparison, soundings):
    inside = gt.validate(comparison.results["optimal"], soundings.query("station == 'IN'"))
    expected = inside.query("part == 'integrated water vapour'").iloc[0]
    found = row(comparison, "soundings", "precipitable water", "optimal")
    assert (found["count"], found["rmse"]) == (4, pytest.approx(expected["rmse"]))


def test_the_wet_days_are_the_moister_half(comparison):
    wet, dry = (set(samples["time"].dt.day) for samples in comparison.parts("soundings", "days").values())
    assert (wet, dry) == ({22, 23}, {20, 21})


def test_the_share_within_sigma(comparison, simulated):
    result, truth = comparison.results["optimal"], simulated[1]
    errors = gt.compare(result, model=truth).samples["model"].eval("solution - reference")
    for sigma, share in (errors.abs().quantile(0.3), 0.3), (errors.abs().quantile(0.8), 0.8):
        even = result.assign(wet_refractivity_sigma=0 * result["wet_refractivity"] + sigma)
        assert row(gt.compare(even, model=truth), "model", "points", "optimal")["within_sigma"] == pytest.approx(
            share, abs=1e-3
        )
    assert np.isnan(row(comparison, "model", "points", "hull")["within_sigma"])


def test_results_on_other_grids_and_at_other_epochs(comparison, simulated):
    slants, truth = simulated
    fine = comparison.results["optimal"]
    coarse = gt.solve(slants, spacing_km=12, resolution_km=4, **TIMING).isel(time=slice(3))
    for results in {"fine": fine, "coarse": coarse}, {"coarse": coarse, "fine": fine}:
        found = gt.compare(results, model=truth)
        of_fine, of_coarse = (row(found, "model", "points", name) for name in ("fine", "coarse"))
        assert of_fine["rmse"] == pytest.approx(gt.validate(fine.isel(time=slice(3)), truth)["rmse"][0])
        assert (of_coarse["rmse"], of_coarse["coverage"]) == (pytest.approx(of_fine["rmse"], rel=0.03), 0.75)


def made_up_samples(rng, days, spreads):
    """Each day has one error, which all its samples share."""
    times = np.repeat(NOON + 24 * HOUR * np.arange(days), 50)
    tables = [
        pd.DataFrame({"scheme": name, "time": times, "solution": np.repeat(rng.normal(0, spread, days), 50)})
        for name, spread in spreads.items()
    ]
    return pd.concat(tables).assign(reference=0.0, first_guess=np.nan, sigma=np.nan)


def test_an_interval_holds_the_true_difference_as_often_as_it_says():
    rng = np.random.default_rng(0)
    found = pd.DataFrame([differences_of(made_up_samples(rng, 40, {"a": 1.5, "b": 1.0})).iloc[0] for _ in range(150)])
    assert 0.88 < ((found["low"] < 0.5) & (found["high"] > 0.5)).mean() < 0.99  # by samples it would be 0.2
    samples = made_up_samples(rng, 1, {"a": 1.5, "b": 1.0})
    one_day, (first, second) = differences_of(samples).iloc[0], scores_of(samples)["rmse"]
    assert one_day["difference"] == pytest.approx(first - second)
    assert np.isnan(one_day["low"])


def test_left_out_stations_are_predicted_without_themselves(comparison, simulated):
    slants, samples = simulated[0], comparison.parts("left-out stations", "overall")["zenith delays"]
    own = samples.query("scheme == 'optimal' and fold == 1")
    region = [float(comparison.results["optimal"][axis][end]) for axis in ("latitude", "longitude") for end in (0, -1)]
    left_out = sorted(hong_kong_stations()["station"])[1::3]
    without = gt.solve(slants, exclude=left_out, region=region, spacing_km=12, **TIMING)
    rays = own.merge(hong_kong_stations(), left_on="site", right_on="station")[
        ["time", "latitude", "longitude", "height_m"]
    ]
    assert_allclose(own["solution"], 1000 * gt.predict_delays(without, rays)["swd_m"], atol=1e-3)
    assert_allclose(own["reference"], 1000 * gt.predict_delays(simulated[1], rays)["swd_m"], atol=6)
    by_elevation = comparison.scores.query("group == 'elevation' and scheme == 'kriging'")
    assert by_elevation["rmse"].is_monotonic_decreasing
    assert len(by_elevation) == 4


def test_a_station_that_is_wrong_shows_in_full():
    delays = zenith_files.delays([0]).drop(columns="ztd_m")
    biased = delays.assign(zwd_m=delays["zwd_m"] + 0.03 * (delays["station"] == "S005"))
    before, after = (
        gt.compare(table, "optimal", leave_out=4, **zenith_files.COARSE)
        .samples["left-out stations"]
        .query("is_zenith and site == 'S005'")
        for table in (delays, biased)
    )
    assert_allclose(after["reference"], 1000 * biased.query("station == 'S005'")["zwd_m"].item(), atol=0.01)
    assert after["scheme"].tolist() == ["optimal", "kriging"]
    assert_allclose(after["solution"], before["solution"], atol=1e-6)


def test_the_order_of_schemes_with_other_zhds_does_not_matter():
    delays = zenith_files.delays([0]).drop(columns="ztd_m")
    schemes = {"a": {"tropo": delays}, "b": {"tropo": delays.assign(zwd_m=delays["zwd_m"] + 0.03)}}
    one, other = (
        gt.compare(None, dict(items), leave_out=2, **zenith_files.COARSE)
        for items in (schemes.items(), reversed(schemes.items()))
    )
    for name in schemes:
        errors = [row(each, "left-out stations", "zenith delays", name)["rmse"] for each in (one, other)]
        assert errors[0] == pytest.approx(errors[1], rel=1e-3)
        assert errors[0] < 15


def test_schemes_with_other_stations(simulated):
    slants, options = simulated[0], {"leave_out": 2, "method": "idw", "times": NOON}
    renamed = slants.assign(station="X" + slants["station"].astype(str))
    with pytest.raises(gt.InputError, match="b: it has none of the first scheme's stations"):
        gt.compare(slants, {"a": {}, "b": {"slants": renamed}}, **options)
    with pytest.warns(gt.DataWarning, match="b: it has stations that the first scheme and kriging lack: HKSC"):
        gt.compare(slants, {"a": {"exclude": "HKSC"}, "b": {}}, **options)


def test_a_result_with_a_low_top_gives_no_precipitable_water(comparison, simulated, soundings):
    full = comparison.results["optimal"]
    low = full.sel(height=slice(4000))
    for results in {"low": low, "full": full}, {"full": full, "low": low}:
        scores = gt.compare(results, soundings=soundings, model=simulated[1]).scores
        assert "precipitable water" not in set(scores["part"])
        assert scores.query("scheme == 'low'")["coverage"].max() < 0.6


def test_a_span_applies_to_finished_results_too(comparison, simulated):
    found = gt.compare(comparison.results["optimal"], model=simulated[1], start="2024-05-21", end="2024-05-22T13:00")
    assert set(found.samples["model"]["time"].dt.day) == {21, 22}


def test_kriging_follows_a_smooth_field_up_a_mountain():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.uniform([45, 10, 0], [48, 15, 2000], (80, 3)), columns=["latitude", "longitude", "ground_m"]
    )
    table["zwd_m"] = 0.2 * np.exp(-table["ground_m"] / 2300) * (1 + 0.1 * np.sin(table["longitude"]))
    table = table.assign(gradient_north_m=0.001, gradient_east_m=0.0)
    found = kriged(table[10:], table[:10])
    unexplained_m = np.std(table["zwd_m"] - 0.2 * np.exp(-table["ground_m"] / 2300))
    for predicted_m in found.fixed_m, found.fitted_m:
        assert np.sqrt(np.mean((predicted_m - table["zwd_m"][:10]) ** 2)) < 0.25 * unexplained_m
    assert_allclose(found.gradients_m, [[0.0008, 0]] * 10, atol=0.0003)


def test_every_kind_of_scheme(simulated, comparison, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("schemes").mkdir()
    Path("schemes/aided.toml").write_text('method = "idw"\nprior = "prior.csv"\nout = "elsewhere.nc"\n')
    sounding(NOON - HOUR).to_csv("schemes/prior.csv")
    gt.write_result(comparison.results["hull"], "earlier.nc")
    schemes = [
        "idw",
        {"method": "idw", "neighbours": 8},
        gt.Settings(method="nodes"),
        "schemes/aided.toml",
        "earlier.nc",
    ]
    told = []
    found = gt.compare(
        simulated[0],
        schemes,
        model=simulated[1],
        leave_out=2,
        progress=lambda total: told.append(-total) or told.append,
        **TIMING,
    )
    assert list(found.results) == ["idw", "idw (2)", "nodes", "aided", "earlier"]
    assert [result["prior_count"].max() for result in found.results.values()] == [0, 0, 0, 1, 0]
    assert found.results["idw (2)"].attrs["neighbours"] == 8
    assert "earlier" not in set(found.samples["left-out stations"]["scheme"])
    assert {"schemes/aided.toml: a comparison does not use out"} < set(found.warnings)
    assert any("none is left out of earlier" in warning for warning in found.warnings)
    assert len(told) > 10
    assert sum(told) == 0


def test_a_scheme_can_do_without_an_input_that_the_others_share(simulated):
    inputs = gt.Inputs(slants=simulated[0], prior=sounding(NOON - HOUR))
    found = gt.compare(inputs, {"with": {}, "without": {"prior": None}}, model=simulated[1], prior=None, times=NOON)
    assert [result["prior_count"].item() for result in found.results.values()] == [1, 0]


def test_validate_takes_the_truth_as_it_is(comparison, simulated, tmp_path):
    result, truth = comparison.results["voxel"], simulated[1]
    gt.write_result(truth, tmp_path / "truth.nc")
    expected = gt.validate(result, model=tmp_path / "truth.nc")
    pd.testing.assert_frame_equal(gt.validate(result, truth), expected)
    pd.testing.assert_frame_equal(gt.validate(result, model=truth), expected)
    with pytest.raises(gt.InputError, match="must be the truth that simulate gives"):
        gt.validate(result, model=result)


def test_plot_errors_takes_several_results(comparison, simulated):
    figure = gt.plot_errors(list(comparison.results.values()), simulated[1])
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert {"optimal", "hull", "voxel", "first guess"} <= set(lines)
    assert lines["voxel"].get_xdata()[0] == pytest.approx(row(comparison, "model", "0 to 1000 m", "voxel")["rmse"])


def test_bad_input(simulated, comparison, soundings):
    (slants, truth), result = simulated, comparison.results["optimal"]
    first, second = result.isel(time=[0]), result.isel(time=[1])
    for arguments, options, message in [
        ((slants, ["idw"]), {}, "give something to compare with"),
        ((slants,), {"model": truth}, "name the methods"),
        ((slants, []), {"model": truth}, "nothing to compare"),
        ((slants, ["idv"]), {"model": truth}, "'idv' is neither a file nor one of the methods optimal, idw"),
        ((slants, [3]), {"model": truth}, "a scheme is .*; not a int"),
        ((slants, [{"neighbors": 3}]), {"model": truth}, "no setting named neighbors"),
        ((slants, ["absent.toml"]), {"model": truth}, "absent.toml: cannot be read"),
        ((["idw"],), {"model": truth}, "there are no delays"),
        ((slants, "idw"), {"model": truth, "times": "2020-01-01"}, "no epoch from 2020.* solved: no slants"),
        ((slants, "idw"), {"leave_out": 1}, "leave_out must be an integer of at least 2"),
        ((slants, "idw"), {"leave_out": 19}, "number of usable stations, 18"),
        (([result],), {"leave_out": 3}, "a finished result has used them all"),
        (([first, second],), {"model": truth}, "share no sample. They cover: optimal 50%, optimal \\(2\\) 50%"),
        (([result.isel(latitude=3)],), {"model": truth}, "has no axis latitude"),
        (([result.isel(time=[0, 0])],), {"model": truth}, "more than one epoch at the same time"),
        (([result],), {"model": truth, "start": "2030-01-01"}, "none of the epochs that were asked for"),
        ((slants, "idw"), {"model": truth, "progress": True}, "progress must be a function"),
        (([result, truth],), {"model": truth}, "truth serves only as a model"),
        ((result,), {"model": soundings}, "a table is soundings"),
        ((result,), {"model": truth, "quantity": "water"}, "quantity must be"),
        (({"a": first, "b": second},), {"soundings": sounding()}, "b: there is nothing to compare"),
    ]:
        with pytest.raises(gt.InputError, match=message):
            gt.compare(*arguments, **options)
    with pytest.raises(gt.InputError, match="kind must be one of errors, boxes, series"):
        gt.plot_comparison(comparison, "profiles", "left-out stations")
    with pytest.raises(gt.InputError, match="what compare gives"):
        gt.write_comparison(comparison.scores, "page.html")


def test_the_command(simulated, comparison, soundings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gt.write_slants(simulated[0], "slants.csv")
    soundings.to_csv("soundings.csv")
    gt.write_result(comparison.results["voxel"], "done.nc", exact=True)
    Path("shared.toml").write_text(
        'slants = "slants.csv"\ngeoid = 0\nspacing_km = 12\nstep = "24h"\nstart = "2024-05-20T12"\nwindow = "10min"'
    )
    flags = "--config", "shared.toml", "--soundings", "soundings.csv"
    output = run("compare", "done.nc", *flags, "--method", "optimal", "--method", "hull", "--out", "scores.csv")
    assert "layer means (ppm)" in output
    expected = comparison.scores.query("against == 'soundings'")
    assert_allclose(
        pd.read_csv("scores.csv")[["rmse", "low", "coverage"]], expected[["rmse", "low", "coverage"]], atol=2e-3
    )
    Path("own.toml").write_text('method = "idw"\nslants = "other.csv"')
    Path("other.csv").write_bytes(Path("slants.csv").read_bytes())
    assert " idw " in run("compare", "--config", "own.toml", "--soundings", "soundings.csv", "--out", "scores.csv")
    for words, message in [
        ("--scheme own.toml --out other.csv", "is one of the input files"),
        ("--method idw --out page.pdf", "must end in .html"),
        ("--method idw --out soundings.csv", "is one of the input files"),
        ("--out page.html", "give --method, --scheme, or finished results"),
    ]:
        assert message in run("compare", *flags, *words.split(), status=2)
    assert "--soundings, --model or --leave-out" in run("compare", "done.nc", "--out", "page.html", status=2)
