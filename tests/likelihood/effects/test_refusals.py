"""Random effects that cannot be had get one clear message, from Python and from the command line."""

import tomllib

import pytest

import popfit
from popfit.cli.main import run_command
from popfit.errors import InputError

COUNTS = "time,cage,food,N\n" + "".join(
    f"{time},{cage},{food},{size + shift}\n"
    for shift, (cage, food) in enumerate([("a", "poor"), ("b", "poor"), ("c", "rich"), ("d", "rich")])
    for time, size in enumerate([5, 12, 30, 55, 80, 92])
)
CAGES = 'replicate = "cage"'
# By name: the rest of [data], the settings, and what the message must say.
REFUSED = {
    "a spread of nothing": (CAGES, "parameters.sd_r = 0.1", ["sd_r", "r = { random = true }"]),
    "by replicate": (CAGES, 'parameters.r.by = "replicate"', ["random = true"]),
    "a bare word": (CAGES, 'parameters.r = "random"', ["{ random = true }"]),
    "a known start": (CAGES, "initial.N = 5\nparameters.N_0.random = true", ["N_0", '"fit"']),
    "a spread": (
        CAGES,
        "parameters.r.random = true\nparameters.sd_r.random = true",
        ["sd_r cannot be random"],
    ),
    "no replicate column": (
        'where = { cage = "a" }',
        "parameters.r.random = true",
        ["r is random", "no replicate column", "remove `random`"],
    ),
    "one replicate": (
        f'{CAGES}\nwhere = {{ cage = "a" }}',
        "parameters.r.random = true",
        ["r is random", "only one replicate", "remove `random`"],
    ),
    "fixed": (CAGES, "parameters.r = { random = true, fixed = true }", ["r is fixed", "fix sd_r too"]),
    "noise": (CAGES, "parameters.sigma.random = true", ["sigma cannot be random"]),
    "fit-each": (CAGES, 'initial.N = "fit-each"\nparameters.N_0.random = true', ["N_0 cannot be both"]),
    "either sign": (
        CAGES,
        "parameters.r = { random = true, bounds = [-1, 3] }",
        ["r can be zero or negative", 'random = "normal"'],
    ),
    "two kinds": (
        f'{CAGES}\ntreatment = "food"',
        'treatments.poor.parameters.r.random = true\ntreatments.rich.parameters.r.random = "normal"',
        ["in one treatment and lognormal in another"],
    ),
    "an unknown kind": (CAGES, 'parameters.r.random = "gamma"', ["random", '"normal"']),
}


@pytest.mark.parametrize(("data", "settings", "words"), REFUSED.values(), ids=REFUSED)
def test_it_is_refused_with_cause_and_remedy(tmp_path, capsys, data, settings, words):
    data = f'time = "time"\ncolumns = {{ N = "N" }}\n{data}'
    (counts := tmp_path / "counts.csv").write_text(COUNTS)
    with pytest.raises(InputError) as refusal:
        popfit.Likelihood(
            "logistic", popfit.read_data(counts, **tomllib.loads(data)), **tomllib.loads(settings)
        )
    (study := tmp_path / "study.toml").write_text(
        f'models = ["logistic"]\n{settings}\n[data]\nfile = "counts.csv"\n{data}'
    )
    assert run_command(["run", str(study), "-o", str(tmp_path / "out"), "--jobs", "1"]) == 2
    printed = " ".join(capsys.readouterr().err.split())
    for word in words:
        assert word in str(refusal.value)
        assert word in printed
    assert "Traceback" not in printed
    assert not (tmp_path / "out/results.json").exists()
