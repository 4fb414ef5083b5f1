"""Tell the failures of the CUDA stack from all others, and say what to do about them."""

import traceback

INSTALL = "run pip install '.[cuda13]' in the gnss-tomo-gpu checkout (cuda12 for a driver before 580, or an older card)"
OLD_CARDS = "V100, P100 and GTX 10xx cards need the cuda12 extra, whatever the driver"
REMEDY = "Run gnss-tomo doctor for details, or use the cpu back end."

_LIBRARIES = "cupy.", "cupyx.", "cupy_backends.", "cuda.", "numba.cuda.", "numba_cuda."
_OUT_OF_MEMORY = "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_STATUS_ALLOC_FAILED"


class DeviceError(RuntimeError):
    """A kernel cannot be compiled or launched, or does not suit the GPU."""


def is_device_error(error: BaseException) -> bool:
    """Whether it comes from the GPU, its driver or its libraries, and not from the data or the maths."""
    if isinstance(error, DeviceError) or _is_cuda_module(type(error).__module__):
        return True
    # Python's own exceptions report a library that will not load, and a failed allocation within Thrust.
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, ImportError):
        modules.append(error.name or "")
    return isinstance(error, ImportError | OSError | RuntimeError | MemoryError) and any(map(_is_cuda_module, modules))


def is_out_of_memory(error: BaseException) -> bool:
    """Of the GPU. It may pass, so it is never held against the device."""
    is_of_memory = isinstance(error, MemoryError) or any(code in str(error) for code in _OUT_OF_MEMORY)
    return is_of_memory and is_device_error(error)


def describe(error: BaseException) -> str:
    """A failure of the CUDA stack, whole and with its remedy."""
    cause = whole_cause(error)
    if is_out_of_memory(error):
        return f"the GPU is out of memory ({cause}). Free some, or solve less at a time. {REMEDY}"
    if isinstance(error, ImportError):
        return f"{cause}. To repair the installation, {INSTALL}. {REMEDY}"
    if "InsufficientDriver" in cause or "NoDevice" in cause:
        remedy = f"Install or update the driver, or take the cuda12 extra for one before 580. {OLD_CARDS}"
        return f"no NVIDIA GPU with a recent enough driver was found ({cause}). {remedy}. {REMEDY}"
    return f"{cause}. {REMEDY}"


def whole_cause(error: BaseException) -> str:
    """The message, followed by those of the errors behind it that it does not repeat."""
    text = str(error).strip().rstrip(".")
    if not isinstance(error, DeviceError):
        text = f"{type(error).__name__}: {text}"
    behind = error.__cause__
    if behind is not None and str(behind).strip().rstrip(".") not in text:
        text += f"; caused by {whole_cause(behind)}"
    return text


def _is_cuda_module(name: str) -> bool:
    return f"{name}.".startswith(_LIBRARIES)
