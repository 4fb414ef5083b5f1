"""The default method's figures against soundings, and those of docs/optimal.md.

usage: python -m bench.optimal_trials DATA_FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from bench.cases import hungary_at_launches
from bench.scoring import scores
from gnss_tomo_gpu.physics.mapping import niell
from tests.scenarios import sounding


def design_trials(delays, options):
    """On the prior site alone, with each launch hidden from its own epoch. The scoring soundings play no part."""
    launches = options["prior"].query("time >= '2024-02-04' and time < '2024-02-15'")
    hidden = options | {
        "prior": options["prior"].assign(time=lambda table: table["time"] + pd.Timedelta("1min")),
        "times": None,
    }
    hidden["times"] = launches["time"].unique()
    trials = {
        "default": {},
        "no prior": {"prior": None},
        "no VMF1": {"vmf": None},
        "reach of 3 h": {"time_reach": "3h"},
    }
    for name, changes in trials.items():
        print(f"hidden prior launches, {name}:", scores(gt.solve(delays, **hidden | changes), soundings=launches))


def fit_to_profiles(delays, options):
    launches = options["prior"].query("time >= '2024-02-04' and time < '2024-02-15'")
    for name, profiles in {"the prior": None, "profiles too": launches}.items():
        result = gt.solve(delays, profiles=profiles, **options | {"times": launches["time"].unique()})
        print(f"against the launches themselves, given as {name}:", scores(result, soundings=launches))


def scoring_soundings(delays, options, soundings):
    for name, changes in {
        "default": {},
        "reach of 3 h": {"time_reach": "3h"},
        "profiles": {"profiles": options["prior"]},
        "no prior": {"prior": None},
        "no VMF1": {"vmf": None},
        "no VMF1, profiles": {"vmf": None, "profiles": options["prior"]},
        "neither": {"prior": None, "vmf": None},
    }.items():
        result = gt.solve(delays, **options | changes)
        print(f"scoring soundings, {name}:", scores(result, soundings=soundings))
        if name == "default":
            by_layer = gt.validate(result, soundings).query("group == 'layer'")
            print(by_layer.pivot(index="part", columns="field", values="rmse").round(2))


def california(data):
    folder = data / "california"
    soundings, prior = gt.read_soundings(folder / "soundings.csv"), folder / "prior.csv"
    for name, changes in {
        "delays alone": {},
        "prior soundings": {"prior": prior},
        "prior soundings, not corrected": {"prior": prior, "mend_dry": False},
    }.items():
        inputs = gt.Inputs(tropo=folder / "zenith.csv")
        result = gt.solve(inputs, geoid=-34, times=soundings["time"].unique(), window="1h", **changes)
        slopes_mm = 1000 * result["dry_error_slope"].data
        print(f"California, {name}: {scores(result, soundings=soundings)}; dry slopes {slopes_mm.round(1)} mm/km")


def robustness(slants, options):
    options = options | {"times": options["times"][::5]}
    bias = 0.05 * niell(slants["elevation_deg"], 47.0, 0.0, np.datetime64("2024-02-10"))[1]
    for station in ("KECT", "BUTE", "BAIA", "GANP"):
        biased = slants.assign(swd_m=slants["swd_m"] + bias * (slants["station"] == station))
        pairs = (
            [gt.solve(table, **options, robust=robust)["wet_refractivity"] for table in (biased, slants)]
            for robust in (True, False)
        )
        print(
            f"50 mm at {station}: the field moves",
            [round(float(np.sqrt(((a - b) ** 2).mean())), 3) for a, b in pairs],
            "ppm, robust and not",
        )


def vertical_resolution(name, slants, options):
    """Add a uniform moist layer to the delays, and see where the solution puts it."""
    fixed = {"prior_sigma": 10.0, "zenith_noise_mm": 3.0, "ray_noise_mm": 2.5, "robust": False, "vmf": None}
    before = gt.solve(slants, **options | fixed)
    for middle_m in (1000, 2500, 5000):
        depth_m = np.clip(middle_m + 500 - slants["height_m"], 0, 1000)
        cosine = np.cos(np.radians(slants["elevation_deg"]) + 320e-6 / np.tan(np.radians(slants["elevation_deg"])))
        stretch = (1 - (cosine / (1 + (middle_m - slants["height_m"]) / 8.5e6)) ** 2) ** -0.5
        after = gt.solve(slants.assign(swd_m=slants["swd_m"] + 5e-6 * depth_m * stretch), **options | fixed)
        change = (after["wet_refractivity"] - before["wet_refractivity"]).mean(["time", "latitude", "longitude"])
        inside = change.interp(height=np.linspace(middle_m - 500, middle_m + 500, 11)).mean() / 5
        print(
            f"{name}: layer at {middle_m} m: column {change.integrate('height') / 5000:.0%}, in the layer {inside:.0%}"
        )
    print(
        f"{name}: information",
        before["information"]
        .mean(["time", "latitude", "longitude"])
        .sel(height=[1000, 3000, 5000, 8000])
        .data.round(2),
    )


def main(data):
    warnings.simplefilter("ignore")
    slants, options, reference = hungary_at_launches(data)
    delays = gt.Inputs(tropo=gt.read_tropo(data / "hungary/tropo"), stations=data / "hungary/METEONET.CRD")
    scoring_soundings(delays, options, reference["soundings"])
    fit_to_profiles(delays, options)
    california(data)
    robustness(slants, options)
    vertical_resolution("Hungary", slants, options | {"times": options["times"][-1:]})
    vertical_resolution("Hong Kong", gt.simulate(geoid=0)[0], {"geoid": 0, "prior": sounding()})
    design_trials(delays, options)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
