"""The field and its sigma above real stations, against a weather model: one that gave the delays, or Spain's ERA5.

usage: python -m bench.whole_fields DATA_FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import gnss_tomo_gpu as gt
from bench import left_out
from bench.left_out import PLACE

HIGH_M = 1500


def simulated_delays(model, stations):
    """With 1 mm of noise; and without. The stations' heights count as above sea level."""
    latitude, longitude, foot_m = stations[PLACE].to_numpy().T
    rising_m = np.linspace(foot_m, model.heights_m[-1], 1500)
    exact_m = 1e-6 * np.trapezoid(model.refractivity(latitude, longitude, rising_m, model.times[0]), rising_m, axis=0)
    noisy_m = exact_m + np.random.default_rng(0).normal(0, 0.001, len(exact_m))
    return stations.assign(time=model.times[0], zwd_m=noisy_m), exact_m


def field_scores(result, model, stations, top_m):
    """Point by point, from each station up."""
    points = gt.profiles_at(result, stations[PLACE[:2]].assign(ground_m=stations["height_m"]))
    points = points[points["height_m"] <= top_m]
    for time, rows in points.groupby("time"):
        points.loc[rows.index, "true_ppm"] = model.refractivity(*rows[PLACE].to_numpy().T, time.to_datetime64())
    errors = points[["wet_refractivity_ppm", "first_guess_ppm"]].sub(points["true_ppm"], axis=0)
    solved_ppm, guessed_ppm = np.sqrt((errors**2).mean())
    within = (errors["wet_refractivity_ppm"].abs() < points["sigma_ppm"]).mean()
    return f"**{solved_ppm:.2f}** ({guessed_ppm:.2f}), {within:.0%}"


def twins(data):
    models = {name: gt.read_model(data / f"california/{name.lower()}_2020-01-30.nc") for name in ("GMAO", "ERA5")}
    stations = left_out.california(data).delays.drop_duplicates("station")[["station", *PLACE]]
    print(f"| truth | prior | field, ppm | columns above {HIGH_M:,} m, mm |\n|---|---|---|---|")
    for truth, prior in [("GMAO", None), ("GMAO", "ERA5"), ("ERA5", None), ("ERA5", "GMAO")]:
        delays, exact_m = simulated_delays(models[truth], stations)
        result = gt.solve(delays, prior=models.get(prior), geoid=0)
        misfits_mm = 1000 * (gt.predict_delays(result, delays)["swd_m"] - exact_m)
        high_mm = np.sqrt(np.mean(misfits_mm[stations["height_m"] > HIGH_M] ** 2))
        print(
            f"| {truth} | {prior or 'none'} | {field_scores(result, models[truth], stations, 6000)} | {high_mm:.1f} |"
        )


def spain(data):
    delays, geoid_m, options, _ = left_out.spain(data)
    stations = delays.drop_duplicates("station").assign(height_m=lambda table: table["height_m"] - geoid_m)
    print("| given | field, ppm | precipitable water, mm |\n|---|---|---|")
    for name, unknown in {"totals": "zwd_m", "wet delays, by ERA5's pressures": "ztd_m"}.items():
        result = gt.solve(delays.drop(columns=unknown), geoid=geoid_m, times=delays["time"].unique(), window="1h")
        water = gt.precipitable_water_at(result, stations["station"].tolist())
        summary = f"{water['precipitable_water_mm'].mean():.1f} ± {water['sigma_mm'].mean():.1f}"
        print(f"| {name} | {field_scores(result, options['prior'], stations, 4000)} | {summary} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    twins(Path(sys.argv[1]))
    spain(Path(sys.argv[1]))
