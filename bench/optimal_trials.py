"""The figures of docs/optimal.md.

usage: python -m bench.optimal_trials DATA_FOLDER
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from bench.compare_methods import hungary
from gnss_tomo_gpu.evaluation.scores import match
from gnss_tomo_gpu.inversion.bayes.data import Kind
from gnss_tomo_gpu.inversion.bayes.likelihood import Innovations
from gnss_tomo_gpu.methods.optimal import Optimal
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.physics.mapping import niell
from gnss_tomo_gpu.run import engine
from tests.scenarios import sounding

HOUR = np.timedelta64(1, "h")


class Kalman(Optimal):
    """Carries 0.8 of each hour's increment into the next hour's background."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.increments = {}

    def background(self, batch):
        return super().background(batch) + 0.8 * self.increments.get(batch.times[0] - HOUR, 0.0)

    def solve(self, batch):
        solutions = super().solve(batch)
        self.increments[batch.times[0]] = solutions.fields.values - super().background(batch)
        return solutions


class StationBiases(Optimal):
    """Removes 0.7 of each station's mean left-out misfit over the earlier epochs."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.misfits = {}

    def update(self, data, prior):
        innovations, values = Innovations.of(data, data.operator.signals(prior.separately())), data.values.copy()
        learnt, doubts = innovations.learn(self.expected, robust=True)
        inverse = np.linalg.inv(innovations.penalised(doubts).covariance(learnt)[0])
        for row in np.flatnonzero(data.kinds[0] == Kind.ZENITH):
            earlier = self.misfits.setdefault(tuple(data.positions[0, row]), [])
            values[0, row] -= 0.7 * sum(earlier) / (len(earlier) + 4)
            earlier.append(inverse[row] @ data.values[0] / inverse[row, row])
        return super().update(replace(data, values=values), prior)


def rmse(result, soundings):
    return "{:.2f} (first guess {:.2f})".format(*gt.validate(result, soundings).query("part == 'layer means'")["rmse"])


def design_trials(slants, options):
    """On the prior site alone, with each launch hidden from its own epoch. The scoring soundings play no part."""
    launches = options["prior"].query("time >= '2024-02-04' and time < '2024-02-15'")
    hidden = options | {
        "prior": options["prior"].assign(time=lambda table: table["time"] + pd.Timedelta("1min")),
        "times": None,
    }
    hidden["times"] = np.unique(launches["time"].to_numpy()[:, None] - HOUR * np.arange(8))
    trials = {"as released": (Optimal, {}), "Kalman step": (Kalman, {}), "station biases": (StationBiases, {})}
    trials["three-hour window"] = Optimal, {"window": "3h"}
    for name, (method, changes) in trials.items():
        METHODS["optimal"] = method
        with patch.object(engine, "MOST_EPOCHS_A_CHUNK", 1):  # the epochs must go one by one
            print(f"withheld prior launches, {name}:", rmse(gt.solve(slants, **hidden, **changes), launches))
    METHODS["optimal"] = Optimal


def scores(slants, options, soundings):
    for name, changes in {
        "default": {},
        "no prior": {"prior": None},
        "no VMF1": {"vmf": None},
        "neither": {"prior": None, "vmf": None},
    }.items():
        result = gt.solve(slants, **options | changes)
        samples = match(result, soundings)
        sigmas = match(result.assign(wet_refractivity=result["wet_refractivity_sigma"]), soundings)["solution_ppm"]
        within = (abs(samples["solution_ppm"] - samples["reference_ppm"]) < sigmas).mean()
        print(f"scoring soundings, {name}: {rmse(result, soundings)}, {within:.0%} within one sigma")
        if name == "default":
            print(
                gt.validate(result, soundings)
                .query("group == 'layer'")
                .pivot(index="part", columns="field", values="rmse")
                .round(2)
            )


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
    slants, options, reference = hungary(data)
    scores(slants, options, reference["soundings"])
    robustness(slants, options)
    vertical_resolution("Hungary", slants, options | {"times": options["times"][-1:]})
    vertical_resolution("Hong Kong", gt.simulate()[0], {"geoid": 0, "prior": sounding()})
    design_trials(slants, options)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
