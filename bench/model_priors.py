"""Slants simulated in real ERA5 fields, solved with that field as the prior, with it misplaced, and with none.

usage: python -m bench.model_priors DATA_FOLDER
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import gnss_tomo_gpu as gt
from bench.scoring import scores
from gnss_tomo_gpu.physics.weather_model import WeatherModel

SHIFT_DEG = 0.75
MIRRORED_COLUMNS = 14  # Hainan's field is 1° wide, which would not hold the rays


class Scene(NamedTuple):
    slants: pd.DataFrame
    truth: xr.Dataset
    model: WeatherModel


def made_up_network(south, west, width_deg=2.8, depth_deg=2.7, seed=0):
    """60 stations, up to 1.5 km high."""
    place = np.random.default_rng(seed).uniform([south, west, 0], [south + depth_deg, west + width_deg, 1], (60, 3))
    stations = pd.DataFrame(place, columns=["latitude", "longitude", "height_m"])
    names = [f"M{number:03}" for number in range(len(stations))]
    return stations.assign(station=names, height_m=1500 * stations["height_m"] ** 3)


def scene(stations, path, **options):
    slants, truth = gt.simulate(stations, model=path, geoid=0, **options)
    return Scene(slants, truth, gt.read_model(path))


def mirrored(field):
    wider = field.pad(latitude=MIRRORED_COLUMNS, longitude=MIRRORED_COLUMNS, mode="reflect")
    for axis in ("latitude", "longitude"):
        values = field[axis].to_numpy()
        wider[axis] = values[0] + (values[1] - values[0]) * (np.arange(wider.sizes[axis]) - MIRRORED_COLUMNS)
    return wider.drop_encoding()


def scenes(data):
    with tempfile.TemporaryDirectory() as folder:
        asia, hainan = next(data.glob("models/*.grb")), Path(folder) / "hainan.nc"
        mirrored(xr.load_dataset(next(data.glob("models/*hainan*")))).to_netcdf(hainan)
        return {
            "Mexico": scene(made_up_network(17.3, -97.5), data / "formats/weather-model"),
            "Japan": scene(made_up_network(33.5, 133.5), asia),
            "Korea": scene(made_up_network(34.8, 126.4), asia),
            "Hainan": scene(made_up_network(18.0, 109.0, 1.0, 1.0), hainan, start="2020-01-01T12:00"),
        }


def error_of(model, truth, like):
    """The RMSE of a model by itself, on a result's grid."""
    field = like["wet_refractivity"]
    place = field["latitude"].data[:, None], field["longitude"].data, field["height"].data[:, None, None]
    values = model.refractivity(*place, field["time"].data[0])
    return scores(like.assign(wet_refractivity=field.copy(data=values[None])), model=truth).error_ppm


def moved(model):
    return replace(model, longitudes=model.longitudes + SHIFT_DEG)


def flipped_north(model, slants):
    """Mirrored from north to south about the network, which no shift can undo."""
    flipped = {name: getattr(model, name)[..., ::-1, :] for name in ("refractivity_ppm", "temperature_k")}
    return replace(model, latitudes=2 * slants["latitude"].mean() - model.latitudes[::-1], pressure_hpa=None, **flipped)


def solved(slants, prior):
    return gt.solve(slants, geoid=0, terrain="stations", step="1h", prior=prior)


def solved_with(case, prior):
    return str(scores(solved(case.slants, prior), model=case.truth))


def row(case):
    like, cells = solved(case.slants, None), [solved_with(case, case.model)]
    for prior in (moved(case.model), flipped_north(case.model, case.slants)):
        cells += [f"{error_of(prior, case.truth, like):.2f}", solved_with(case, prior)]
    return [*cells, str(scores(like, model=case.truth))]


def main(data):
    warnings.simplefilter("ignore")
    print(
        "| field | the truth as prior | moved | solved with it | mirrored | solved with it | no prior |\n"
        + "|---" * 7
        + "|"
    )
    for name, case in scenes(data).items():
        print("| " + " | ".join([name, *row(case)]) + " |", flush=True)
    mexican = (scene(made_up_network(17.3, -97.5, seed=seed), data / "formats/weather-model") for seed in range(1, 7))
    print("Mexico moved, with other stations:", "; ".join(solved_with(case, moved(case.model)) for case in mexican))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
