import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, thread_count
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.run.results.noted_warnings import noting_warnings


def test_runs_in_two_threads_keep_their_own_warnings_and_leave_the_filters_as_they_were():
    with warnings.catch_warnings(record=True, action="always") as shown, ThreadPoolExecutor(1) as other:
        before = warnings.filters[:], warnings.showwarning
        earlier, later = noting_warnings(), noting_warnings()
        first = earlier.__enter__()
        second = other.submit(later.__enter__).result()
        warn("of the first")
        earlier.__exit__(None, None, None)
        other.submit(warn, "of the second").result()
        other.submit(later.__exit__, None, None, None).result()
        assert (warnings.filters, warnings.showwarning) == before
    assert (first.texts, second.texts) == (["of the first"], ["of the second"])
    assert [str(warning.message) for warning in shown] == ["of the first", "of the second"]


def test_one_threads_silence_does_not_hide_anothers_warnings():
    with withheld() as held, ThreadPoolExecutor(1) as other, pytest.warns(gt.DataWarning, match="the other's"):
        warn("its own")
        other.submit(warn, "the other's").result()
    assert list(map(str, held)) == ["its own"]


def test_a_block_hears_the_threads_that_work_for_it():
    together = threading.Barrier(min(thread_count(), 2))
    with withheld() as held:
        parallel_map(lambda text: (together.wait(10), warn(text)), ["one", "two"])
    assert sorted(map(str, held)) == ["one", "two"]


def test_a_warning_is_noted_whatever_the_filters_do_unless_it_is_withheld():
    with noting_warnings() as noted, warnings.catch_warnings(action="ignore"):
        warn("hidden")
        with withheld() as held, pytest.warns(gt.BackendWarning):
            warn("withheld")
            warn("of another kind", gt.BackendWarning)
    assert (noted.texts, list(map(str, held))) == (["hidden"], ["withheld"])


def test_a_warning_is_printed_once_and_a_filter_on_the_package_silences_it(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import warnings\n"
        "from gnss_tomo_gpu.notices import warn\n"
        "warn('the first')\n"
        "warnings.filterwarnings('ignore', module='gnss_tomo_gpu')\n"
        "warn('the second')\n"
    )
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stderr
    assert (printed.count("the first"), printed.count("the second")) == (1, 0)
