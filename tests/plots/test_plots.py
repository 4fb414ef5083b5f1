import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.outlines import outlines_in
from gnss_tomo_gpu.products.quantities import quantity
from tests.networks import ODD_NAME, fiji, tibet
from tests.scenarios import run

HIGH_ALPS, PLAIN, ITALY = (12.0, 47.0), (19.0, 47.0), (12.0, 44.5)


def layer(axes, name):
    return next((artist for artist in axes.get_children() if artist.get_gid() == name), None)


def covers(artist, place):
    """By the even-odd rule, as a filled contour has holes."""
    rings = [ring for path in artist.get_paths() for ring in path.to_polygons()]
    return sum(type(artist.get_paths()[0])(ring).contains_point(place) for ring in rings) % 2 == 1


def svg_text(figure):
    content = io.StringIO()
    figure.savefig(content, format="svg")
    return content.getvalue()


def test_a_map_masks_the_mountains_and_veils_what_no_ray_came_near(result):
    low, high = gt.plot_slices(result, heights=[1000, 4000]).axes[:2]
    assert [covers(layer(low, "ground"), place) for place in (HIGH_ALPS, PLAIN, ITALY)] == [True, False, False]
    assert layer(high, "ground") is None
    assert [covers(layer(high, "hatching"), place) for place in (PLAIN, ITALY)] == [False, True]
    assert low.get_aspect() == pytest.approx(1 / np.cos(np.radians(46.5)))


def test_a_map_has_its_stations_coasts_and_borders(result):
    axes = gt.plot_slices(result, variable="precipitable_water").axes[0]
    doubted = result["station_name"] == ODD_NAME
    assert len(layer(axes, "stations").get_offsets()) == 15
    assert_allclose(
        layer(axes, "doubted").get_offsets().ravel(),
        [result[f"station_{axis}"][doubted].item() for axis in ("longitude", "latitude")],
    )
    assert [label.get_text() for label in axes.texts] == [ODD_NAME]
    trieste, three_borders = (13.76, 45.65), (16.11, 46.87)
    for name, place in (("coasts", trieste), ("borders", three_borders)):
        assert np.linalg.norm(np.concatenate(layer(axes, name).get_segments()) - place, axis=1).min() < 0.05


def test_panels_share_a_scale_that_unmeasured_air_does_not_set(result):
    wild = result.assign(wet_refractivity=result["wet_refractivity"].where(result["longitude"] > 13, 900.0))
    first, *others = (layer(axes, "field").levels for axes in gt.plot_slices(wild).axes[:3])
    assert all(np.array_equal(first, levels) for levels in others)
    assert first[-1] < 60
    fixed = gt.plot_slices(result, result["time"].data[:2], variable="precipitable_water", limits=(5, 30))
    assert [layer(axes, "field").levels[[0, -1]].tolist() for axes in fixed.axes[:2]] == [[5, 30]] * 2


def test_default_heights_follow_the_ground(result):
    for field, heights in ((result, [1000, 2000, 4000]), (tibet(), [5500, 6500, 8500])):
        assert [int(axes.get_title().split()[0]) for axes in gt.plot_slices(field).axes[:3]] == heights


def test_the_date_line_is_no_edge():
    figure = gt.plot_slices(fiji(), heights=[1000])
    assert np.ptp(layer(figure.axes[0], "stations").get_offsets()[:, 0]) == pytest.approx(3)
    assert "179°W" in svg_text(figure)
    coasts = outlines_in((-19, -15, 177, 182)).coasts
    assert min(line[:, 0].min() for line in coasts) < 179 < 181 < max(line[:, 0].max() for line in coasts)
    for line in coasts:
        assert np.abs(np.diff(line[:, 0])).max() < 1
        assert not ((line[1:, 0] == 180) & (line[:-1, 0] == 180)).any()


def test_departures_are_from_the_first_guess_and_from_the_measured_mean(result):
    epoch = result.isel(time=0)
    assert_allclose(
        quantity(epoch, "departure") + epoch["wet_refractivity_first_guess"], epoch["wet_refractivity"], atol=1e-4
    )
    anomaly = quantity(epoch, "anomaly").where(epoch["ray_coverage"] == 1).sel(height=4000)
    assert abs(anomaly.mean()) < 1e-4 < anomaly.std()


def test_a_section_along_a_line_has_its_length_and_its_terrain(result):
    axes = gt.plot_sections(result, line=[HIGH_ALPS[::-1], PLAIN[::-1], (48, 19)]).axes[0]
    assert axes.get_xlim()[1] == pytest.approx(7 * 76.06 + 111.2, rel=1e-3)
    assert [covers(layer(axes, "ground"), (distance_km, 1.0)) for distance_km in (5, 530)] == [True, False]


def test_a_profile_has_its_sigma_and_stands_on_the_ground(result):
    axes = gt.plot_profiles(result, at=HIGH_ALPS[::-1]).axes[0]
    table = gt.profiles_at(result.isel(time=0), HIGH_ALPS[::-1]).set_index("height_m").loc[4000]
    band = axes.collections[0].get_paths()[0].vertices
    assert_allclose(
        np.unique(band[band[:, 1] == 4, 0]), table["wet_refractivity_ppm"] + np.array([-1, 1]) * table["sigma_ppm"]
    )
    assert axes.lines[0].get_ydata()[0] > 1.5


def test_a_series_of_water_has_its_sigma(result):
    water = gt.precipitable_water_at(result, "S010").iloc[0]
    band = gt.plot_series(result, "S010").axes[0].collections[0].get_paths()[0].vertices
    at_first = np.unique(band[band[:, 0] == band[:, 0].min(), 1])
    assert_allclose(at_first, water["precipitable_water_mm"] + np.array([-1, 1]) * water["sigma_mm"])
    alone = gt.plot_series(result, "S010", "precipitable_water_sigma").axes[0].lines[0]
    assert alone.get_ydata()[0] == pytest.approx(water["sigma_mm"])


@pytest.mark.parametrize("dropped", [[], [2]], ids=["flagged", "absent"])
def test_nothing_is_drawn_across_a_gap(result, dropped):
    shown, gap = result.drop_isel(time=np.array(dropped, int)), date2num(result["time"].data[2])
    line = gt.plot_series(shown, "S010").axes[0].lines[0]
    assert_allclose(line.get_ydata(), gt.precipitable_water_at(result, "S010")["precipitable_water_mm"])
    field = layer(gt.plot_time_height(shown, "S010").axes[0], "field")
    assert [covers(field, (gap + hours / 24, 2.1)) for hours in (-0.7, 0, 0.7)] == [True, False, True]
    residuals_mm = gt.plot_residuals(shown, ODD_NAME).axes[0].lines[0].get_ydata()
    assert_allclose(
        residuals_mm, 1000 * result["station_residual"].set_xindex("station_name").sel(station_name=ODD_NAME)
    )


@pytest.fixture(scope="module")
def stored(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "result.nc"
    gt.write_result(result, path)
    return path


@pytest.mark.parametrize(
    ("flags", "label"),
    [
        (["--variable", "relative_humidity", "--height", 1500], "Relative humidity (%)"),
        (["--variable", "precipitable_water", "--time", "2024-05-20T00:00,2024-05-20T04:00"], "2024-05-20 04:00"),
        (["--kind", "sections", "--variable", "anomaly", "--limits", -2, 2, "--at", ODD_NAME, "S000"], "B: S000"),
        (["--kind", "profile", "--quantity", "density", "--at", ODD_NAME], "±1 sigma"),
        (["--kind", "series", "--height", 2000, "--at", ODD_NAME], "Wet refractivity (ppm)"),
        (["--kind", "time-height", "--variable", "departure", "--at", ODD_NAME], "less its first guess"),
        (["--kind", "residuals"], "disagrees with the rest"),
    ],
)
def test_every_kind_is_drawn_and_names_stay_text(stored, flags, label):
    assert "warning" not in run("plot", stored, *flags, "--out", stored.with_suffix(".svg"))
    drawn = stored.with_suffix(".svg").read_text()
    assert label in drawn
    assert "$x_{$" in drawn or "--kind" not in flags  # on a map it is drawn as outlines
    assert "<img" not in drawn


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--kind", "series"], "needs --at"),
        (["--kind", "series", "--at", "47,12", "--height", 500], "below the ground at 47.00°N"),
        (["--kind", "series", "--at", "S000", "--height", 500, 900], "at one height"),
        (["--kind", "sections", "--at", "S000"], "two places or more"),
        (["--kind", "sections", "--at", "S000", "S000"], "same place twice"),
        (["--kind", "sections", "--latitude", 10], "outside the result"),
        (["--kind", "sections", "--variable", "precipitable_water"], "whole column"),
        (["--variable", "precipitable_water", "--height", 500], "whole column"),
        (["--kind", "residuals", "--at", "NONE"], "no residuals of NONE"),
        (["--limits", 3, 1], "the lower first"),
        (["--time", "2024-05-20T02:00"], "has no field"),
    ],
)
def test_a_bad_request_is_named(stored, flags, cause):
    assert cause in run("plot", stored, *flags, "--out", stored.with_suffix(".png"), status=2)


def python(stored, script):
    opening = f"import gnss_tomo_gpu as gt; result = gt.open_result({str(stored)!r})\n"
    outcome = subprocess.run([sys.executable, "-c", opening + script], capture_output=True, text=True, check=False)
    assert outcome.returncode == 0, outcome.stderr
    return outcome.stdout.split()


def test_a_figure_shows_once_in_a_notebook(stored):
    script = """
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
shell = InteractiveShell.instance(user_ns=globals())
shell.enable_gui = lambda gui: None
draw = "gt.plot_series(result, 'S000')"
inline = "%matplotlib inline\\nimport matplotlib.pyplot as plt\\n"
for cell in (draw, inline + draw, draw + "; plt.show()", draw + ".show()"):
    with capture_output() as shown:
        shell.display_formatter.active_types = shell.display_formatter.format_types
        shell.run_cell(cell).raise_error()
    print(sum("image/png" in output.data for output in shown.outputs))
"""
    assert python(stored, script) == ["1"] * 4


def test_a_figure_shows_from_a_script_and_a_batch_job_keeps_none(stored):
    script = """
import os, sys, types
from matplotlib.backends.backend_agg import FigureCanvasAgg
sys.modules["screen"] = screen = types.ModuleType("screen")
screen.FigureCanvas = FigureCanvasAgg
def show(**_):
    import matplotlib.pyplot as plt
    print([len(plt.figure(number).axes) for number in plt.get_fignums()])
    plt.close("all")
screen.show = show
import matplotlib
matplotlib.use("module://screen")
gt.plot_series(result, "S000").show()
import matplotlib.pyplot as plt
gt.plot_time_height(result, "S000")
plt.show()
plt.switch_backend("agg")
gt.plot_series(result, "S000")
print(plt.get_fignums())
"""
    assert python(stored, script) == ["[1]", "[2]", "[]"]


def test_times_may_be_the_results_own_and_a_series_starts_above_its_places(result):
    assert gt.plot_slices(result, result["time"][:2], [1000]).axes[1].get_title().startswith("2024-05-20 01:00")
    assert gt.plot_sections(result, result["time"][3]).get_suptitle().startswith("2024-05-20 03:00")
    assert gt.plot_series(result, [HIGH_ALPS[::-1], "S000"], "anomaly").get_suptitle().startswith(("2500 m", "3000 m"))


@pytest.mark.parametrize("command", [["plot", "--out", "a.png"], ["report", "--out", "a.html"]], ids=str)
def test_a_simulations_truth_is_no_result(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    gt.write_result(gt.simulate()[1], "truth.nc")
    assert "serves only as a model" in run(*command, "truth.nc", status=2)


def test_the_command_reads_only_the_epochs_that_it_draws(result, tmp_path, monkeypatch):
    for day, hours in {"a": [2], "b": [3, 4], "c": [5]}.items():
        gt.write_result(result.isel(time=hours), tmp_path / "run" / f"{day}.nc", exact=True)
    given = []
    monkeypatch.setattr(gt, "plot_slices", lambda part, **_: given.append(part) or gt.plot_series(result, "S000"))
    plot = "plot", tmp_path / "run", "--out", tmp_path / "map.png"
    run(*plot)
    run(*plot, "--time", "2024-05-20T05:00,2024-05-20T04:00")
    assert [part["time"].dt.hour.to_numpy().tolist() for part in given] == [[3], [4, 5]]
    assert_allclose(given[1]["wet_refractivity"], result["wet_refractivity"][4:])


def test_a_long_series_shows_the_epochs_that_have_no_neighbour(result):
    hours = [0, 1, 2, *[3, 2] * 30]  # 2 has no data
    times = result["time"].to_numpy()[0] + np.arange(len(hours)) * np.timedelta64(1, "h")
    long = result.isel(time=hours).assign_coords(time=times)
    for figure in (gt.plot_series(long, "S010"), gt.plot_residuals(long, "S010")):
        for line in figure.axes[0].lines:
            assert line.get_marker() in (".", "_")
            assert np.flatnonzero(line.get_markevery()).tolist() == list(range(3, 63, 2))
