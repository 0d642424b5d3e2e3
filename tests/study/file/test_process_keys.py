import pytest

from popfit.errors import InputError
from popfit.study.file.study import load_study

STUDY = """
models = ["logistic", "lv-competition"]
[data]
file = "simulated.csv"
simulated = true
time = "day"
[process]
environmental = true
lost_below = { N = 1, N2 = "fit" }
[per_model.lv-competition]
columns = { N1 = "count" }
initial = { N2 = 3 }
[per_model.logistic]
columns = { N = "count" }
"""


def added(tmp_path, own):
    (tmp_path / "simulated.csv").write_text(
        "day,count\n" + "".join(f"{day},{5 * day}\n" for day in range(1, 9))
    )
    (tmp_path / "study.toml").write_text(STUDY + own)
    return [
        [
            name
            for name in each.likelihood.parameters
            if name.startswith(("environmental", "demographic", "lost"))
        ]
        for each in load_study(tmp_path / "study.toml").candidates
    ]


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ("", ["environmental_N", "lost_below_N"]),
        ("process = false", []),
        ("process = {}", []),
        ("process = { lost_below = false }", ["environmental_N"]),
        ("process = { environmental = false, demographic = true }", ["demographic_N", "lost_below_N"]),
    ],
)
def test_a_model_changes_the_shared_table_for_itself_alone(tmp_path, own, expected):
    assert added(tmp_path, own) == [expected, ["environmental_N1", "environmental_N2", "lost_below_N2"]]


@pytest.mark.parametrize(
    ("own", "message"),
    [("process = true", "false, or a table"), ('process.demographic = ["N1"]', "state 'N1'")],
)
def test_a_mistake_gets_its_remedy(tmp_path, own, message):
    with pytest.raises(InputError, match=message):
        added(tmp_path, own)
