"""Leave a fifth of the stations out in turn, and predict their zenith wet delays from the field and by kriging.

usage: python -m bench.left_out DATA_FOLDER
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.zenith import saastamoinen

FOLDS = 5
PLACE = ["latitude", "longitude", "height_m"]


class Network(NamedTuple):
    delays: pd.DataFrame
    geoid_m: float
    options: dict
    hidden: tuple[str, ...] = ()  # columns that the solve is not given


def hungary(data):
    """Without gradients, which kriging could not use."""
    delays = gt.read_tropo(data / "hungary/tropo")[["station", "time", "zwd_m"]]
    delays = delays.merge(gt.read_stations(data / "hungary/METEONET.CRD")[["station", *PLACE]])
    delays = delays.assign(time=delays["time"].dt.round("h"))
    inside = delays["latitude"].between(45, 50.3) & delays["longitude"].between(14.6, 27)
    return Network(delays[inside], 44.0, {"step": "1h"})


def california(data):
    """With the totals, by which the solve knows that the hydrostatic delays are a product's."""
    delays = gt.read_tropo(data / "california/zenith.csv")[["station", "time", "ztd_m", "zwd_m", "ztd_sigma_m", *PLACE]]
    return Network(delays, -34.0, {"window": "1h"})


def spain(data):
    """The solve gets totals and ERA5. The wet delay is the total less what ERA5's pressure implies."""
    delays = gt.read_tropo(data / "spain/zenith.csv")[["station", "time", "ztd_m", *PLACE]]
    model, geoid_m = gt.read_model(data / "spain/era5.nc"), 50.0
    for time, rows in delays.groupby("time"):
        latitude, longitude, height_m = (rows[PLACE] - [0, 0, geoid_m]).to_numpy().T
        pressure_hpa = model.pressure(latitude, longitude, height_m, time.to_datetime64())
        delays.loc[rows.index, "zwd_m"] = rows["ztd_m"] - saastamoinen(pressure_hpa, latitude, height_m)
    return Network(delays, geoid_m, {"window": "1h", "prior": model}, hidden=("zwd_m",))


def errors_mm(samples, scheme):
    """By fold: as they are; and without each epoch's slope in height, which a wrong hydrostatic delay can cause."""
    own = samples[samples["scheme"] == scheme]
    raw, groups = own["solution"] - own["reference"], [own["fold"], own["time"]]
    above_m = own["ground_m"] - own["ground_m"].groupby(groups).transform("mean")
    slopes = (above_m * raw).groupby(groups).transform("sum") / (above_m**2).groupby(groups).transform("sum")
    return pd.DataFrame({"raw": raw, "flat": raw - above_m * slopes.fillna(0)}).set_index(own["fold"])


def summary(field_mm, kriging_mm):
    ratios = np.sqrt((field_mm**2).groupby("fold").sum() / (kriging_mm**2).groupby("fold").sum())
    field, kriging = (np.sqrt((errors**2).mean()) for errors in (field_mm, kriging_mm))
    return f"{field:.2f} | {kriging:.2f} | {ratios.min():.2f}–{ratios.max():.2f}"


def row(network, **options):
    delays = network.delays.drop(columns=list(network.hidden))
    (south, west), (north, east) = delays[PLACE[:2]].min() - 0.01, delays[PLACE[:2]].max() + 0.01
    options = network.options | options | {"geoid": network.geoid_m, "region": (south, north, west, east)}
    comparison = gt.compare(delays, "optimal", leave_out=FOLDS, times=delays["time"].unique(), **options)
    samples = comparison.parts("left-out stations", "overall")["zenith delays"]
    field, kriging = (errors_mm(samples, scheme) for scheme in ("optimal", "kriging"))
    within = comparison.scores["within_sigma"].iloc[0]
    return f"{summary(field['raw'], kriging['raw'])} | {summary(field['flat'], kriging['flat'])} | {within:.0%}"


def main(data):
    warnings.simplefilter("ignore")
    print("| network | raw: field | kriging | ratio by fold | flat: field | kriging | ratio by fold | within sigma |")
    print("|---" * 8 + "|")
    for name, network, options in [
        ("Hungary", hungary(data), {}),
        ("Hungary, `--time-reach 3h`", hungary(data), {"time_reach": "3h"}),
        ("Spain, with ERA5", spain(data), {}),
        ("California", california(data), {}),
        ("California, `--zhd-slope-sigma-mm 1`", california(data), {"zhd_slope_sigma_mm": 1}),
    ]:
        print(f"| {name} | {row(network, **options)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
