"""What a study file means for each model. Nothing here is fitted."""

import numpy as np
import pandas as pd
import pytest

from popfit.errors import InputError
from popfit.model.model import load_model
from popfit.study.file.study import load_study

COUNTS = "day,heat,a,b\n" + "".join(
    f"{day},{heat},{5 + 3 * day},{4 + day}\n" for heat in ("cold", "20 C") for day in range(6)
)
HEAD = 'models = ["lv-competition", "logistic"]\n'
DATA = """
[data]
file = "counts.csv"
time = "day"
treatment = "heat"
columns = { N1 = "a", N2 = "b", N = "a" }
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "counts.csv").write_text(COUNTS)

    def load(tail="", head=HEAD, data=DATA, encoding="utf-8", source=None):
        (tmp_path / "study.toml").write_bytes((head + data + tail).encode(encoding))
        return load_study(tmp_path / "study.toml", source)

    return load


def likelihoods(study):
    return [candidate.likelihood for candidate in study.candidates]


def test_shared_tables_reach_only_the_models_that_have_the_name(load):
    two, one = likelihoods(
        load("""
        [initial]
        N1 = 5
        [[events]]
        time = 1
        add = { N2 = 3 }
        [parameters]
        r1 = { value = 2, fixed = true }
        N_0 = { bounds = [1, 9] }
        sigma = { bounds = [0.5, 50] }
        """)
    )
    assert set(two.names) == {"r2", "a11", "a12", "a21", "a22", "N2_0", "sigma"}
    assert (one.parameters["N_0"].lower, one.parameters["N_0"].upper) == (1, 9)
    assert two.parameters["sigma"].upper == one.parameters["sigma"].upper == 50
    assert (len(two.cultures[0].events), len(one.cultures[0].events)) == (1, 0)
    assert (len(two.data), len(one.data)) == (24, 12)


def test_a_models_own_table_is_laid_over_the_shared_ones(load):
    two, one = likelihoods(
        load("""
        [initial]
        N1 = 5
        N2 = 4
        [parameters]
        r1 = { bounds = [0.5, 7] }
        [treatments."20 C"]
        initial = { N2 = 0 }
        [per_model.lv-competition]
        noise = "Poisson"
        fit = ["r1"]
        initial = { N1 = 6 }
        parameters = { r1 = 3 }
        treatments.cold.initial = { N1 = 7 }
        [per_model.logistic]
        columns = { N = "b" }
        """)
    )
    assert two.names == ("r1",)
    assert (two.free[0].value, two.free[0].upper) == (3, 7)
    starts = {culture.treatment: two.initial_values([3], culture).tolist() for culture in two.cultures}
    assert starts == {"20 C": [6, 0], "cold": [7, 4]}
    assert (one.data.columns, one.noise.name) == ({"N": "b"}, "normal")


def test_a_preset_can_be_scored_as_given(load):
    tail = '[per_model.kuang-wang]\npreset = "hopf"\nfit = []\nparameters = { mu = 0.25 }'
    (built,) = likelihoods(load(tail, 'models = "kuang-wang"', DATA.replace(', N = "a"', "")))
    expected = load_model("kuang-wang").values("hopf", {"mu": 0.25})
    np.testing.assert_array_equal(built.model_values({}), expected)


def test_settings_and_derived_quantities(load):
    tail = '[derived]\nratio = "a12/a11"\n[mcmc]\nbudget = 1e6\n[forecast]\nhorizon = 3'
    study = load(tail, HEAD + "seed = 7\nstarts = 5")
    settings = study.settings
    assert (settings.seed, settings.starts, settings.sampling_budget, settings.forecast_horizon) == (
        7,
        5,
        10**6,
        3,
    )
    assert [candidate.derived for candidate in study.candidates] == [{"ratio": "a12/a11"}, {}]


def test_an_edited_copy_of_a_library_model_takes_its_files_name(load, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "mine.toml").write_text(load_model("logistic").source, encoding="utf-8")
    head = 'models = ["lv-competition", "logistic", "own\\mine.toml"]'
    study = load("[per_model.mine]\nfit = []", head)
    assert [candidate.model.name for candidate in study.candidates] == ["lv-competition", "logistic", "mine"]
    assert study.candidates[2].likelihood.names == ("N_0", "sigma")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_word_processor_means_the_same(load, encoding):
    tail = "[parameters]\na12 = { bounds = [-1, 1e-1] }\n"
    clean = load(tail)
    typed = tail.replace("-", "−").replace("\n", "\r\n")
    messy = load(typed, data=DATA.replace('"day"', "“day”").replace("counts", ".\\counts"), encoding=encoding)
    assert [one.fingerprint() for one in likelihoods(messy)] == [
        one.fingerprint() for one in likelihoods(clean)
    ]


def test_other_data_replace_the_file_and_its_generating_values(load, tmp_path):
    tail = "simulated = true\n[per_model.logistic.truth]\nr = 1"
    assert load(tail).candidates[1].truth == {"r": 1}
    study = load(tail, source=pd.read_csv(tmp_path / "counts.csv").head(8))
    assert (len(study.candidates[1].likelihood.data), study.candidates[1].truth) == (8, {})


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ('replicat = "x"', "unknown key 'replicat'. Did you mean 'replicate'"),
        ('replicate = "dya"', "'dya'.*Did you mean 'day'"),
        ('noise = "poisson"', r"`noise` stands inside \[data\]"),
        ("[intial]\nN = 1", "Did you mean 'initial'"),
        ("[initial]\nN3 = 1", "unknown state 'N3'"),
        ('[initial]\nN1 = "2r1"', r"2\*r1"),
        ("[parameters]\na112 = 1", "unknown parameter 'a112'. Did you mean 'a1[12]'"),
        ("[parameters]\nr1 = { bound = [1, 2] }", "Did you mean 'bounds'"),
        ('[parameters]\nr1 = { prior = "lognorm(0, 1)" }', "Did you mean 'lognormal'"),
        ("[initial]\nN = 1\n[parameters]\nN_0 = 2", "N_0 is not fitted"),
        ("[[events]]\ntime = 1\nad = { N = 1 }", "Did you mean 'add'"),
        ("[[events]]\ntime = 1\nadd = { Q = 1 }", "unknown state 'Q'"),
        ("[treatments.colt]\nalone = true", "Did you mean 'cold'"),
        ("[per_model.logistc]\nfit = []", "Did you mean 'logistic'"),
        ('[per_model.logistic]\nfit = ["r1"]', "model logistic.*'r1'"),
        ('[per_model.logistic]\ncolumns = { N1 = "a" }', "unknown state 'N1'"),
        ('[per_model.logistic]\nnoise = "poison"', "Did you mean 'poisson'"),
        ('[per_model.logistic]\npreset = "hopf"', "unknown preset"),
        ("[per_model.logistic.truth]\nr = 1", "for simulated data"),
        ('[derived]\nx = "r1*K"', "no one model"),
        ('[derived]\nr1 = "2*r2"', "that no parameter has"),
        ("[derived]\nx = \"__import__('os')\"", "__import__"),
        ("[mcmc]\nbudget = 0", "greater than 0"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(load, tail, message):
    with pytest.raises(InputError, match=message):
        load(tail)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ('models = ["logistik"]', "Did you mean 'logistic'"),
        ('models = ["logistic", "logistic"]', "Two of the models"),
        ('model = "logistic"', "Did you mean 'models'"),
        ("models = []", "at least 1"),
        ('models = ["gone.toml"]', "gone.toml"),
        ('models = ["lv-competition", "logistic", "lotka-volterra"]', r"\[per_model.lotka-volterra\]"),
        (HEAD + 'time = "day"', r"outside \[data\]"),
        (HEAD + "fit = []", "per_model"),
        (HEAD + "seed = -1", "seed"),
        ('[equations]\nN = "N"', "is a model file"),
    ],
)
def test_a_mistake_above_the_tables_is_named(load, head, message):
    with pytest.raises(InputError, match=message):
        load(head=head)


def test_missing_data_are_asked_for(load):
    with pytest.raises(InputError, match="--data FILE"):
        load(data=DATA.replace('file = "counts.csv"', ""))
    with pytest.raises(InputError, match="relative to the study file"):
        load(data=DATA.replace("counts", "count"))
