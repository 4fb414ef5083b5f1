"""How near ART and assembly come to what this machine can do, on one thread.

usage: python -m bench.limits
"""

import timeit

import numba
import numpy as np

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.benchmark.workloads import workload
from gnss_tomo_gpu.compute.cpu.packing import pack_rows
from gnss_tomo_gpu.compute.sparse import canonical_csr
from gnss_tomo_gpu.compute.threads import limited_threads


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
    rows = pack_rows(canonical_csr("A", case.matrix), case.order, np.ones(case.mesh.size), 0.2, 1, several_sides=False)
    same_bytes = np.ones((rows.values.nbytes + rows.offsets.nbytes) // 8)
    one, many = (
        best(lambda n=n: gt.art(case.matrix, case.delays, sweeps=n, backend="cpu"), rounds) for n in (1, 1 + sweeps)
    )
    reading = best(lambda: stream(same_bytes, sweeps), rounds)
    row_ns, reading_ns = (1e9 * seconds / rays / sweeps for seconds in (many - one, reading))
    print(f"{name}: ART {row_ns:.0f} ns a row; reading its {same_bytes.nbytes / rays:.0f} bytes {reading_ns:.0f} ns")
    print(f"{name}: a call of one sweep {1e3 * one:.1f} ms")

    assembly = best(lambda: gt.design_matrix(case.origins, case.directions, case.mesh, backend="cpu"), rounds)
    writing = best(lambda: (case.matrix.data.copy(), case.matrix.indices.copy()), rounds)
    assembly_ns, writing_ns = (1e9 * seconds / rays / planes for seconds in (assembly, writing))
    print(f"{name}: assembly {assembly_ns:.0f} ns a ray and plane; copying its output {writing_ns:.0f} ns")


if __name__ == "__main__":
    with limited_threads(1):
        report("city", 100, 40)
        report("national", 10, 3)
