"""No two models are ranked on a gap that Monte Carlo error could have made."""

from dataclasses import replace

import numpy as np
import pytest

from popfit.estimate.compare import compare
from popfit.estimate.fit import fit


@pytest.fixture(scope="module")
def ranked(experiment, make_model):
    """The comparison of three fits with the same k, given (loglik, error) for each."""
    models = [make_model({"y": "a"}, {"a": 2}, name) for name in "abc"]
    fits = [fit(experiment(model, ["y"], np.arange(1, 13)), starts=1) for model in models]
    return lambda *scores: compare(
        replace(own, loglik=loglik, loglik_error=error)
        for own, (loglik, error) in zip(fits, scores, strict=True)
    )


def test_models_within_the_error_are_tied_and_share_their_weight(ranked):
    found = ranked((-103, 2.0), (-100, 1.5), (-120, None))
    b, a, c = found.rows
    assert (b.tied_with, a.tied_with, c.tied_with) == (("a",), ("b",), ())
    assert a.weight == b.weight == pytest.approx(0.5) and c.weight < 1e-6
    assert (a.delta_aicc, a.delta_aicc_error, a.least_gap) == pytest.approx((6, 2 * 2.5, 0))
    assert c.least_gap == pytest.approx(40 - 2 * 2 * 1.5)
    assert "b cannot be told apart from a" in repr(found)
    assert [row["loglik_error"] for row in found.to_json()] == [1.5, 2.0, None]


def test_a_gap_well_beyond_the_error_is_ranked_as_ever(ranked):
    exact = ranked((-103, None), (-100, None), (-100, None))
    simulated = ranked((-103, 0.2), (-100, None), (-100, None))
    support = np.array([1, 1, np.exp(-3)])
    for found in (exact, simulated):
        assert [row.weight for row in found.rows] == pytest.approx(support / support.sum())
        assert not any(row.tied_with for row in found.rows) and "told apart" not in repr(found)
