"""Timing, memory and the table of targets, for every benchmark."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
BARBOUR = SHARED / "InsectAbundanceSurvival.csv"
GAUSE = SHARED / "gause_1934_book_app_t03.csv"


def timed(function, repeats=1):
    """The median wall time of `function()` in seconds, and its last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


@contextmanager
def one_core():
    """Hold popfit and every library's threads to one core."""
    from threadpoolctl import threadpool_limits

    from popfit.parallel import workers

    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        if cores:
            os.sched_setaffinity(0, {min(cores)})
        with threadpool_limits(1), workers(1):
            yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # the peak of the resident memory of the command and its workers together


def command(*arguments, repeats=1, environment=None):
    """The cost of `popfit ARGUMENTS` in a fresh process: the median time and the largest memory."""
    import psutil

    peaks = [0]

    def run():
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
            words = [sys.executable, "-m", "popfit", *map(str, arguments)]
            process = psutil.Popen(
                words, cwd=folder, stdout=log, stderr=log, env=os.environ | (environment or {})
            )
            while True:
                try:
                    code = process.wait(0.1)
                    break
                except psutil.TimeoutExpired:
                    peaks.append(_resident(process))
            log.seek(0)
            if code:
                raise RuntimeError(f"{' '.join(words)} failed:\n{log.read()}")

    return Cost(timed(run, repeats)[0], max(peaks) / 1e6)


def _resident(process):
    import psutil

    try:
        return sum(member.memory_info().rss for member in (process, *process.children(recursive=True)))
    except psutil.NoSuchProcess:  # it ended between two looks
        return 0


def row(work, measured, unit, *, at_least=None, under=None, note=""):
    """Print one measurement beside its target, if it has one."""
    if at_least is not None:
        target = f"{'met' if measured >= at_least else 'MISSED'}: at least {at_least:,g}"
    elif under is not None:
        target = f"{'met' if measured < under else 'MISSED'}: under {under:,g}"
    else:
        target = ""
    figure = f"{measured:,.0f}" if measured >= 100 else f"{measured:.3g}"
    print(f"{work:<62}{figure:>8} {unit:<6}{target:<24}{note}", flush=True)


def run_r(peer, folder, *arguments):
    """Runs cages.R in `folder`. From its lines that begin "result": the CPU seconds, and a row of results for each."""
    words = ["Rscript", "cages.R", *map(str, arguments)]
    ran = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
    if ran.returncode:
        raise RuntimeError(f"{peer} failed:\n{ran.stderr}")
    table = np.array(
        [line.split()[1:] for line in ran.stdout.splitlines() if line.startswith("result")], float
    )
    return table[:, 0], table[:, 1:]
