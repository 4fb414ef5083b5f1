"""Drop the digits of a result's fields that mean nothing. They are noise, and two thirds of its compressed size."""

import json

import numpy as np
import xarray as xr

from gnss_tomo_gpu.io.results.interchange import MAP_AXES

# Powers of two, so that the dropped bits are zero. The error is at most half of one: 0.008 ppm, and as much in density.
_STEP_OF_UNIT = {"ppm": 2.0**-6, "g m-3": 2.0**-9, "K": 2.0**-7, "1": 2.0**-10}
_SHARE = np.float32(2.0**-8)  # of a value, the most that its step may be: the dry air aloft keeps its precision
_EXPONENT_BITS = np.uint32(0x7F80_0000)


def steps_of(result: xr.Dataset) -> dict[str, float]:
    """Of the fields that are rounded: none, unless the result's own settings say so."""
    if not json.loads(result.attrs.get("settings", "{}")).get("rounding"):
        return {}
    return {
        str(name): _STEP_OF_UNIT[variable.attrs["units"]]
        for name, variable in result.data_vars.variables.items()
        if variable.dims[-3:] == ("height", *MAP_AXES)
        and variable.dtype == np.float32
        and variable.attrs.get("units") in _STEP_OF_UNIT
    }


def rounded(values: np.ndarray, step: float) -> np.ndarray:
    """float32 values, each to the nearest multiple of the step, or of a finer one if it is small."""
    steps = (values.view(np.uint32) & _EXPONENT_BITS).view(np.float32)  # the power of two below each
    steps *= _SHARE
    steps.clip(np.finfo(np.float32).tiny, step, out=steps)
    multiples = values / steps
    np.rint(multiples, out=multiples)
    multiples *= steps
    return multiples


def with_fields_rounded(result: xr.Dataset, steps: dict[str, float] | None = None) -> xr.Dataset:
    """As it will be read back. ``steps`` are by default all those of `steps_of`."""
    steps = steps_of(result) if steps is None else steps
    fields = {name: result.variables[name] for name in steps}
    return result.assign({name: own.copy(data=rounded(own.to_numpy(), steps[name])) for name, own in fields.items()})
