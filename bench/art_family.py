"""ART against a plain C loop on a family of meshes, on one thread. Results are compared before anything is timed.

usage: python -m bench.art_family [SEED]
"""

import sys
import time

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import gmean

import gnss_tomo_gpu as gt
from bench import baselines
from bench.family import FAMILY, problem
from gnss_tomo_gpu.compute.threads import limited_threads

CALLS = {"2 sweeps": (2, False), "20": (20, False), "100": (100, False), "prepared, 2": (2, True)}
SECONDS_A_RACE = 3.0
FEWEST_ROUNDS = 2


def ratio(case, sweeps, prepared):
    """The C loop's best time over ours. The two take turns."""
    matrix = gt.prepare_matrix(case.matrix, backend="cpu") if prepared else case.matrix
    gt.art(matrix, case.delays, sweeps=min(sweeps, 20), backend="cpu")  # loads the kernels
    rounds, first = [], time.perf_counter()
    while len(rounds) < FEWEST_ROUNDS or time.perf_counter() - first < SECONDS_A_RACE:
        start = time.perf_counter()
        ours = gt.art(matrix, case.delays, sweeps=sweeps, backend="cpu")
        middle = time.perf_counter()
        baseline = baselines.c_art(case.matrix, case.delays, case.order, sweeps)
        end = time.perf_counter()
        if not rounds:
            assert_allclose(ours.x, baseline.x, atol=1e-10 * abs(baseline.x).max())
            assert_allclose(ours.residual_norm, baseline.residual_norm, rtol=1e-9)
        rounds.append((middle - start, end - middle))
    ours_s, baseline_s = np.min(rounds, axis=0)
    return baseline_s / ours_s


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main(seed=0):
    print_row("simulated mesh", "unknowns", "entries a row", *CALLS)
    print("|---" * (3 + len(CALLS)) + "|")
    ratios = []
    for member in FAMILY:
        case = problem(member, int(seed))
        rows, columns = case.matrix.shape
        ratios.append([ratio(case, *call) for call in CALLS.values()])
        print_row(str(member), f"{columns:,}", f"{case.matrix.nnz / rows:.0f}", *(f"{r:.2f}×" for r in ratios[-1]))
    print_row("**geometric mean**", "", "", *(f"**{mean:.2f}×**" for mean in gmean(ratios)))


if __name__ == "__main__":
    with limited_threads(1):
        main(*sys.argv[1:])
