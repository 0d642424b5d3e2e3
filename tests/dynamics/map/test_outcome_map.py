"""Maps against closed forms."""

import numpy as np
import pytest

from popfit.dynamics.attractors.search import attractors
from popfit.dynamics.map.chart import outcome_map
from popfit.dynamics.outcomes.result import outcome_label
from popfit.errors import InputError
from popfit.model.model import Model
from popfit.parallel import workers

BUDWORM = Model.from_text('[equations]\nN = "r*N*(1 - N/q) - N^2/(1 + N^2)"\n[parameters]\nr = 0.5\nq = 10')


def labels(found):
    return np.array([outcome_label(each) for each in found.outcomes])[found.grid]


def test_every_cell_and_the_hopf_curve_of_a_predator_and_its_prey(predation):
    found = outcome_map(predation, vary={"K": (0.2, 8), "m": (0.2, 0.9)}, resolution=53)
    K, m = np.meshgrid(found.x_values, found.y_values)
    need = m / (1 - m)
    truth = np.select([need > K, 2 * need + 1 > K], ["x steady", "x + y steady"], "x + y fluctuating")
    wrong = labels(found) != truth
    assert set(labels(found)[wrong]) <= {"undetermined"} and wrong.mean() < 0.005
    (hopf,) = found.boundaries
    assert (hopf.type, hopf.changes_stability) == ("hopf", True) and len(hopf.x) > 53
    assert hopf.x == pytest.approx((1 + hopf.y) / (1 - hopf.y), rel=5e-4)
    assert (np.diff(hopf.x) > 0).all() or (np.diff(hopf.x) < 0).all()


def test_fold_curves_enclose_the_cells_with_two_stable_levels():
    found = outcome_map(BUDWORM, vary={"q": (2, 30), "r": (0.1, 0.8)}, resolution=40)
    q, r = np.meshgrid(found.x_values, found.y_values)

    def discriminant(q, r):
        """Of the cubic that positive equilibria solve, divided by its leading coefficient."""
        b, c, d = -q, 1 + q / r, -q
        terms = np.array([18 * b * c * d, -4 * b**3 * d, b**2 * c**2, -4 * c**3, -27 * d**2])
        return terms.sum(axis=0) / np.abs(terms).sum(axis=0)

    assert ((labels(found) == "N steady at 2 levels") == (discriminant(q, r) > 0)).all()
    assert {each.type for each in found.boundaries} == {"fold"}
    assert sum(len(each.x) for each in found.boundaries) > 60
    assert all(np.abs(discriminant(each.x, each.y)).max() < 1e-4 for each in found.boundaries)


def test_the_four_cases_of_competition_on_logarithmic_axes():
    found = outcome_map(
        "lv-competition", {"a11": 1, "a22": 1}, vary={"a12": (0.01, 50), "a21": (0.02, 9)}, resolution=20
    )
    a12, a21 = np.meshgrid(found.x_values, found.y_values)
    cases = np.array(["N1 + N2 steady", "N1 steady", "N2 steady", "N1 steady, or N2 steady"])
    assert found.x.log and (labels(found) == cases[2 * (a12 > 1) + (a21 > 1)]).all() and not found.boundaries


def test_a_hopf_curve_that_a_bisection_lands_on_exactly(predation):
    found = outcome_map(predation, vary={"K": (2, 4), "r": (1, 2)}, resolution=4)
    assert [(each.changes_stability, *np.round(each.x, 2)) for each in found.boundaries] == [
        (True, 3, 3, 3, 3)
    ]


def test_unbounded_growth_is_an_outcome_and_the_map_does_not_depend_on_the_cores():
    model = Model.from_text('[equations]\nN = "(b - d)*N"\n[parameters]\nb = 1\nd = 1')
    found = []
    for jobs in (1, 2):
        with workers(jobs):
            found.append(outcome_map(model, vary={"b": (0, 2), "d": (0, 1)}, resolution=60))
    b, d = np.meshgrid(found[0].x_values, found[0].y_values)
    assert (labels(found[0]) == np.where(b > d, "unbounded growth", "all extinct")).all()
    assert found[0].to_json() == found[1].to_json()


@pytest.mark.slow
def test_cells_agree_with_a_full_search_for_attractors():
    values = {"theta": 0.12, "alpha": 0.42, "beta": 0.88, "a1": 1.5, "a2": 1.1}
    found = outcome_map("igp-allee-scaled", values, vary={"d1": (0.2, 0.8), "d2": (0.4, 1.2)}, resolution=100)
    agreed = []
    for row, column in np.random.default_rng(1).integers(100, size=(60, 2)):
        cell = {"d1": found.x_values[column], "d2": found.y_values[row]}
        full = {
            (a.type != "equilibrium", a.species)
            for a in attractors("igp-allee-scaled", values | cell, starts=100)
        }
        agreed.append(
            full == {(e.type != "equilibrium", e.species) for e in found.outcomes[found.grid[row, column]]}
        )
    assert sum(agreed) >= 59


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"r": (0, 1)}}, "two parameters"),
        ({"vary": {"r": (0, 1), "q": (1, 2)}, "resolution": 10**6}, "resolution"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        outcome_map(BUDWORM, **options)


def test_a_map_says_when_starts_can_collapse():
    harvested = Model.from_text('[equations]\nN = "r*N*(1 - N) - H"\n[parameters]\nr = 1\nH = 0.1')
    (note,) = outcome_map(harvested, vary={"r": (1, 2), "H": (0, 0.05)}, resolution=4).notes
    assert "take N to zero" in note
    assert not outcome_map(BUDWORM, vary={"r": (0.1, 0.2), "q": (1, 2)}, resolution=4).notes
