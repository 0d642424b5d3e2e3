import math
import os
import subprocess
import sys
import time

import pytest

import popfit
from popfit import processes
from popfit.errors import InputError, NoResultError
from popfit.model.library import bundled
from popfit.parallel import dismiss_processes, parallel_map, workers
from popfit.study.file.study import load_study


def whose(pause):
    time.sleep(pause)
    return os.getpid()


@pytest.fixture
def with_a_process(monkeypatch):
    """Two jobs, of which one is a process by now."""
    monkeypatch.setattr(processes, "LONG_SECONDS", 0)

    def elsewhere(pause):  # defined here, so that it travels by value
        time.sleep(pause)
        return os.getpid()

    with workers(2):
        assert any(len(set(parallel_map(elsewhere, [0.1, 0.1]))) == 2 for _ in range(1200))
        yield
    dismiss_processes()


@pytest.mark.parametrize("jobs", [1, 2])
def test_short_work_stays_in_this_process_and_comes_in_order(jobs):
    with workers(jobs):
        assert list(parallel_map(math.sqrt, [9, 4, 1, 16])) == [3, 2, 1, 4]
        assert set(parallel_map(whose, [0.01] * 4)) == {os.getpid()}
        with pytest.raises(ValueError, match=r"domain|nonnegative"):
            list(parallel_map(math.sqrt, [1, -1, 4]))


def test_a_process_gives_the_same_results_and_errors_and_its_death_is_reported(with_a_process):
    likelihood = load_study(bundled("data") / "lynx-hare.toml").candidates[0].likelihood
    shared, alone = (popfit.sample(likelihood, jobs=jobs) for jobs in (2, 1))
    assert (shared.fit.x == alone.fit.x).all() and (shared.draws == alone.draws).all()
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        list(parallel_map(math.sqrt, [-1, -1]))
    with pytest.raises(NoResultError, match="worker process died"):
        list(parallel_map(lambda parent: os.getpid() == parent or os._exit(1), [os.getpid()] * 2))
    assert list(parallel_map(abs, [-1, -2])) == [1, 2]


def test_processes_need_no_main_guard_under_spawn(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, os, time\n"
        "multiprocessing.set_start_method('spawn')\n"
        "from popfit.parallel import parallel_map, workers\n"
        "def whose(pause): return time.sleep(pause) or os.getpid()\n"
        "with workers(2): print(any(pid != os.getpid() for pid in parallel_map(whose, [0.1] * 2000)))\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True).strip() == "True"


def test_no_jobs_is_refused():
    with pytest.raises(InputError, match="1 or more"), workers(0):
        pass
