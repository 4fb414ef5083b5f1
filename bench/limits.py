"""How near ART and assembly come to what this machine can do, on one thread.

usage: python -m bench.limits
"""

import timeit

import numba
import numpy as np

import gnss_tomo_gpu as gt
from bench.workloads import workload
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
    each = 1e9 / rays / sweeps
    print(
        f"{name}: ART {(many - one) * each:.0f} ns a row; reading its {same_bytes.nbytes / rays:.0f} bytes takes",
        end=" ",
    )
    print(
        f"{best(lambda: stream(same_bytes, sweeps), rounds) * each:.0f} ns; a call of one sweep takes {1e3 * one:.1f} ms"
    )

    assembly = best(lambda: gt.design_matrix(case.origins, case.directions, case.mesh, backend="cpu"), rounds)
    writing = best(lambda: (case.matrix.data.copy(), case.matrix.indices.copy()), rounds)
    print(
        f"{name}: assembly {1e9 * assembly / rays / planes:.0f} ns a ray and plane; copying its output takes", end=" "
    )
    print(f"{1e9 * writing / rays / planes:.0f} ns")


if __name__ == "__main__":
    with limited_threads(1):
        report("city", 100, 40)
        report("national", 10, 3)
