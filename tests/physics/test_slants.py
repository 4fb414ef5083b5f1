import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.physics.geodesy import look_angles
from gnss_tomo_gpu.physics.mapping import gmf, niell, vmf1
from gnss_tomo_gpu.physics.slants import slants_from_zenith
from gnss_tomo_gpu.physics.vmf_grid import interpolate_vmf
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from tests.physics.sky import SATELLITES, minutes, orbit_table, true_positions

pytestmark = pytest.mark.filterwarnings("error")

ORBITS = orbit_table(minutes(np.arange(-120, 600, 15)))
TIMES = minutes([0, 30, 60])
STATIONS = pd.DataFrame(
    {"station": ["SUVA", "BUDA"], "latitude": [-18.0, 47.0], "longitude": [-179.0, 19.0], "height_m": [50.0, 900.0]}
)
DELAYS = pd.DataFrame(
    {
        "station": ["SUVA", "SUVA", "BUDA", "BUDA"],
        "time": minutes([60, 0, 0, 60]),
        "zwd_m": [0.36, 0.30, 0.10, 0.16],
        "ztd_sigma_m": 0.001,
        "gradient_north_m": 0.002,
        "gradient_east_m": -0.001,
    }
)


def vmf_table(longitudes=range(0, 360, 30), **columns):
    axes = [minutes([0, 360]), np.arange(-90.0, 91, 30), np.array(longitudes, dtype=float)]
    grid = pd.MultiIndex.from_product(axes, names=["time", "latitude", "longitude"]).to_frame(index=False)
    return grid.assign(**columns)


def slants(delays=DELAYS, times=TIMES, stations=STATIONS, **options):
    return slants_from_zenith(delays, ORBITS, times, stations=stations, **options)


@pytest.mark.parametrize("mapping", ["niell", "gmf", "vmf1"])
@pytest.mark.parametrize("gradient_mapping", ["chen-herring", "cotangent"])
def test_slants_match_a_loop_over_rays(mapping, gradient_mapping):
    keys, values = [], []
    for step, time in enumerate(TIMES):
        for station, latitude, longitude, height_m in STATIONS.sort_values("station").itertuples(index=False):
            for satellite, position in zip(SATELLITES, true_positions(TIMES)[step], strict=True):
                azimuth, elevation = look_angles(latitude, longitude, height_m, position)
                if elevation < 15:
                    continue
                wet = {
                    "niell": niell(elevation, latitude, height_m, time),
                    "gmf": gmf(elevation, latitude, longitude, height_m, time),
                    "vmf1": vmf1(elevation, latitude, height_m, time, 0.0012, 0.0007),
                }[mapping][1]
                a, e = np.radians([azimuth, elevation])
                gradient = wet / np.tan(e) if gradient_mapping == "cotangent" else 1 / (np.sin(e) * np.tan(e) + 0.0032)
                zwd_m = {"BUDA": 0.1, "SUVA": 0.3}[station] + 0.03 * step
                swd_m = wet * zwd_m + gradient * (0.002 * np.cos(a) - 0.001 * np.sin(a))
                keys.append([time, station, satellite])
                values.append([latitude, longitude, height_m, azimuth, elevation, swd_m, wet * 0.001])
    table = slants(mapping=mapping, gradient_mapping=gradient_mapping, vmf=vmf_table(aw=0.0007), cutoff_deg=15)
    assert len(keys) > 10
    assert table.iloc[:, :3].to_numpy().tolist() == keys
    assert_allclose(table.iloc[:, 3:], values, rtol=1e-8)


def test_times_without_data_give_no_rows():
    assert np.unique(slants(times=minutes([30, 200, 5000]))["time"]) == [minutes(30)]
    for empty in (slants(times=[]), slants(times=minutes([5000])), slants(DELAYS[:0])):
        assert empty.empty
        assert "swd_m" in empty


def test_coordinates_may_come_with_the_delays():
    pd.testing.assert_frame_equal(slants(DELAYS.merge(STATIONS), stations=None), slants())


def test_what_is_left_out_or_filled_in_is_counted():
    with pytest.warns(DataWarning, match="1 stations with no coordinates: BUDA"):
        assert set(slants(stations=STATIONS[:1])["station"]) == {"SUVA"}
    with pytest.warns(DataWarning, match="3 station epochs that the VMF"):
        assert set(slants(mapping="vmf1", vmf=vmf_table([0, 30], aw=0.0007))["station"]) == {"BUDA"}
    with pytest.warns(DataWarning, match="3 station epochs have no sigma"):
        filled = slants(DELAYS.assign(ztd_sigma_m=[np.nan, np.nan, 0.001, 0.001]))
    assert_allclose(filled["sigma_m"], slants()["sigma_m"])
    assert "sigma_m" not in slants(DELAYS.assign(ztd_sigma_m=np.nan))


def test_residuals_are_added_to_their_own_rays():
    plain = slants()
    residuals = plain.iloc[[5, 2], :3].assign(residual_m=[0.01, -0.02])
    residuals["time"] -= pd.Timedelta(18, "s")
    expected = np.zeros(len(plain))
    expected[[5, 2]] = 0.01, -0.02
    with pytest.warns(DataWarning, match=f"{len(plain) - 2} of {len(plain)}"):
        assert_allclose(slants(residuals=residuals)["swd_m"] - plain["swd_m"], expected, atol=1e-15)


def totals(pressure_ratio):
    """DELAYS as total delays, under a pressure that is a multiple of the standard one."""
    table = DELAYS.merge(STATIONS)
    dry_m = saastamoinen(pressure_ratio * standard_pressure(table["height_m"]), table["latitude"], table["height_m"])
    return table.assign(ztd_m=table["zwd_m"] + dry_m, zhd_m=dry_m, zwd_m=np.nan)


def high_pressure_grid(**columns):
    return vmf_table(zhd_m=lambda grid: saastamoinen(1.02 * standard_pressure(400), grid["latitude"], 400), **columns)


def test_dry_part_from_the_table_or_a_standard_atmosphere():
    assert_allclose(slants(totals(1.02))["swd_m"], slants()["swd_m"])
    with pytest.warns(DataWarning, match="4 total delays .* standard atmosphere"):
        assert_allclose(slants(totals(1.0).drop(columns="zhd_m"))["swd_m"], slants()["swd_m"])
        lower = slants(totals(1.0).drop(columns="zhd_m"), geoid=50.0)
    assert_allclose((slants()["swd_m"] - lower["swd_m"]) * np.sin(np.radians(lower["elevation_deg"])), 0.013, rtol=0.1)


def test_dry_part_from_a_grid_with_heights():
    table = slants(totals(1.02).drop(columns="zhd_m"), vmf=high_pressure_grid(height_m=400.0))
    assert_allclose(table["swd_m"], slants()["swd_m"], rtol=0.01)


def test_dry_part_from_a_grid_without_heights():
    grid = high_pressure_grid(zwd_m=0.13 * np.exp(500 / 2000))
    with pytest.warns(DataWarning, match="2 total delays .* fitted"):
        table = slants(totals(1.02).drop(columns="zhd_m")[2:], vmf=grid)
    assert_allclose(table["swd_m"], slants(DELAYS[2:])["swd_m"], rtol=0.01)


def test_the_grid_is_linear_and_closes_round_the_globe():
    grid = vmf_table(aw=lambda grid: grid["latitude"] + grid["longitude"] + 6 * grid["time"].dt.hour)
    values = interpolate_vmf(grid, "aw", minutes([60, 400]), np.array([10.0, 90.0]), np.array([40.0, -10.0]))
    assert_allclose(values, [[56, 206], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mapping": "vmf1"}, "needs VMF1 grids"),
        ({"mapping": "flat"}, "niell, vmf1, vmf3, gmf"),
        ({"gradient_mapping": "flat"}, "chen-herring"),
        ({"cutoff_deg": np.nan}, "cut-off"),
        ({"stations": None}, "no station coordinates"),
        ({"stations": STATIONS[:0]}, "none of the stations"),
        ({"delays": DELAYS.drop(columns="zwd_m")}, "zwd_m or ztd_m"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        slants(**options)
