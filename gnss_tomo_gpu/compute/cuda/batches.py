"""Split work into batches that fit in a GPU's memory, and into smaller ones when that runs out after all."""

from collections.abc import Callable
from typing import TypeVar

from gnss_tomo_gpu.compute.cuda.device import Device
from gnss_tomo_gpu.compute.cuda.failures import is_out_of_memory

Result = TypeVar("Result")

_MEMORY_SHARE = 0.7  # the rest allows for fragmentation and for CuPy's own temporaries
_MAX_BATCH_BYTES = 16 * 2**30  # keeps every index of a batch within 32 bits


def run_in_batches(
    device: Device, count: int, fitting: Callable[[int, int], int], work: Callable[[slice], Result]
) -> list[Result]:
    """``work`` on successive runs of ``count`` items; with none, on one empty run.

    ``fitting(first, bytes)`` is the number of items from the first that fit in so many bytes. A run that finds too
    little memory is halved. A single item gets a second try.
    """
    results: list[Result] = []
    first, longest, is_last_try = 0, count, False
    while first < count or not results:
        budget = min(int(_MEMORY_SHARE * device.free_bytes()), _MAX_BATCH_BYTES)
        length = min(max(fitting(first, budget), 1), longest, count - first)
        try:
            results.append(work(slice(first, first + length)))
        except Exception as error:
            if is_last_try or not is_out_of_memory(error):
                raise
            longest, is_last_try = max(length // 2, 1), length <= 1
        else:
            first, is_last_try = first + length, False
            continue
        device.release_memory()  # only now has the traceback let go of the run's arrays
    return results
