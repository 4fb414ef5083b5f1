"""Score every method beside its first guess, and rewrite the table in docs/accuracy.md.

usage: python -m bench.compare_methods DATA_FOLDER    (the folder that holds hungary/ and formats/weather-model/)
"""

import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import gnss_tomo_gpu as gt
from bench.model_priors import made_up_network
from gnss_tomo_gpu.run.inputs.observations import load_observations
from gnss_tomo_gpu.settings import METHOD_NAMES
from gnss_tomo_gpu.simulation.networks import hong_kong_stations

PAGE = Path(__file__).parents[1] / "docs" / "accuracy.md"
VARIANTS = {f"`{name}`": {"method": name} for name in METHOD_NAMES}
VARIANTS |= {f"`idw`, {k} neighbours": {"method": "idw", "neighbours": k} for k in (8, 12)}
VARIANTS |= {f"`{name}`, MART": {"method": name, "algorithm": "mart"} for name in ("idw", "nodes")}


def hungary(data):
    """Only the hours that have a sounding."""
    folder, soundings = data / "hungary", gt.read_soundings(data / "hungary/soundings")
    soundings = soundings[soundings["time"].between("2024-02-04", "2024-02-14T23:00")]
    inputs = gt.Inputs(tropo=folder / "tropo", orbits=folder / "orbits", stations=folder / "METEONET.CRD")
    hours = np.arange("2024-02-04T00", "2024-02-15T00", dtype="datetime64[h]").astype("datetime64[ns]")
    slants = load_observations(inputs, gt.Settings()).slants(hours, gt.Settings())
    options = {"prior": gt.read_soundings(folder / "prior"), "geoid": 44, "region": (45.5, 49.7, 15.5, 26)}
    return (
        slants,
        options | {"times": soundings["time"].unique(), "vmf": gt.read_vmf(folder / "vmf1")},
        {"soundings": soundings},
    )


def simulated(stations, scratch, **options):
    slants, truth = gt.simulate(stations, geoid=0, **options)
    gt.write_result(truth, scratch)
    settings = {"geoid": 0, "terrain": "stations", "step": "1h", "window": options.get("window")}
    return slants, settings, {"model": gt.read_model(scratch)}


def hong_kong(names, scratch):
    stations = hong_kong_stations()
    span = {"start": "2024-05-20T08:00", "end": "2024-05-20T15:00", "window": "30min", "sampling": "5min"}
    slants, options, reference = simulated(stations, scratch, **span)
    return slants[slants["station"].isin(names)], options, reference


def mexico(data, scratch):
    """A made-up network of 60 stations, 300 km across and up to 1.5 km high, in a real ERA5 field."""
    return simulated(made_up_network(17.3, -97.5), scratch, model=data / "formats/weather-model")


def score(case, variant, best):
    slants, options, reference = case
    gt.solve(slants[:3000], **options | variant | {"times": None})  # so that no compiling is timed
    start = time.perf_counter()
    result = gt.solve(slants, **options, **variant)
    milliseconds = 1e3 * (time.perf_counter() - start) / result.sizes["time"]
    scores = gt.validate(result, **reference)
    solution, guess = scores.query("part == 'layer means'")["rmse"]
    notes = []
    if scores.attrs["coverage"] < 0.995:
        same_points = best.assign(wet_refractivity=best["wet_refractivity"] + 0 * result["wet_refractivity"].variable)
        rival = gt.validate(same_points, **reference).query("part == 'layer means'")["rmse"].iloc[0]
        notes.append(f"on {scores.attrs['coverage']:.0%}, where `optimal` has {rival:.2f}")
    notes += [f"{count} flagged"] if (count := int((result["status"] > 0).sum())) else []
    loses = " †" if solution > guess else ""
    return ", ".join([f"**{solution:.2f}** ({guess:.2f}){loses}", *notes, f"{milliseconds:.0f} ms"])


def main(data):
    warnings.simplefilter("ignore", gt.BackendWarning)
    warnings.simplefilter("ignore", gt.DataWarning)  # the table counts the flagged epochs
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder) / "truth.nc"
        cases = {
            "Hungary, real": hungary(data),
            "Hong Kong, 17 stations, simulated": hong_kong(set(hong_kong_stations()["station"]) - {"T430"}, scratch),
            "Hong Kong, 3 stations, simulated": hong_kong({"HKPC", "HKSS", "HKOH"}, scratch),
            "ERA5 scene, simulated": mexico(data, scratch),
        }
    best = {name: gt.solve(slants, **options) for name, (slants, options, _) in cases.items()}
    lines = ["| method | " + " | ".join(cases) + " |", "|---" * (len(cases) + 1) + "|"]
    for label, variant in VARIANTS.items():
        lines.append(
            f"| {label} | " + " | ".join(score(case, variant, best[name]) for name, case in cases.items()) + " |"
        )
        print(lines[-1], flush=True)
    PAGE.write_text(
        re.sub(r"(?s)(?<=<!-- methods -->\n).*?(?=<!-- end -->)", "\n".join(lines) + "\n", PAGE.read_text())
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
