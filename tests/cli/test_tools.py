"""simulate, validate, plot and nodes, used together."""

import numpy as np
import pandas as pd
import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from tests.scenarios import NOON, run, sounding, write_era5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    hong_kong_stations()[::2].to_csv(folder / "stations.csv", index=False)
    sounding(station="$KP_{$").to_csv(folder / "sounding.csv", index=False)
    run("simulate", "--stations", folder / "stations.csv", "--geoid", 30, "--out", folder)
    run("solve", "--slants", folder / "slants.csv", "--geoid", 30, "--method", "hull", "--out", folder / "result.nc")
    return folder


def test_a_simulated_network_is_scored_against_its_truth(folder):
    output = run("validate", folder / "result.nc", "--model", folder / "truth.nc", "--out", folder / "scores.csv")
    solution, guess = pd.read_csv(folder / "scores.csv").query("part == 'points'")["rmse"]
    assert solution < guess < 4
    assert f"{solution:.2f} ({guess:.2f})" in output


def test_simulating_through_a_weather_model(tmp_path):
    model = write_era5(tmp_path / "era5.nc")
    slants, truth = gt.simulate(model=model, noise_mm=0)
    ray = slants.query("station == 'HKQT'").nlargest(1, "elevation_deg").iloc[0]
    column = truth["wet_refractivity"].interp(latitude=ray["latitude"], longitude=ray["longitude"])
    assert truth["time"] == NOON
    assert 1e6 * ray["swd_m"] * np.sin(np.radians(ray["elevation_deg"])) == pytest.approx(
        column.integrate("height").item(), rel=0.006
    )


@pytest.mark.parametrize(
    ("kind", "flag", "file", "label"),
    [
        ("slices", None, None, "Wet refractivity (ppm)"),
        ("sections", None, None, "Height (km)"),
        ("profile", "--soundings", "sounding.csv", "$KP_{$"),
        ("errors", "--model", "truth.nc", "RMSE of refractivity (ppm)"),
        ("rays", "--slants", "slants.csv", "mesh at 12 km"),
    ],
)
def test_every_plot_is_drawn_with_its_labels(folder, kind, flag, file, label):
    plot = "plot", folder / "result.nc", "--kind", kind, "--out", folder / "picture.svg"
    run(*plot, *([flag, folder / file] if flag else []))
    assert label in (folder / "picture.svg").read_text()
    if flag:
        run(*plot, status=2)


def test_bad_plot_requests_are_named(folder):
    for flags, message in [
        (["--height", 5e4], "outside the result"),
        (["--time", "2020-01-01"], "no epoch at"),
        (["--variable", "x"], "one of"),
    ]:
        assert message in run("plot", folder / "result.nc", *flags, "--out", folder / "p.png", status=2)


def test_nodes_are_saved(folder):
    run("nodes", folder / "result.nc", "--out", folder / "nodes.csv")
    assert len(pd.read_csv(folder / "nodes.csv")) == gt.open_result(folder / "result.nc")["node_refractivity"].count()
