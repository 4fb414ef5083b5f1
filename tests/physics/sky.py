"""Circular orbits known in closed form."""

import numpy as np
import pandas as pd

START = np.datetime64("2024-02-04T00:00", "ns")
SATELLITES = [f"G{number:02d}" for number in range(1, 13)]


def minutes(values):
    return START + (np.asarray(values, dtype=float) * 60e9).astype("timedelta64[ns]")


def true_positions(times):
    """ECEF metres (t, 12, 3)."""
    seconds = ((times - START) / np.timedelta64(1, "s"))[:, None]
    index = np.arange(len(SATELLITES))
    anomaly = 2 * np.pi * seconds / 43082 + 0.9 * index
    node = np.pi / 3 * index - 7.292115e-5 * seconds
    along, across, z = np.cos(anomaly), np.sin(anomaly) * np.cos(0.96), np.sin(anomaly) * np.sin(0.96)
    x, y = along * np.cos(node) - across * np.sin(node), along * np.sin(node) + across * np.cos(node)
    return 26_560e3 * np.stack([x, y, z], axis=-1)


def orbit_table(times):
    table = pd.DataFrame(true_positions(times).reshape(-1, 3), columns=["x_m", "y_m", "z_m"])
    return table.assign(time=np.repeat(times, len(SATELLITES)), satellite=SATELLITES * len(times))
