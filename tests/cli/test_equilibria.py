import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from popfit.cli.main import run_command


def test_json_has_the_equilibria_the_verdict_and_the_regime(capsys):
    assert run_command(["equilibria", "lv-competition", "--set", "a11=1,a22=1,a12=2,a21=3", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["complete"] is True and record["regimes"]["cases"]
    assert [point["stability"] for point in record["equilibria"]] == [
        "unstable",
        "stable",
        "stable",
        "unstable",
    ]
    assert record["equilibria"][-1]["state"] == pytest.approx({"N1": 0.2, "N2": 0.4})
    assert (record["persistence"]["verdict"], record["persistence"]["basis"]) == ("not permanent", "proved")


def test_text_shows_the_table_and_the_blow_up(capsys):
    assert run_command(["equilibria", "kuang-wang"]) == 0
    text = capsys.readouterr().out
    for expected in (
        "there is no other",
        "599.864",
        "stable focus",
        "permanent (numerical)",
        "dN2/dt ~ N2*r2",
    ):
        assert expected in text


def test_a_forced_model_gets_a_statement_and_no_list(tmp_path, capsys):
    (tmp_path / "seasons.toml").write_text('[equations]\nN = "N*(r + sin(t) - N)"\n[parameters]\nr = 1\n')
    assert run_command(["equilibria", str(tmp_path / "seasons.toml")]) == 0
    text = capsys.readouterr().out
    assert "Time appears in the equations" in text and "stable" not in text


def test_a_value_that_divides_by_zero_is_bad_input(capsys):
    assert run_command(["equilibria", "logistic", "--set", "K=0", "--json"]) == 2
    printed = capsys.readouterr()
    assert not printed.out and "K = 0" in printed.err


TWO_GRAZERS = """[equations]
R = "R*(1 - R/10) - 2*R*A/(1 + R) - 0.1*R*B"
A = "A*(2*R/(1 + R) - 1)"
B = "B*(0.1*R - m)"
[parameters]
m = 0.2
"""


@pytest.mark.parametrize("loss", [0.2, 0.6])
def test_the_first_thing_said_is_whether_typical_starts_coexist(tmp_path, capsys, loss):
    """B cannot invade the equilibrium of R and A, where R = 1, but may invade the cycle round it."""

    def residents(t, logs):
        r, a = np.exp(logs)
        return [1 - r / 10 - 2 * a / (1 + r), 2 * r / (1 + r) - 1]

    path = solve_ivp(residents, (0, 600), [0.5, 0], t_eval=np.linspace(100, 600, 5000), rtol=1e-8).y
    invades = 0.1 * np.exp(path[0]).mean() > loss
    assert invades == (loss == 0.2)
    (tmp_path / "grazers.toml").write_text(TWO_GRAZERS)
    assert run_command(["equilibria", str(tmp_path / "grazers.toml"), "--set", f"m={loss}"]) == 0
    _, first, rest = capsys.readouterr().out.split("\n", 2)
    assert first.startswith("From all 64 typical starts") and "not permanent (proved)" in rest
    assert ("R, A and B coexist on a cycle" in first) == ("only exceptional starts" in rest) == invades
    assert ("B dies out" in first) == ("The cycle of R + A cannot be invaded" in rest) == (not invades)
