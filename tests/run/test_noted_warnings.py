import warnings
from concurrent.futures import ThreadPoolExecutor

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.run.noted_warnings import noting_warnings


def test_runs_in_two_threads_keep_their_own_warnings_and_leave_the_filters_as_they_were():
    with warnings.catch_warnings(record=True, action="always") as shown, ThreadPoolExecutor(1) as other:
        before = warnings.filters[:], warnings.showwarning
        earlier, later = noting_warnings(), noting_warnings()
        first = earlier.__enter__()
        second = other.submit(later.__enter__).result()
        warnings.warn("of the first", gt.DataWarning, stacklevel=1)
        earlier.__exit__(None, None, None)
        other.submit(warnings.warn, "of the second", gt.DataWarning).result()
        other.submit(later.__exit__, None, None, None).result()
        assert (warnings.filters, warnings.showwarning) == before
    assert (first.texts, second.texts) == (["of the first"], ["of the second"])
    assert [str(warning.message) for warning in shown] == ["of the first", "of the second"]
