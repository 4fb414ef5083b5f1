"""The report, in Chromium."""

import os
import shutil
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.report import live, page
from tests.networks import ODD_NAME, fiji
from tests.run.archive import MIDNIGHT, as_flags
from tests.run.zenith_files import COARSE, delays
from tests.scenarios import HOUR, run, sounding


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, path):
        self.driver.get(path.as_uri())
        WebDriverWait(self.driver, 60).until(lambda _: self.text("#time") or self.driver.get_log("browser"))
        assert self.text("#time")

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return self.find(selector).get_property("textContent").strip()

    def rows(self, table):
        script = """
            const rows = [...document.querySelectorAll(arguments[0])];
            return rows.map((row) => [...row.cells].map((cell) => cell.textContent.trim()));
        """
        return self.driver.execute_script(script, f"{table} tbody tr")

    def picture(self):
        return self.driver.execute_script("return document.querySelector('canvas').toDataURL()")

    def reading(self, result, panel, latitude, longitude):
        """What the page says with the pointer at a place."""
        canvas = self.driver.find_elements(By.TAG_NAME, "canvas")[panel]
        across = (longitude - result["longitude"].mean()) / np.ptp(result["longitude"].data) * canvas.rect["width"]
        down = (result["latitude"].mean() - latitude) / np.ptp(result["latitude"].data) * canvas.rect["height"]
        ActionChains(self.driver, 0).move_to_element_with_offset(
            canvas, round(across.item()), round(down.item())
        ).perform()
        return self.text("#readout").partition(": ")[2]


@pytest.fixture(scope="module")
def chromium():
    program, driver_program = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver_program):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromium-driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "window-size=1300,1500"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")  # the page must do without a network
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, Service(driver_program)) as driver:
        yield driver


@pytest.fixture
def browser(chromium):
    yield Browser(chromium)
    assert chromium.get_log("browser") == []
    assert chromium.execute_script("return performance.getEntriesByType('resource')") == []


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    gt.write_result(result, folder / "result.nc")
    sounding(MIDNIGHT + HOUR, 283, place=(47, 19)).to_csv(folder / "soundings.csv")
    run("report", folder / "result.nc", "--soundings", folder / "soundings.csv", "--out", folder / "report.html")
    return folder / "report.html"


def number_in(reading):
    return float(reading.partition(") ")[2].split()[0].rstrip(","))


def test_the_slider_moves_the_maps_through_time(browser, report, result):
    browser.open(report)
    water_mm, pictures = gt.precipitable_water_at(result, (47.8, 20.2))["precipitable_water_mm"], set()
    for hour in range(6):
        assert browser.text("#time") == f"2024-05-20 0{hour}:00:00 UTC"
        reading = browser.reading(result, 0, 47.8, 20.2)
        if hour == 2:
            assert (reading, browser.text("#state")[:7]) == ("no value", "no data")
        else:
            assert number_in(reading) == pytest.approx(water_mm[hour], abs=0.2)
        pictures.add(browser.picture())
        browser.find("#slider").send_keys(Keys.ARROW_RIGHT)
    assert len(pictures) == 6
    browser.find("#timeline").click()
    assert browser.text("#time")[11:13] in ("02", "03")
    browser.find("#play").click()
    WebDriverWait(browser.driver, 30, 0.02).until(lambda _: browser.text("#time")[11:13] not in ("02", "03"))


def test_the_maps_know_the_ground_the_rays_and_each_variable(browser, report, result):
    browser.open(report)
    assert browser.reading(result, 1, 47, 12) == "below the ground"
    assert browser.reading(result, 3, 44.5, 12).endswith("where no ray came near")
    profile = gt.profiles_at(result.isel(time=0), (47.8, 20.2)).set_index("height_m")
    assert number_in(browser.reading(result, 2, 47.8, 20.2)) == pytest.approx(
        profile["wet_refractivity_ppm"][2000], abs=0.2
    )
    Select(browser.find("#variable")).select_by_visible_text("Relative humidity (%)")
    assert number_in(browser.reading(result, 3, 47.8, 20.2)) == pytest.approx(
        profile["relative_humidity_percent"][4000], abs=1
    )
    Select(browser.find("#column")).select_by_visible_text("Sigma of precipitable water (mm)")
    sigma_mm = gt.precipitable_water_at(result, (47.8, 20.2))["sigma_mm"][0]
    assert number_in(browser.reading(result, 0, 47.8, 20.2)) == pytest.approx(sigma_mm, abs=0.1)
    Select(browser.find("#column")).select_by_index(0)  # a choice outlasts a reload


def test_a_pixel_has_the_colour_that_the_bar_gives_its_value(browser, report, result):
    browser.open(report)
    script = """
        const canvas = document.querySelector("canvas");
        const [x, y] = [canvas.width * (20.2 - 11) / 11, canvas.height * (49 - 47.8) / 5];
        const colour = `rgb(${canvas.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3).join(", ")})`;
        const swatches = [...document.querySelector(".bar").children];
        const ticks = swatches.flatMap((swatch, band) => (swatch.textContent ? [[band, +swatch.textContent]] : []));
        return [swatches.findIndex((swatch) => swatch.style.background === colour), ticks];
    """
    band, ticks = browser.driver.execute_script(script)
    expected_mm = gt.precipitable_water_at(result, (47.8, 20.2))["precipitable_water_mm"][0]
    assert np.polyval(np.polyfit(*np.transpose(ticks), 1), band - 0.5) == pytest.approx(expected_mm, abs=0.4)


def test_it_has_the_epochs_stations_scores_warnings_and_settings_and_names_stay_text(browser, report, result):
    browser.open(report)
    assert [row[1] for row in browser.rows("#epochs")] == ["solved"] * 2 + ["no data: no slants in the window"] + [
        "solved"
    ] * 3
    station = {row[0]: row[1:] for row in browser.rows("#stations")}[ODD_NAME]
    residuals_mm = 1000 * gt.station_residuals(result).query("station == @ODD_NAME")["residual_m"]
    assert station[:5] == ["doubted", f"{residuals_mm.iloc[0]:.1f}", "5", "5", f"{residuals_mm.mean():.1f}"]
    assert ODD_NAME in browser.text("#warnings")
    assert ODD_NAME in browser.text("#state")
    assert browser.driver.title.startswith("Water vapour")
    assert len(browser.driver.find_elements(By.TAG_NAME, "img")) == 1
    stored = gt.open_result(report.with_name("result.nc"))  # which is rounded
    solution, guess = gt.validate(stored, report.with_name("soundings.csv")).query("part == 'layer means'")["rmse"]
    assert browser.rows("#scores")[1][2] == f"{solution:.2f} ({guess:.2f})"
    assert "spacing_km70.0" in browser.text("#settings")


def test_the_date_line_and_a_single_epoch(browser, tmp_path):
    gt.write_report(fiji(), tmp_path / "fiji.html")
    browser.open(tmp_path / "fiji.html")
    assert browser.reading(fiji(), 0, -17, 181.3).endswith(" · H")
    assert "°W" in browser.text("#readout")


def test_a_long_run_stays_small(browser, result, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_DATA_BYTES", 200_000)
    small = result.isel(latitude=slice(None, None, 3), longitude=slice(None, None, 3), height=slice(None, None, 4))
    long = small.isel(time=np.repeat([0, 2, 4], 2000)).assign_coords(time=MIDNIGHT + HOUR * np.arange(6000))
    long["wet_refractivity"] += np.random.default_rng(0).random(long["wet_refractivity"].shape, np.float32)
    gt.write_report(long, tmp_path / "long.html")
    assert (tmp_path / "long.html").stat().st_size < 280_000
    browser.open(tmp_path / "long.html")
    assert [row[0][-14:] + row[1][:7] for row in browser.rows("#epochs")] == [
        f"(2,000 epochs){state}" for state in ("solved", "no data", "solved")
    ]
    assert "of the 6000 epochs" in browser.text("#maps")
    browser.find("#slider").send_keys(Keys.END)
    assert browser.text("#time") == "2025-01-24 23:00:00 UTC"


def test_a_watch_keeps_one_up_to_date(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(live, "NEWEST_EPOCHS", 3)
    (tmp_path / "tropo").mkdir()
    out, stop, seen = tmp_path / "out", threading.Event(), []
    delays([0, 1]).to_csv(tmp_path / "tropo" / "first.csv")

    def look_and_feed(_):
        if not (out / "now.html").exists():
            return
        browser.open(out / "now.html")
        seen.append((browser.text("#time")[11:13], len(browser.rows("#epochs"))))
        if seen[1:] and seen[-1] != seen[0]:
            stop.set()
        elif not (later := tmp_path / "tropo" / "later.csv").exists():
            delays([2, 3]).to_csv(later)

    monkeypatch.setattr(stop, "wait", look_and_feed)
    gt.watch(gt.Inputs(tropo=tmp_path / "tropo"), out, html=out / "now.html", stop=stop, interval_s=0.01, **COARSE)
    assert (seen[0], seen[-1]) == (("01", 2), ("03", 3))

    (out / "now.html").unlink()
    run("watch", "--once", *as_flags(COARSE | {"tropo": tmp_path / "tropo", "out": out, "report": out / "now.html"}))
    with warnings.catch_warnings(action="error", category=gt.DataWarning):
        assert gt.open_result(out).sizes["time"] == 4
    assert (out / "now.html").exists()


def test_a_report_that_cannot_be_written_does_not_stop_a_watch(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("the disk is full")

    monkeypatch.setattr(live, "write_page", fail)
    delays([0]).to_csv(tmp_path / "delays.csv")
    flags = as_flags(COARSE | {"tropo": tmp_path / "delays.csv", "out": tmp_path / "out"})
    assert "the report is not up to date: the disk is full" in run(
        "watch", "--once", *flags, "--report", tmp_path / "r.html"
    )


def test_bad_requests_are_named_and_replace_nothing(report, tmp_path):
    stored, before = report.with_name("result.nc"), report.read_bytes()
    assert "must end in .html" in run("report", stored, "--out", stored, status=2)
    sounding(place=(47, 19)).to_csv(tmp_path / "late.csv")
    assert "nothing to compare" in run(
        "report", stored, "--soundings", tmp_path / "late.csv", "--out", report, status=2
    )
    xr.Dataset().to_netcdf(tmp_path / "other.nc")
    assert "not a gnss-tomo result" in run("report", tmp_path / "other.nc", "--out", report, status=2)
    assert report.read_bytes() == before


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_a_comparison(browser, tmp_path):
    table = delays([0, 24])
    soundings = pd.concat(sounding(MIDNIGHT + day * 24 * HOUR, 283 + day, place=(47, 19)) for day in (0, 1))
    schemes = {"optimal": "optimal", ODD_NAME: "idw"}
    comparison = gt.compare(table, schemes, soundings=soundings, leave_out=2, step="24h", **COARSE)
    gt.write_comparison(comparison, tmp_path / "page.html")
    browser.driver.get((tmp_path / "page.html").as_uri())

    assert [cells[:2] for cells in browser.rows("#schemes")] == [["optimal", "optimal"], [ODD_NAME, "idw"]]
    *_, solution, guess = comparison.scores.query("part == 'points'").itertuples()
    name, rmse, bias, *_, interval, coverage = browser.rows("#soundings .statistics")[1]
    assert (name, rmse, bias) == (ODD_NAME, f"{solution.rmse:.2f} ({guess.rmse:.2f})", f"{solution.bias:+.2f}")
    assert (interval, coverage) == (f"{solution.low:+.2f} to {solution.high:+.2f}", "100%")
    assert browser.rows("#left-out-stations .statistics")[2][0] == "kriging"
    assert "too narrow" in browser.text("#soundings .note")
    assert "nominal orbits" in browser.text("#warnings")
    widths = browser.driver.execute_script("return [...document.images].map((image) => image.naturalWidth)")
    assert len(widths) == 7
    assert min(widths) > 500
    assert not browser.find("details table").is_displayed()
    browser.find("summary").click()
    assert browser.find("details table").is_displayed()
