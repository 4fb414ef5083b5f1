"""Run the commands and examples of the manual, on files like a user's."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from tests.io.program_samples import write_pride_network
from tests.run.zenith_files import sp3_text
from tests.scenarios import HOUR, NOON, run, sounding

ROOT = Path(__file__).parents[1]
WALKTHROUGH = ROOT / "docs" / "walkthrough.md"  # other pages use its files
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    WALKTHROUGH,
    *sorted(set(ROOT.glob("docs/*.md")) - {WALKTHROUGH}),
]


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stations = hong_kong_stations()
    stations.to_csv("stations.csv", index=False)
    delays = stations.merge(pd.DataFrame({"time": [NOON, NOON + HOUR]}), how="cross")
    delays["zwd_m"] = 0.26 * np.exp(-delays["height_m"] / 2200) + 0.02 * (delays["longitude"] - 114)
    for folder in ("tropo", "orbits"):
        Path(folder).mkdir()
    delays.assign(ztd_m=2.3 + delays["zwd_m"]).to_csv("tropo/day.csv", index=False)
    Path("orbits/day.sp3").write_text(sp3_text())
    terrain = {"latitude": np.linspace(22, 23, 41), "longitude": np.linspace(113.5, 114.5, 41)}
    xr.Dataset({"elevation": (list(terrain), np.full((41, 41), 50.0))}, terrain).to_netcdf("dem.nc")
    write_pride_network(Path("pride"))
    sounding(NOON - 12 * HOUR).to_csv("prior.csv", index=False)
    sounding(station="OTHER", place=(22.4, 114.0)).to_csv("check.csv", index=False)


def run_examples(page):
    for language, block in re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", page.read_text("utf-8")):
        if language == "python":
            exec(block, {})
        for line in block.replace("\\\n", "").splitlines():
            if line.startswith("gnss-tomo") and "doctor" not in line:
                run(*shlex.split(line, comments=True)[1:])


@pytest.mark.usefixtures("users_folder")
def test_every_example_runs():
    for page in PAGES:
        run_examples(page)
    assert (gt.open_result("field.nc")["status"] == 0).all()
    assert gt.open_result("from_pride.nc")["true_slant_stations"].data.tolist() == [9]
    assert pd.read_csv("scores.csv")["rmse"].max() < 15
    assert {path.stem for path in Path().glob("*.png")} >= {"water", "section", "series", "time", "residuals", "rays"}


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8"))
                assert anchor in {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}, (
                    page.name,
                    anchor,
                )


def test_the_site_has_every_page_and_every_public_name():
    listed = {word for path in ROOT.glob("docs/site/*.rst") for word in path.read_text("utf-8").split()}
    assert {f"docs/{page.stem}" for page in ROOT.glob("docs/*.md")} <= listed
    assert set(gt.__all__) - listed == {"__version__"}
