"""A result for the tests of products, plots and the report."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.nominal_sky import nominal_orbits
from tests.networks import ODD_NAME
from tests.run.zenith_files import delays


@pytest.fixture(scope="session")
def result():
    """Six hours east of the Alps. The third has no data, and one station, with an odd name, is 40 mm too wet."""
    table = delays(range(6)).drop(columns="ztd_m").replace("S005", ODD_NAME)
    table.loc[table["station"] == ODD_NAME, "zwd_m"] += 0.04
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        slants = gt.slants_from_zenith(table, nominal_orbit_table(), table["time"].unique())
        slants = slants[slants["time"] != table["time"].unique()[2]]
        return gt.solve(slants, region=(44, 49, 11, 22), spacing_km=70, resolution_km=30, step="1h")


def nominal_orbit_table():
    times = pd.date_range("2024-05-19T21:00", "2024-05-20T09:00", freq="15min").to_numpy("datetime64[ns]")
    names, positions_m = nominal_orbits(times)
    index = pd.MultiIndex.from_product([times, names], names=["time", "satellite"])
    return pd.DataFrame(np.reshape(positions_m, (-1, 3)), index, ["x_m", "y_m", "z_m"]).reset_index()
