"""ART against a plain C loop on a family of meshes, on one thread. Results are compared before anything is timed.

usage: python -m bench.art_family [SEED...]

Each range is over the seeds, which draw other networks. The national mesh takes only the first.
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import gmean

import gnss_tomo_gpu as gt
from bench import baselines
from bench.family import FAMILY, problem
from gnss_tomo_gpu.compute.runtime.threads import limited_threads


class Call(NamedTuple):
    sweeps: int
    order: str = "pnd"
    is_prepared: bool = False


CALLS = {
    "2 sweeps": Call(2),
    "2, natural order": Call(2, "natural"),
    "20": Call(20),
    "100": Call(100),
    "100, natural": Call(100, "natural"),
    "prepared, 2": Call(2, is_prepared=True),
}
SECONDS_A_RACE = 1.0
FEWEST_ROUNDS = 2
MOST_RAYS_TO_REDRAW = 10**5


def ratio(case, call):
    """The C loop's best time over ours. The two take turns."""
    matrix = gt.prepare_matrix(case.matrix, backend="cpu") if call.is_prepared else case.matrix
    rows = case.order if call.order == "pnd" else np.arange(len(case.order))
    gt.art(matrix, case.delays, sweeps=min(call.sweeps, 32), backend="cpu")  # loads the kernels
    rounds, first = [], time.perf_counter()
    while len(rounds) < FEWEST_ROUNDS or time.perf_counter() - first < SECONDS_A_RACE:
        start = time.perf_counter()
        ours = gt.art(matrix, case.delays, sweeps=call.sweeps, order=call.order, backend="cpu")
        middle = time.perf_counter()
        baseline = baselines.c_art(case.matrix, case.delays, rows, call.sweeps)
        end = time.perf_counter()
        if not rounds:
            assert_allclose(ours.x, baseline.x, atol=1e-10 * abs(baseline.x).max())
            assert_allclose(ours.residual_norm, baseline.residual_norm, rtol=1e-9)
        rounds.append((middle - start, end - middle))
    ours_s, baseline_s = np.min(rounds, axis=0)
    return baseline_s / ours_s


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def span(ratios):
    return "–".join(dict.fromkeys(f"{ratio:.1f}" for ratio in (min(ratios), max(ratios))))


def main(seeds):
    print_row("simulated mesh", "unknowns", "entries a row", *CALLS)
    print("|---" * (3 + len(CALLS)) + "|")
    means = {}
    for member in FAMILY:
        cases = [problem(member, seed) for seed in (seeds if member.network.rays < MOST_RAYS_TO_REDRAW else seeds[:1])]
        ratios = np.array([[ratio(case, call) for call in CALLS.values()] for case in cases])
        (rows, columns), means[member] = cases[0].matrix.shape, gmean(ratios)
        print_row(str(member), f"{columns:,}", f"{cases[0].matrix.nnz / rows:.0f}", *map(span, ratios.T))
    in_a_city = [mean for member, mean in means.items() if 1500 <= member.network.rays <= 6000]
    for name, chosen in {"geometric mean": list(means.values()), "that of 1,500 to 6,000 rays": in_a_city}.items():
        print_row(f"**{name}**", "", "", *(f"**{mean:.2f}**" for mean in gmean(chosen)))


if __name__ == "__main__":
    with limited_threads(1):
        main([int(seed) for seed in sys.argv[1:]] or [0, 1, 2])
