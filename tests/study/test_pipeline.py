"""What a stage is given, and when it is left out."""

import subprocess
import sys

import pytest

from popfit.errors import NoResultError
from popfit.study.ledger import Ledger
from popfit.study.runner import run_stages
from popfit.study.stage import (
    Candidate,
    Output,
    RunOptions,
    by_model,
    each_model,
    in_order,
    optional,
    required,
    whole_study,
)


def shout(run, candidate):
    if candidate.name == "mute":
        raise NoResultError("No voice.")
    return Output(product=candidate.name.upper())


def count(run):
    return Output(product=0)


SHOUT = each_model("shout", "Shouting", shout, when=lambda asked: asked.mcmc)
COUNT = whole_study("count", "Counting", count)


def calls(folder, kind, *needs, wanted=True):
    """The arguments that a stage with these needs is called with, in turn."""
    seen = []

    def listen(run, *given):
        seen.append(tuple(each.name if isinstance(each, Candidate) else each for each in given))

    stages = in_order(SHOUT, COUNT, kind("listen", "Listening", listen, *needs))
    candidates = [Candidate(name, None, best=object()) for name in ("mute", "loud")]
    ledger = Ledger(folder, ["mute", "loud"], simulated=False)
    run_stages(stages, candidates, RunOptions(mcmc=wanted), folder, ledger)
    assert [(failure.stage, failure.model) for failure in ledger.failures] == (
        [("shout", "mute")] if wanted else []
    )
    return seen


@pytest.mark.parametrize(
    ("kind", "needs", "wanted", "expected"),
    [
        (each_model, [required(SHOUT), required(COUNT)], True, [("loud", "LOUD", 0)]),
        (each_model, [required(SHOUT)], False, []),
        (each_model, [optional(SHOUT)], True, [("mute", None), ("loud", "LOUD")]),
        (each_model, [optional(SHOUT)], False, [("mute", None), ("loud", None)]),
        (whole_study, [by_model(SHOUT)], True, [({"loud": "LOUD"},)]),
        (whole_study, [by_model(SHOUT)], False, []),
    ],
)
def test_a_stage_runs_only_where_its_required_needs_are_met(tmp_path, kind, needs, wanted, expected):
    assert calls(tmp_path, kind, *needs, wanted=wanted) == expected


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([each_model("early", "", shout, required(SHOUT)), SHOUT], "early needs shout, which does not run"),
        ([each_model("alone", "", shout, optional(SHOUT))], "alone needs shout, which does not run"),
        ([SHOUT, whole_study("all", "", count, required(SHOUT))], "all must take shout by_model"),
        ([COUNT, whole_study("all", "", count, by_model(COUNT))], "all cannot take count by_model"),
    ],
)
def test_a_need_that_could_never_be_met_is_refused_when_the_list_is_made(stages, message):
    with pytest.raises(ValueError, match=message):
        in_order(*stages)


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("popfit.study.run, popfit.report.render", {"emcee", "xarray", "arviz"}),
        ("popfit.results.saved", {"scipy", "sympy", "pandas"}),
    ],
)
def test_heavy_libraries_wait_until_a_stage_uses_them(modules, heavy):
    script = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert not heavy & set(loaded.split())
