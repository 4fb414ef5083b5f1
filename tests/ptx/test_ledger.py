"""What a solve asks of the device. ``python -m bench.ledger`` prints the same for large ones."""

import warnings

import pytest

import gnss_tomo_gpu as gt
from tests.ptx.ledger import Counts, ledger, tape
from tests.run import zenith_files
from tests.scenarios import hong_kong_slants

COARSE = {"geoid": 0, "spacing_km": 40, "heights": (0, 2000, 5000, 9000), "backend": "cuda"}
SOLVES = {
    "zenith delays": lambda: gt.solve(zenith_files.delays(range(3)), backend="cuda", **zenith_files.COARSE),
    "a reach": lambda: gt.solve(zenith_files.delays(range(3)), time_reach="1h", backend="cuda", **zenith_files.COARSE),
    "full SWDs": lambda: gt.solve(hong_kong_slants(0, 1).query("satellite < 'C13'"), **COARSE),
    "idw": lambda: gt.solve(hong_kong_slants(0, 1)[::9], "idw", **COARSE),
}
BUDGETS = {
    "zenith delays": Counts(launches=220, library_calls=20, uploads=156, reads=41, kernels=60),
    "a reach": Counts(launches=270, library_calls=20, uploads=190, reads=46, kernels=61),
    "full SWDs": Counts(launches=465, library_calls=48, uploads=215, reads=52, kernels=130),
    "idw": Counts(launches=240, library_calls=20, uploads=98, reads=26, kernels=85),
}


def counts_of(solve):
    ledger.clear()
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        solve()
    return ledger.counts()


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_keeps_to_its_budget(name):
    _with_self_checks, counts, again = (counts_of(SOLVES[name]) for _ in range(3))
    assert counts == again
    assert all(0 < count <= most for count, most in zip(counts, BUDGETS[name], strict=True)), counts


def test_each_kind_of_call_is_counted(device):
    def calls():
        ones = device.xp.asarray([[1.0, 1.0], [1.0, 1.0]])
        return (ones @ (ones + ones + ones)).get()

    assert counts_of(calls) == Counts(launches=2, library_calls=1, uploads=1, reads=1, kernels=1)


def test_a_free_device_does_nothing_and_the_host_sees_the_same():
    solve, results = SOLVES["full SWDs"], []
    solve()
    with tape.recording():
        expected = solve()
    ledger.clear()
    tape.seconds_of(lambda: results.append(solve()))
    assert not any(ledger.counts())
    assert results[0]["wet_refractivity"].equals(expected["wet_refractivity"])
