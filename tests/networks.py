"""Simulated networks in awkward places."""

from functools import cache

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt

ODD_NAME = "_</script><img src=x onerror=document.title=1>$x_{$"


@cache
def network_at(latitude, longitude, height_m):
    north, east = np.mgrid[-1:1:3j, -1.5:1.5:4j].reshape(2, -1)
    stations = {"station": list("ABCDEFGHIJKL"), "latitude": latitude + north, "height_m": height_m}
    stations["longitude"] = (longitude + east + 180) % 360 - 180
    return gt.solve(gt.simulate(pd.DataFrame(stations))[0])


def tibet():
    return network_at(32, 89, 4600)


def fiji():
    return network_at(-17, 179.8, 100)
