"""These run under ArviZ 0.23 or 1.x, whichever is installed."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popfit.data.reader import read_data
from popfit.estimate.posterior import predictive as predictive_module
from popfit.estimate.posterior.loo import comparison_rows, leave_one_out, obstacle
from popfit.estimate.posterior.predictive import predictive
from popfit.estimate.posterior.sample import sample
from popfit.likelihood.likelihood import Likelihood
from popfit.model.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def test_the_saved_file_opens_in_arviz_and_tells_the_same_story(line, tmp_path):
    import arviz

    line.save(tmp_path / "posterior.nc")
    opened, data = arviz.from_netcdf(tmp_path / "posterior.nc"), line.likelihood.data
    assert opened.posterior["r"].dims == ("chain", "draw")
    assert np.array_equal(opened.posterior["r"], line.to_arviz().posterior["r"])
    assert float(opened.posterior["r"].mean()) == pytest.approx(line.parameters["r"].mean)
    assert float(arviz.ess(opened)["r"]) >= 0.98 * line.parameters["r"].ess_bulk
    assert float(arviz.rhat(opened)["r"]) <= line.parameters["r"].r_hat + 1e-6
    assert np.array_equal(opened.observed_data["y"], data.value)
    assert np.array_equal(opened.constant_data["time"], data.time)
    assert opened.posterior.attrs["simulated_data"] == "true"
    for group in (opened.log_likelihood, opened.posterior_predictive):
        assert dict(group["y"].sizes) == {"chain": 4, "draw": 2048, "observation": 10}
    logs = line.chains * data.time
    exact = stats.lognorm(0.1, scale=np.exp(logs)).logpdf(data.value)
    assert np.abs(opened.log_likelihood["y"] - exact).max() < 0.02
    errors = (np.log(opened.posterior_predictive["y"].values) - logs).ravel() / 0.1
    assert stats.kstest(errors, "norm").statistic < 0.01


def test_psis_loo_is_the_exact_leave_one_out_density(line):
    time, value = line.likelihood.data.time, line.likelihood.data.value
    logs = np.log(value)
    precision = (time @ time - time**2) / 0.1**2 + 0.01**-2
    slope = ((time @ logs - time * logs) / 0.1**2 + 0.49 / 0.01**2) / precision
    exact = stats.lognorm(np.sqrt(0.1**2 + time**2 / precision), scale=np.exp(slope * time)).logpdf(value)
    loo = leave_one_out(line, predictive(line))
    assert loo.pointwise == pytest.approx(exact, abs=0.025)
    assert 0.1 < loo.effective_parameters < 1
    assert not loo.unreliable.any()


def test_an_outlier_that_sways_the_posterior_has_a_high_pareto_k(line):
    data = line.likelihood.data
    values = data.value * np.where(data.time == 10, math.exp(1.5), 1)
    posterior = sample(line.likelihood.with_data(data.with_values(values)))
    assert leave_one_out(posterior, predictive(posterior)).unreliable[-1]


def decay(first, second, **settings):
    """Counts of two species and of one that is absent, under names that sort in a different order for each model."""
    counts = pd.DataFrame(
        {"t": [1, 2, 3, 4], "a": [60, 41, 20, 15], "b": [80, 70, 52, 47], "c": 0, "jar": "1/2"}
    )
    model = Model.from_text(
        f'[equations]\n{first} = "-draw*{first}"\n{second} = "-k*{second}"\nZ = "-Z"\n[parameters]\ndraw = 0.5\nk = 0.2'
    )
    data = read_data(counts, time="t", t0=0, columns={first: "a", second: "b", "Z": "c"}, treatment="jar")
    return sample(
        Likelihood(model, data, noise="poisson", initial={first: 100, second: 100, "Z": 0}, **settings)
    )


@pytest.mark.slow
def test_the_same_model_under_other_names_ties_observation_by_observation(tmp_path):
    import arviz

    one, other = decay("A", "B"), decay("B", "A", parameters={"k": {"by": "treatment"}})
    scored = {"one": leave_one_out(one, predictive(one)), "other": leave_one_out(other, predictive(other))}
    rows = comparison_rows(scored)
    assert max(row.delta_elpd_loo_se for row in rows.values()) < 0.1 < rows["one"].elpd_loo_se
    assert np.isnan(scored["one"].pareto_k).sum() == 4  # the absent species
    other.save(tmp_path / "awkward.nc")
    assert set(arviz.from_netcdf(tmp_path / "awkward.nc").posterior.data_vars) == {"draw_", "k[1_2]"}


def test_no_score_is_given_where_it_would_mislead(line, monkeypatch):
    assert "did not converge" in obstacle(sample(line.fit, budget=1), predictive(line))
    monkeypatch.setattr(predictive_module, "MOST_VALUES", 1000)
    scores = predictive(line)
    assert scores.log_likelihood.shape == (4, 25, 10)
    assert "too many observations" in obstacle(line, scores)


def test_arviz_scores_a_file_whose_pointwise_groups_hold_only_some_draws(line, tmp_path, monkeypatch):
    import arviz

    whole = leave_one_out(line, predictive(line)).pointwise.sum()
    monkeypatch.setattr(predictive_module, "USUAL_VALUES", 1)
    line.save(tmp_path / "thinned.nc")
    opened = arviz.from_netcdf(tmp_path / "thinned.nc")
    assert opened.log_likelihood.sizes["draw"] == 250
    found = arviz.loo(opened)
    assert getattr(found, "elpd", getattr(found, "elpd_loo", None)) == pytest.approx(whole, abs=0.15)
