"""The device's memory: which arrays are alive in CuPy's pool, and copies to and from them."""

import ctypes

import numpy as np

from tests.ptx.calls import Address, Long
from tests.ptx.ledger import ledger, tape
from tests.ptx.program import KernelFault

FILL, HOST_TO_DEVICE, DEVICE_TO_HOST = -1, 1, 2  # as in runtime.c
UNSET = 0xFF  # in every byte of a new array: NaN, or -1

_ends = {}  # of the live arrays, by their first address


class _Allocation:
    """A block of the pool, which is in bounds for as long as an array holds it."""

    def __init__(self, block, size):
        self._block, self._ends = block, _ends
        _ends[block.ptr] = block.ptr + size
        ctypes.memset(block.ptr, UNSET, size)

    def __del__(self):
        del self._ends[self._block.ptr]


def allocate(size):
    """From CuPy's own pool, whose blocks are larger than their arrays and so would hide an overrun."""
    import cupy

    block = cupy.get_default_memory_pool().malloc(size)
    if not size or tape.is_playing:
        return block
    memory = cupy.cuda.UnownedMemory(block.ptr, size, _Allocation(block, size), block.device_id)
    return cupy.cuda.MemoryPointer(memory, 0)


def extents():
    return list(_ends.copy().items())


def require_on_device(address, size):
    end = address + size
    if size and end > _ends.get(address, 0) and not any(first <= address and end <= last for first, last in extents()):
        raise KernelFault(f"{size} bytes are outside every array in global memory")


def array_at(address, dtype, *shape, strides=None):
    """A view of device memory. Its strides count elements."""
    itemsize, count = np.dtype(dtype).itemsize, int(np.prod(shape))
    if not count:
        return np.empty(shape, dtype)
    if strides:
        count = 1 + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
    require_on_device(address, count * itemsize)
    buffer = (ctypes.c_char * (count * itemsize)).from_address(address)
    return np.ndarray(shape, dtype, buffer, strides=strides and [stride * itemsize for stride in strides])


def copy(target: Address, source: Address, size: Long, direction):
    if tape.is_playing:
        if direction == DEVICE_TO_HOST:
            read = tape.reads.popleft()
            assert len(read) == size, "the call differs from the one that was recorded"
            ctypes.memmove(target, read, size)
        return
    if direction != DEVICE_TO_HOST:
        require_on_device(target, size)
    if direction not in (FILL, HOST_TO_DEVICE):
        require_on_device(source, size)
    (ctypes.memset if direction == FILL else ctypes.memmove)(target, source, size)
    if direction == HOST_TO_DEVICE:
        ledger.uploads.append(size)
    if direction == DEVICE_TO_HOST:
        ledger.reads.append(size)
        if tape.is_recording:
            tape.reads.append(ctypes.string_at(source, size))
