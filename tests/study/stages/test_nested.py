from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from popfit.data.reader import read_data
from popfit.estimate.fit import fit
from popfit.likelihood.likelihood import Likelihood
from popfit.model.library import bundled
from popfit.model.model import Model
from popfit.study.file.study import load_study
from popfit.study.stage import Candidate, Run, RunOptions
from popfit.study.stages.fit import search_from_rival


def second_search(small, large, folder):
    candidates = {one.name: Candidate(one.name, one.likelihood, best=one) for one in (small, large)}
    run = Run(RunOptions(), candidates, folder)
    assert search_from_rival(run, candidates[small.name]) is None
    return search_from_rival(run, candidates[large.name])


def test_a_model_that_contains_its_rival_ends_no_worse_whatever_it_calls_the_species(tmp_path):
    t = np.arange(10.0)
    wobble = np.random.default_rng(1).normal(size=(2, 10))
    table = pd.DataFrame(
        {"t": t, "up": 5 * np.exp(0.3 * t) + wobble[0], "down": 80 * np.exp(-0.2 * t) + wobble[1]}
    )
    plain = Model.from_text('[equations]\nA = "r*A"\nB = "-m*B"\n[parameters]\nr = 1\nm = 1', "plain")
    fed = Model.from_text('[equations]\nY = "r*Y"\nX = "i - m*X"\n[parameters]\nr = 1\nm = 1\ni = 1', "fed")
    small = fit(Likelihood(plain, read_data(table, time="t", columns={"A": "up", "B": "down"})), starts=4)
    large = fit(Likelihood(fed, read_data(table, time="t", columns={"Y": "up", "X": "down"})), starts=4)
    assert second_search(small, large, tmp_path) is None
    stuck = replace(large, x=large.x * 0.1, loglik=large.likelihood(large.x * 0.1))
    output = second_search(small, stuck, tmp_path)
    assert output.fit.loglik >= small.loglik - 1e-3 and "curves of plain" in output.warnings[0]


@pytest.mark.slow
def test_fifty_noisy_cycles_do_not_rank_a_model_below_its_special_case(shared, tmp_path):
    study = load_study(bundled("data") / "blasius.toml", shared / "data/C1.csv")
    small, large = (candidate.likelihood for candidate in study.candidates)
    cycling = {
        "alpha": 0.922,
        "beta": 0.0383,
        "gamma": 1.096,
        "delta": 2.458,
        "prey_0": 0.382,
        "predator_0": 19.8,
    }
    small, flat = fit(small, starts=1, start=cycling), fit(large, starts=1)
    assert flat.loglik < small.loglik - 10
    assert second_search(small, flat, tmp_path).fit.loglik >= small.loglik - 1e-3
