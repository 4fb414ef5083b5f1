"""How near ART and assembly come to what this machine can do, on one thread.

usage: python -m bench.limits
"""

import timeit

import numba
import numpy as np

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.benchmark.workloads import workload
from gnss_tomo_gpu.compute.cpu.solvers.art import SWEEPS_TO_REPAY_PACKING
from gnss_tomo_gpu.compute.cpu.solvers.sweepers import SWEEPS_TO_LOOK_AHEAD
from gnss_tomo_gpu.compute.runtime.threads import limited_threads


@numba.njit(fastmath=True)
def stream(values, times):
    total = 0.0
    for _ in range(times):
        for index in range(len(values)):
            total += values[index]
    return total


def best(function, rounds):
    function()
    return min(timeit.repeat(function, number=1, repeat=rounds))


def report(name, sweeps, rounds):
    case = workload(name)
    rays, planes = case.matrix.shape[0], len(case.mesh.heights)
    rows = gt.prepare_matrix(case.matrix, backend="cpu").checked.rows.packed.windows
    same_bytes = np.ones((rows.values.nbytes + rows.offsets.nbytes) // 8)

    def solving(count):
        return best(lambda: gt.art(case.matrix, case.delays, sweeps=count, backend="cpu"), rounds)

    most_unpacked, enough = SWEEPS_TO_REPAY_PACKING - 1, SWEEPS_TO_LOOK_AHEAD
    one, few, packed, many = map(solving, (1, most_unpacked, enough, enough + sweeps))
    reading = best(lambda: stream(same_bytes, sweeps), rounds)
    row_ns, reading_ns = (1e9 * seconds / rays / sweeps for seconds in (many - packed, reading))
    print(f"{name}: ART {row_ns:.0f} ns a row; reading its {same_bytes.nbytes / rays:.0f} bytes {reading_ns:.0f} ns")
    csr_ns, packing_ns = 1e9 * (few - one) / rays / (most_unpacked - 1), 1e9 * packed / rays - enough * row_ns
    print(
        f"{name}: on the CSR as it stands {csr_ns:.0f} ns a row; checking, ordering and packing it {packing_ns:.0f} ns"
    )

    assembly = best(lambda: gt.design_matrix(case.origins, case.directions, case.mesh, backend="cpu"), rounds)
    writing = best(lambda: (case.matrix.data.copy(), case.matrix.indices.copy()), rounds)
    assembly_ns, writing_ns = (1e9 * seconds / rays / planes for seconds in (assembly, writing))
    print(f"{name}: assembly {assembly_ns:.0f} ns a ray and plane; copying its output {writing_ns:.0f} ns")


if __name__ == "__main__":
    with limited_threads(1):
        report("city", 100, 40)
        report("national", 60, 3)
