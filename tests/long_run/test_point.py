"""A parameter that ran to zero or to infinity has that value when the long run is judged."""

import json

import numpy as np
import pandas as pd
import pytest

import popfit
from popfit.cli.main import run_command
from popfit.long_run import fates
from popfit.long_run.fates import culture_fates
from popfit.long_run.point import judged_point, judged_values, limits_of, possible_zeros
from popfit.records import UNLIMITED

TIME = np.arange(14.0)
WOBBLE = 1 + 0.02 * (-1) ** np.arange(14)
# The wasps fall ever faster, which no gain from the aphids can explain.
FALLING = {
    "N": 6 * np.exp(0.4 * TIME - 1.5 * (1 - np.exp(-0.2 * TIME))) * WOBBLE,
    "P": 30 * np.exp(-0.2 * TIME - 0.002 * TIME**2) / WOBBLE,
}


def model_text(equations, **values):
    lines = [f'{state} = "{rate}"' for state, rate in equations.items()]
    return "\n".join(["[equations]", *lines, "[parameters]", *(f"{k} = {v}" for k, v in values.items())])


def fitted(columns, equations, **values):
    data = popfit.read_data(pd.DataFrame({"t": TIME, **columns}), time="t", columns={s: s for s in columns})
    model = popfit.Model.from_text(model_text(equations, **values), "mine")
    return popfit.fit(popfit.Likelihood(model, data, noise="lognormal"), starts=6, jobs=1)


def fate_of(fit):
    return culture_fates(fit, {"": popfit.equilibria(fit.likelihood.model, judged_values(fit)[""])})[0]


def test_every_analysis_of_a_run_takes_a_vanished_gain_as_zero(tmp_path, capsys):
    model = model_text({"N": "N*(r - a*P)", "P": "P*(e*N - m)"}, r=0.5, a=0.01, e=0.01, m=0.3)
    (tmp_path / "mine.toml").write_text(model)
    (tmp_path / "study.toml").write_text('models = ["mine.toml"]\nnoise = "lognormal"\nstarts = 6\n[data]')
    table = pd.DataFrame({"t": TIME, **FALLING})
    results = popfit.run_study(tmp_path / "study.toml", tmp_path / "out", data=table, mcmc=False, jobs=1)
    record = results.models["mine"]
    [fate] = record["fates"]
    assert record["limits"] == {"e": 0}
    assert (fate["outcome"], fate["lost"], fate["growing"]) == ("unbounded", ["P"], ["N"])
    assert [point["state"] for point in record["equilibria"]] == [{"N": 0, "P": 0}]
    assert [each["type"] for each in record["attractors"]] == ["unbounded"]
    assert (
        record["persistence"][0]["verdict"] == "not permanent" and "e" not in record["tipping"][0]["varied"]
    )
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "where e ran to zero, P only declines" in page and "lasting fluctuations" not in page
    assert run_command(["equilibria", "mine", "--fit", str(tmp_path / "out"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["parameters"]["e"] == 0 and "e taken as zero" in printed["origin"]


@pytest.mark.parametrize(
    ("gain", "value", "limit"),
    [("e*N", "{ value = 0.01, bounds = [1e-13, 1] }", 0), ("N/(e + N)", 100, UNLIMITED)],
)
def test_a_gain_can_also_vanish_at_a_token_bound_or_through_a_denominator(gain, value, limit):
    fit = fitted(FALLING, {"N": "N*(r - a*P)", "P": f"P*({gain} - m)"}, r=0.5, a=0.01, e=value, m=0.3)
    assert limits_of(fit) == {"e": limit} and fate_of(fit).lost == ("P",)


@pytest.mark.parametrize("value", ["{ value = 0.01, bounds = [1e-4, 1] }", "{ value = 1e-19, fixed = true }"])
def test_a_bound_that_the_data_feel_and_a_fixed_value_are_kept(value):
    fit = fitted(FALLING, {"N": "N*(r - a*P)", "P": "P*(e*N - m)"}, r=0.5, a=0.01, e=value, m=0.3)
    assert (judged_point(fit) == fit.x).all()


def test_a_tiny_rate_that_the_counts_show_is_kept():
    counts = 1e18 / (1 + 49 * np.exp(-0.8 * TIME)) * WOBBLE
    fit = fitted({"N": counts}, {"N": "N*(r - a*N)"}, r=1, a=1e-18)
    assert fate_of(fit).state["N"] == pytest.approx(1e18, rel=0.02)


def test_a_rate_on_which_no_count_bears_did_not_run_to_zero():
    fit = fitted({"N": 5 * np.exp(0.3 * TIME) * WOBBLE}, {"N": "r*N", "Q": "-q*Q"}, r=1, q=1e-19)
    assert not limits_of(fit)


def test_a_rate_of_ordinary_size_on_a_plateau_did_not_run_to_zero():
    """Any decay from none to 1 leaves the share at 1, and so fits as zero does."""
    table = pd.DataFrame({"t": TIME[1:], "f": WOBBLE[:-1]})
    text = model_text({"A": "-q*A", "B": "-B"}, q=1) + '\n[observe]\nf = "A/(A + B)"'
    data = popfit.read_data(table, time="t", columns={"f": "f"})
    likelihood = popfit.Likelihood(popfit.Model.from_text(text, "mine"), data, initial={"A": 1e12, "B": 1})
    fit = popfit.fit(likelihood, starts=1, jobs=1)
    assert fit.values()["q"] > 0.01 and not limits_of(fit)


@pytest.mark.parametrize(("supply", "unless_zero"), [(0.02, ("s",)), (1.0, ())])
def test_the_fate_at_zero_is_tried_when_zero_is_inside_the_interval(supply, unless_zero):
    counts = (supply / 0.2 + 80 * np.exp(-0.2 * TIME)) * WOBBLE
    fit = fitted({"N": counts}, {"N": "s - m*N"}, s=1, m=0.1)
    without = fitted({"N": counts}, {"N": "-m*N"}, m=0.1)
    assert not limits_of(fit) and (fit.loglik - without.loglik < 1.92) == bool(unless_zero)
    fate = fate_of(fit)
    assert (fate.persisting, fate.unless_zero) == (("N",), unless_zero)
    assert fate.survivors_disputed == bool(unless_zero)


def test_a_rate_whose_zero_keeps_the_same_species_disputes_nothing():
    counts = 200 / (1 + 39 * np.exp(-TIME)) * WOBBLE - 0.4
    fit = fitted({"N": counts}, {"N": "s + r*N*(1 - N/K)"}, s=1, r=1, K=100)
    assert list(possible_zeros(fit)) == ["s"] and not fate_of(fit).disputed


def test_a_lifespan_that_ran_to_infinity_kills_nobody():
    fit = fitted({"N": 50 * np.exp(0.01 * TIME) * WOBBLE}, {"N": "-N/span"}, span=10)
    assert limits_of(fit) == {"span": UNLIMITED} and fate_of(fit).persisting == ("N",)


def test_a_rate_and_a_capacity_can_only_vanish_together():
    """N' = -c N^2 is the logistic equation with r and K at zero, and c = r/K."""
    counts = np.exp(-0.002 * TIME**2) / (1 / 300 + 0.002 * TIME) * WOBBLE
    fit = fitted({"N": counts}, {"N": "r*N*(1 - N/K)"}, r=1, K=100)
    limits, values = limits_of(fit), fit.values()
    assert limits["r"] / limits["K"] == pytest.approx(values["r"] / values["K"])
    assert fate_of(fit).lost == ("N",)
    assert [point.state for point in popfit.equilibria(fit.likelihood.model, limits)] == [{"N": 0}]


def test_a_half_saturation_constant_that_ran_to_zero_still_stops_uptake():
    cells = 0.01 * np.exp(0.4 * TIME + 0.001 * TIME**2)
    growth = "mu*S*X/(Ks + S)"
    fit = fitted(
        {"S": (10 - cells) * WOBBLE, "X": cells * WOBBLE}, {"S": f"-{growth}", "X": growth}, mu=1, Ks=1
    )
    assert fit.values()["Ks"] < 1e-3 and not limits_of(fit) and not possible_zeros(fit)


def test_an_unlimited_capacity_drops_out_of_the_equations():
    equations = {"N": "r*N*(K - N)/K - N*P", "P": "P*(N - 2)"}
    model = popfit.Model.from_text(model_text(equations, r=3, K=10), "mine")
    found = popfit.equilibria(model, {"K": UNLIMITED})
    assert [(point.state, point.stability) for point in found] == [
        ({"N": 0, "P": 0}, "unstable"),
        ({"N": 2, "P": 3}, "non-hyperbolic"),
    ]


def test_a_fate_that_a_second_solve_does_not_confirm_is_undetermined(monkeypatch):
    counts = 200 / (1 + 39 * np.exp(-TIME)) * WOBBLE
    fit = fitted({"N": counts}, {"N": "r*N*(1 - N/K)"}, r=1, K=100)
    assert fate_of(fit).persisting == ("N",)
    follow = fates.fate

    def loses_n_the_second_time(model, start, values, **options):
        return follow(model, start * ("accuracy" not in options), values, **options)

    monkeypatch.setattr(fates, "fate", loses_n_the_second_time)
    found = fate_of(fit)
    assert (found.outcome, found.persisting, found.state) == ("undetermined", (), None)
    assert "solver's error" in found.reason
