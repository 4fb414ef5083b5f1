"""Whether a GPU can be used, and if not, why and what to do."""

import importlib.util
import os
import sys
import threading
from typing import Any

from gnss_tomo_gpu.errors import BackendError

INSTALL = "run pip install '.[cuda13]' (or cuda12, to match the driver) in the gnss-tomo-gpu checkout"
REMEDY = "Run gnss-tomo doctor for details, or use the cpu back end."

_lock = threading.Lock()
_devices: dict[int, Any] = {}  # a checked device, or why it cannot be used; -1 for all devices


def cupy_installed() -> bool:
    """Without importing it."""
    return sys.modules["cupy"] is not None if "cupy" in sys.modules else importlib.util.find_spec("cupy") is not None


def usable_device() -> Any:
    """CuPy's current device, checked against the CPU on first use. Raises BackendError with cause and remedy."""
    if not cupy_installed():
        raise BackendError(f"CUDA cannot be used: CuPy is not installed. To get it, {INSTALL}.")
    with _lock:
        number = -1
        try:
            if number not in _devices:
                number = _current_device_number()
            if number not in _devices:
                _devices[number] = _checked_device()
        except Exception as error:
            _devices[number] = f"CUDA cannot be used: {describe(error)}"
        device = _devices[number]
    if isinstance(device, str):
        raise BackendError(device)
    return device


def describe(error: Exception) -> str:
    """A failure of the CUDA stack in one line, with its remedy."""
    cause = " ".join(f"{type(error).__name__}: {error}".split())[:400].rstrip(".")
    if isinstance(error, MemoryError):
        return f"the GPU is out of memory ({cause}). Free some, or solve less at a time. {REMEDY}"
    if isinstance(error, ImportError):
        return f"{cause}. To mend the installation, {INSTALL}. {REMEDY}"
    if "InsufficientDriver" in cause or "NoDevice" in cause:
        return f"no NVIDIA GPU with a recent enough driver was found ({cause}). Install or update the driver. {REMEDY}"
    return f"{cause}. {REMEDY}"


def _current_device_number() -> int:
    import cupy

    cupy.cuda.runtime.getDeviceCount()  # raises without a driver or a device, and makes no context
    return int(cupy.cuda.runtime.getDevice())


def _open_device() -> Any:
    if os.environ.get("NUMBA_ENABLE_CUDASIM", "0") not in ("", "0"):
        raise RuntimeError("NUMBA_ENABLE_CUDASIM is set, and Numba's simulator is no GPU")
    from gnss_tomo_gpu.compute.cuda.device import Device

    return Device()


def _checked_device() -> Any:
    from gnss_tomo_gpu.compute.cuda.self_check import check_against_cpu

    device = _open_device()
    check_against_cpu(device)
    return device
