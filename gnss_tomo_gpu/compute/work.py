"""What a call would cost on the CPU, and what a GPU must start before it can help. ``auto`` weighs the two."""

from typing import NamedTuple

WORTH_A_GPU_SECONDS = 0.1  # of CPU work: an estimate of where transfers and launches stop mattering
ROWS_TO_OCCUPY_A_GPU = 64  # at a time. Plain ART on one system has one, and would run on one warp
WARPS_A_SYSTEM = 8  # the most that one system has, unless it takes the whole device
WHOLE_DEVICE_ROWS = 256  # a smaller ART block has too little work to pay for its two launches
_USUAL_BATCH_BYTES = 4 * 2**30

CONTEXT_SECONDS = 2.0
"""To import the CUDA libraries and open a GPU; the second half is an estimate."""
START_SECONDS = {
    "intersect": 1.5,
    "idw": 5.0,
    "node_rows": 6.0,
    "bilinear_rows": 2.0,
    "voxel_rows": 3.0,
    "reduce_runs": 1.0,
    "art": 3.0,
}
"""To compile each kernel, as measured on one core with nothing cached."""


class Work(NamedTuple):
    """One call."""

    cpu_seconds: float  # that a GPU could save
    kernels: tuple[str, ...] = ()


def art_occupies_a_gpu(system_bytes: list[int], block_size: int) -> bool:
    """Whether the systems that fit in a GPU together have enough rows that can be taken side by side."""
    if block_size >= WHOLE_DEVICE_ROWS:
        return True
    fitting = len(system_bytes) * min(1.0, _USUAL_BATCH_BYTES / max(sum(system_bytes), 1))
    return max(fitting, 1) * min(block_size, WARPS_A_SYSTEM) >= ROWS_TO_OCCUPY_A_GPU
