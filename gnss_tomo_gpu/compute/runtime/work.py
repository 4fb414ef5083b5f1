"""What a call is, for ``auto`` to judge; and whether ART can keep a GPU busy."""

from typing import NamedTuple

ROWS_TO_OCCUPY_A_GPU = 64  # at a time. Plain ART on one system has one, and would run on one warp
WARPS_A_SYSTEM = 8  # the most that one system has, unless it takes the whole device
WHOLE_DEVICE_ROWS = 256  # a smaller ART block has too little work to pay for its two launches
_USUAL_BATCH_BYTES = 4 * 2**30


class Work(NamedTuple):
    """One call."""

    size: float  # to which its time is proportional; for a kernel, a guess of the CPU's seconds. 0 does not suit a GPU
    kind: str = ""
    items: int = 1  # the epochs of a solve


def art_occupies_a_gpu(system_bytes: list[int], block_size: int) -> bool:
    """Whether the systems that fit in a GPU together have enough rows that can be taken side by side."""
    if block_size >= WHOLE_DEVICE_ROWS:
        return True
    fitting = len(system_bytes) * min(1.0, _USUAL_BATCH_BYTES / max(sum(system_bytes), 1))
    return max(fitting, 1) * min(block_size, WARPS_A_SYSTEM) >= ROWS_TO_OCCUPY_A_GPU


def art_kind(block_size: int) -> str:
    """Large blocks take other kernels."""
    return "art_blocks" if block_size >= WHOLE_DEVICE_ROWS else "art"
