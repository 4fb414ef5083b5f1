"""Time ours and a baseline in one run, and print one table of ratios."""

import time

import pytest

ROWS = []


@pytest.fixture
def race(benchmark):
    """``race(what, against, target, ours, baseline)``. The two take turns, and each keeps its best time."""

    def run(what, against, target, ours, baseline, rounds=7):
        baseline_seconds = []

        def time_baseline():
            start = time.perf_counter()
            baseline()
            baseline_seconds.append(time.perf_counter() - start)

        benchmark.pedantic(ours, setup=time_baseline, rounds=rounds)
        ROWS.append((what, against, benchmark.stats["min"], min(baseline_seconds), target))

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_terminal_summary(terminalreporter, config):
    config._benchmarksession.display = lambda _: None  # one table is enough; --benchmark-json still has every round
    terminalreporter.write_line("\n| what | against | ours | baseline | ratio | goal |\n|---|---|---|---|---|---|")
    for what, against, ours, baseline, target in ROWS:
        goal = "" if target is None else f"{target:g}×" + ("" if baseline / ours >= target else ", missed")
        times = " | ".join(f"{1e3 * seconds:,.1f} ms" for seconds in (ours, baseline))
        terminalreporter.write_line(f"| {what} | {against} | {times} | {baseline / ours:.1f}× | {goal} |")
