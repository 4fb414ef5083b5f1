"""Whether a GPU can be used, and if not, why and what to do."""

import importlib.util
import os
import re
import sys
import threading
from typing import TYPE_CHECKING

from gnss_tomo_gpu.compute.cuda import failures
from gnss_tomo_gpu.errors import BackendError

if TYPE_CHECKING:
    from gnss_tomo_gpu.compute.cuda.device import Device

LEAST_VERSIONS = {"cupy": "14.2", "numba_cuda": "0.30"}  # as in the extras of pyproject.toml
_ALL_DEVICES = -1
_LEAST_CAPABILITY_OF_CUDA_13 = 75

_lock = threading.Lock()
_devices: dict[int, "Device | BackendError"] = {}


class NoGpuError(BackendError):
    """There is no GPU to use, or no CuPy to use it with. Nothing is broken."""


def cupy_installed() -> bool:
    """Without importing it."""
    return sys.modules["cupy"] is not None if "cupy" in sys.modules else importlib.util.find_spec("cupy") is not None


def gpu_count() -> int:
    """The GPUs that CuPy sees. No context is made. If that fails there are none, and `usable_device` says why."""
    try:
        import cupy

        return int(cupy.cuda.runtime.getDeviceCount())
    except Exception:
        return 0


def usable_device() -> "Device":
    """CuPy's current device. Raises BackendError with cause and remedy."""
    if not cupy_installed():
        raise NoGpuError(f"CUDA cannot be used: CuPy is not installed. To get it, {failures.INSTALL}.")
    with _lock:
        number = _ALL_DEVICES
        try:
            if number not in _devices:
                number = _current_device_number()
            if number not in _devices:
                _devices[number] = _open_device()
        except Exception as error:
            kind = NoGpuError if _means_no_gpu(error) else BackendError
            refusal = kind(f"CUDA cannot be used: {failures.describe(error)}")
            if failures.is_out_of_memory(error):
                raise refusal from error
            _devices[number] = refusal
        device = _devices[number]
    if isinstance(device, BackendError):
        raise device.with_traceback(None)
    return device


def _current_device_number() -> int:
    import cupy

    cupy.cuda.runtime.getDeviceCount()  # raises without a driver or a device, and makes no context
    return int(cupy.cuda.runtime.getDevice())


def _means_no_gpu(error: Exception) -> bool:
    """CUDA has one error for a driver that is too old and for none at all."""
    if "InsufficientDriver" in str(error) and "cupy" in sys.modules:
        return not sys.modules["cupy"].cuda.runtime.driverGetVersion()
    return "NoDevice" in str(error)


def _open_device() -> "Device":
    if os.environ.get("NUMBA_ENABLE_CUDASIM", "0") not in ("", "0"):
        raise failures.DeviceError("NUMBA_ENABLE_CUDASIM is set, and Numba's simulator is no GPU")
    _require_supported_versions()
    import cupy

    capability = int(cupy.cuda.Device().compute_capability)
    if capability < _LEAST_CAPABILITY_OF_CUDA_13 and cupy.cuda.runtime.runtimeGetVersion() >= 13000:
        raise failures.DeviceError(
            f"CUDA 13 cannot compile for this GPU, of compute capability {capability / 10}. "
            f"{failures.OLD_CARDS}: run pip install '.[cuda12]' in a fresh environment"
        )
    from gnss_tomo_gpu.compute.cuda.device import Device

    return Device()


def _require_supported_versions() -> None:
    """Older ones import well, and fail in the middle of a solve."""

    def numbers(version: str) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", version)[:2]]

    for name, least in LEAST_VERSIONS.items():
        found = importlib.import_module(name).__version__
        if numbers(found) < numbers(least):
            raise failures.DeviceError(f"{name} {found} is too old. To get {least} or later, {failures.INSTALL}")
