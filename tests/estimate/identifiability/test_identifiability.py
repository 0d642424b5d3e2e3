import json

import numpy as np
import pytest

from popfit.data.reader import read_data
from popfit.errors import InputError
from popfit.estimate.fit import fit
from popfit.estimate.identifiability.scaling import scalings
from popfit.likelihood.likelihood import Likelihood
from popfit.model.library import library_names
from popfit.model.model import load_model

TIMES = np.arange(1, 16)


def symmetries(likelihood):
    basis, unused = scalings(likelihood, range(likelihood.moving))
    named = [{likelihood.names[column]: power for column, power in each.powers.items()} for each in basis]
    return named, [likelihood.names[column] for column in unused]


def cages(experiment, model, **settings):
    initial = {"N1": 20, "N2": 20, "P": 4}
    return experiment(model, list(initial), TIMES[:8], initial=initial, at={"sigma": 20}, **settings)


def test_kuang_wang_is_determined_up_to_a_common_factor(experiment):
    found = fit(cages(experiment, "kuang-wang", replicates=3), starts=4)
    (symmetry,) = found.identifiability.symmetries
    assert symmetry.text.startswith("a1p, b1, b2 and c can only be determined up to a common factor.")
    assert symmetry.combinations == ("b1/a1p", "b2/a1p", "c/a1p")
    assert found.k == 12 and len(found.x) == 13
    assert sum("a1p" in warning for warning in found.warnings) == 1
    assert json.loads(json.dumps(found.to_json()))["identifiability"]["symmetries"][0]["count"] == 1


def test_fixing_one_of_the_group_ends_the_symmetry(experiment):
    assert symmetries(cages(experiment, "kuang-wang", parameters={"c": {"fixed": True}})) == ([], [])
    assert symmetries(cages(experiment, "van-veen")) == ([], [])
    off = {"c": {"value": 0, "fixed": True}}
    assert symmetries(cages(experiment, "kuang-wang", parameters=off))[0] == [{"a1p": 1, "b1": 1, "b2": 1}]


@pytest.mark.parametrize("name", library_names()[::3])
def test_each_symmetry_found_leaves_the_predictions_unchanged(experiment, name):
    model = load_model(name)
    likelihood = experiment(model, model.states[:1], [1e-3, 2e-3])
    x = np.array([entry.value for entry in likelihood.free])
    basis, unused = symmetries(likelihood)
    assert len(basis) + len(unused) >= (0 if "scaled" in name else len(model.states) > 1)
    for powers in [*basis, *({name: 1} for name in unused)]:
        moved = x * [1.7 ** float(powers.get(name, 0)) for name in likelihood.names]
        np.testing.assert_allclose(likelihood.predict(moved), likelihood.predict(x), rtol=1e-6)


def test_unused_parameters_include_those_downstream_of_the_counts(experiment, make_model):
    model = make_model({"N": "r*N*(1 - N/K)", "D": "m*N"}, {"r": 0.8, "K": 400, "m": 0.1})
    found = fit(experiment(model, ["N"], TIMES, at={"sigma": 5}), starts=4)
    (symmetry,) = found.identifiability.symmetries
    assert (symmetry.kind, symmetry.parameters, found.k) == ("unused", ("m", "D_0"), 4)


def test_parameters_of_an_absent_species_are_unused(experiment):
    likelihood = experiment("lv-competition", ["N1"], TIMES, initial={"N2": 0})
    assert symmetries(likelihood) == ([], ["r2", "a12", "a21", "a22"])


def test_a_product_has_the_error_of_the_parameter_it_stands_for(experiment, make_model, logistic):
    plain = experiment(logistic, ["N"], TIMES, at={"sigma": 5})
    model = make_model({"N": "a*b*N*(1 - N/K)"}, {"a": 2, "b": 0.3, "K": 400, "spare": 1})
    reference, found = fit(plain, starts=4), fit(Likelihood(model, plain.data), starts=4)
    assert [each.parameters for each in found.identifiability.symmetries] == [("a", "b"), ("spare",)]
    for product in (found.identifiability.combinations["a*b"], found.derive("a*b")["a*b"]):
        assert product.value == pytest.approx(reference.parameters["r"].value, rel=1e-5)
        assert product.stderr == pytest.approx(reference.parameters["r"].stderr, rel=1e-4)
    assert found.aicc == pytest.approx(reference.aicc, abs=1e-5)
    assert found.derive({"ratio": "a/b"})["ratio"].status == "unidentifiable"


def test_the_scale_of_an_uncounted_state_is_free_until_something_sets_it(experiment):
    def found(**settings):
        return symmetries(experiment("lotka-volterra", ["prey"], TIMES, **settings))[0]

    assert found() == [{"beta": 1, "predator_0": -1}]
    assert found(initial={"predator": 4}) == []
    assert found(events=[{"time": 3, "add": {"predator": 2}}]) == []
    assert found(events=[{"time": 3, "multiply": {"predator": 0.5}}]) == found()
    assert found(events=[{"time": 30, "add": {"predator": 2}}]) == found()
    assert found(replicates=2, initial={"predator": "fit-each"}) == [
        {"beta": 1, "predator_0[cage 0]": -1, "predator_0[cage 1]": -1}
    ]


def test_the_warning_names_the_uncounted_state(experiment, make_model):
    model = make_model({"N": "q*R*N", "R": "-u*R*N"}, {"q": 0.08, "u": 0.002})
    found = fit(experiment(model, ["N"], TIMES, at={"sigma": 5}), starts=4)
    assert "sets the scale of R" in found.identifiability.symmetries[0].text
    assert found.identifiability.combinations["q*R_0"].status == "estimated"


def test_fitted_exponents(experiment, make_model):
    values = {"v": 1, "h": 3, "n": 2, "d": 0.2}
    hill = make_model({"N": "v*R^n/(h^n + R^n)", "R": "-d*R"}, values)
    assert symmetries(experiment(hill, ["N"], TIMES))[0] == [{"h": 1, "R_0": 1}]
    power = make_model({"N": "v*R^n - h", "R": "-d*R"}, values)
    assert symmetries(experiment(power, ["N"], TIMES, fit=["v", "h", "d"]))[0] == [{"v": 1, "R_0": -0.5}]
    assert symmetries(experiment(power, ["N"], TIMES))[0] == []


def test_a_redundancy_that_is_no_scaling_is_counted_too(experiment, make_model):
    model = make_model({"N": "r*N*(1 - N/K) - m*N"}, {"r": 1, "K": 500, "m": 0.2})
    found = fit(experiment(model, ["N"], TIMES, at={"sigma": 5}), starts=4)
    (symmetry,) = found.identifiability.symmetries
    assert (symmetry.kind, symmetry.combinations, found.k) == ("redundant", ("r/K", "r - m"), 4)
    assert found.identifiability.combinations["r - m"].value == pytest.approx(0.8, abs=0.05)


def test_what_these_data_miss_is_not_called_a_symmetry(experiment, make_model, logistic):
    two_counts = fit(experiment(logistic, ["N"], [3, 6], at={"sigma": 5}), starts=4)
    assert not two_counts.identifiability.symmetries and two_counts.k == 4
    assert "r" in two_counts.identifiability.undetermined

    model = make_model({"N": "-a*N/(1 + b*N)"}, {"a": 500, "b": 1000})
    saturated = fit(experiment(model, ["N"], TIMES, initial={"N": 10}, at={"sigma": 0.05}, seed=1), starts=4)
    assert not saturated.identifiability.symmetries
    assert saturated.identifiability.instead == ("a/b",)
    assert saturated.identifiability.combinations["a/b"].value == pytest.approx(0.5, rel=0.1)


def test_no_false_alarm_on_gause(shared):
    data = read_data(
        shared / "data/gause_1934_book_app_t03.csv",
        time="Time",
        species="Species",
        value="Individuals",
        treatment="Treatment",
        columns={"N1": "Paramecium aurelia", "N2": "Paramecium caudatum"},
    )
    settings = {"initial": {"N1": 2, "N2": 2}, "treatments": {"Monoculture": {"alone": True}}}
    found = fit(Likelihood("lv-competition", data, **settings), starts=16)
    assert (found.k, list(found.identifiability.sentences())) == (7, [])


def test_derived_errors_match_the_linear_formula(experiment, line):
    likelihood = experiment(line, ["y"], TIMES, at={"sigma": 1})
    design = np.column_stack([np.ones(15), TIMES])
    beta, sse, *_ = np.linalg.lstsq(design, likelihood.data.value, rcond=None)
    row = np.array([1, 20])
    later = fit(likelihood, starts=4).derive({"later": "y_0 + 20*a"})["later"]
    assert later.value == pytest.approx(row @ beta)
    assert later.stderr == pytest.approx(np.sqrt(sse[0] / 13 * row @ np.linalg.inv(design.T @ design) @ row))


def test_derived_quantities_by_treatment_and_bad_formulas(experiment, logistic):
    own = {"r": {"by": "treatment"}, "K": {"fixed": True}}
    found = fit(experiment(logistic, ["N"], TIMES, treatments=("cold", "warm"), parameters=own), starts=4)
    derived = found.derive({"doubling": "log(2)/r", "half": "K/2"})
    assert list(derived) == ["doubling[cold]", "doubling[warm]", "half"]
    assert derived["doubling[warm]"].value == pytest.approx(np.log(2) / found.parameters["r[warm]"].value)
    assert (derived["half"].value, derived["half"].status) == (200, "fixed")
    with pytest.raises(InputError, match="Did you mean 'K'"):
        found.derive("r/k")
