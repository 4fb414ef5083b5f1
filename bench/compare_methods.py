"""Compare every method, and rewrite the tables in docs/accuracy.md. Those of Hungary are from one command.

usage: python -m bench.compare_methods DATA_FOLDER    (the folder that holds hungary/ and formats/weather-model/)
"""

import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import gnss_tomo_gpu as gt
from bench.cases import hungary_flags
from bench.model_priors import made_up_network
from gnss_tomo_gpu.settings import METHOD_NAMES
from gnss_tomo_gpu.simulation.networks import hong_kong_stations

PAGE = Path(__file__).parents[1] / "docs" / "accuracy.md"
SCHEMES = {name: {"method": name} for name in METHOD_NAMES}
SCHEMES |= {
    "idw, 8 neighbours": {"method": "idw", "neighbours": 8},
    "idw, MART": {"method": "idw", "algorithm": "mart"},
}


def of_hungary(data):
    references = "--soundings", data / "hungary/soundings", "--leave-out", "5"
    command = sys.executable, "-m", "gnss_tomo_gpu", "compare", *hungary_flags(data), "--step", "6h", "--window", "1h"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, "--method", "all", *references, "--out", f"{folder}/scores.csv"], check=True)
        return pd.read_csv(f"{folder}/scores.csv")


def of_a_simulation(stations, kept=None, **options):
    slants, truth = gt.simulate(stations, geoid=0, **options)
    settings = {"geoid": 0, "terrain": "stations", "step": "1h", "window": options.get("window")}
    return gt.compare(
        slants[slants["station"].isin(kept or stations["station"])], SCHEMES, model=truth, **settings
    ).scores


def solutions(scores, part):
    """By scheme, with the first guess's RMSE as ``guess``."""
    own = scores[scores["part"] == part].set_index("scheme")
    return own[own["field"] == "solution"].assign(guess=own.loc[own["field"] == "first guess", "rmse"])


def rmse_cells(rows):
    def cell(row):
        return f"**{row.rmse:.2f}**" + (
            "" if pd.isna(row.guess) else f" ({row.guess:.2f}){' †' * (row.rmse > row.guess)}"
        )

    return rows.apply(cell, axis=1)


def interval_cells(rows):
    return rows.dropna(subset="low").apply(lambda row: f"{row.low:+.2f} to {row.high:+.2f}", axis=1)


def markdown(columns):
    table = pd.concat(columns, axis=1).fillna("")
    lines = [["method", *table.columns], *([f"`{scheme}`", *cells] for scheme, cells in table.iterrows())]
    header, *rows = ("| " + " | ".join(cells) + " |\n" for cells in lines)
    return header + "|---" * len(lines[0]) + "|\n" + "".join(rows)


def hungarian_tables(scores):
    means, water, zenith, slant = (
        solutions(scores, part) for part in ("layer means", "precipitable water", "zenith delays", "slant delays")
    )
    soundings = {
        f"{means['count'].iloc[0]} layer means, ppm": rmse_cells(means),
        "less `optimal`'s": interval_cells(means),
        f"{water['count'].iloc[0]} columns of water, mm": rmse_cells(water),
        "coverage": means["coverage"].map("{:.0%}".format),
        "ms an epoch": (1000 * means["seconds_an_epoch"]).map("{:.0f}".format),
    }
    left_out = {
        f"{zenith['count'].iloc[0]:,} ZWDs, mm": rmse_cells(zenith),
        "less `optimal`'s": interval_cells(zenith),
        f"{slant['count'].iloc[0]:,} SWDs, mm": rmse_cells(slant),
        "coverage": zenith["coverage"].map("{:.0%}".format),
    }
    return {"soundings": markdown(soundings), "left out": markdown(left_out)}


def simulated_table(data):
    stations = hong_kong_stations()
    span = {"start": "2024-05-20T08:00", "end": "2024-05-20T15:00", "window": "30min", "sampling": "5min"}
    cases = {
        "Hong Kong, 17 stations": of_a_simulation(stations, set(stations["station"]) - {"T430"}, **span),
        "Hong Kong, 3 stations": of_a_simulation(stations, {"HKPC", "HKSS", "HKOH"}, **span),
        "ERA5 scene": of_a_simulation(made_up_network(17.3, -97.5), model=data / "formats/weather-model"),
    }
    return markdown({name: rmse_cells(solutions(scores, "layer means")) for name, scores in cases.items()})


def main(data):
    warnings.simplefilter("ignore")
    text = PAGE.read_text()
    for name, table in (hungarian_tables(of_hungary(data)) | {"simulated": simulated_table(data)}).items():
        print(table)
        text = re.sub(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", table, text)
    PAGE.write_text(text)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
