import math
import pickle
import random
import re
from pathlib import Path

import pytest
import sympy

from popfit.errors import InputError
from popfit.model.expression import symbol
from popfit.model.model import Model, load_model

PLAIN = """\
description = "Logistic growth with a harvest."
[equations]
N = "growth - h*N"
[define]
growth = "r*N*room"
room = "1 - N/K"
[observe]
catch = "h*N"
[parameters]
r = { value = 1.5, bounds = [1e-3, 20], unit = "1/day" }
K = 100
h = { value = -0.1, bounds = [-1, 1] }
[presets.heavy]
h = 0.9
"""
N, r, K, h = map(symbol, "NrKh")


def test_a_file_gives_its_equations_parameters_and_presets(tmp_path):
    (tmp_path / "harvest.toml").write_text(PLAIN)
    model = load_model(tmp_path / "harvest.toml")
    assert model.name == "harvest"
    assert model.equations == (r * N * (1 - N / K) - h * N,)
    assert model.observables == {"catch": h * N}
    assert model.written_equations == {"N": "growth - h*N"}
    assert sympy.expand(model.jacobian[0, 0]) == r - 2 * r * N / K - h
    assert [(p.lower, p.upper, p.log_scale) for p in model.parameters.values()] == [
        (1e-3, 20, True),
        (0, math.inf, True),
        (-1, 1, False),
    ]
    assert model.values("heavy", {"K": 7}).tolist() == [1.5, 7, 0.9]
    assert not model.forced
    assert Model.from_text(PLAIN.replace("h*N", "h*N*sin(t)")).forced


def test_a_model_travels_without_its_file(tmp_path):
    path = tmp_path / "harvest.toml"
    path.write_text(PLAIN)
    model = load_model(path)
    path.unlink()
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n", "\r").encode(),
        re.sub(r'"(.*?)"', r"“\1”", PLAIN).encode(),
        re.sub(r'"(.*?)"', r"“\1”", PLAIN).replace("-", "–").encode("cp1252"),
        PLAIN.replace("-", "−").encode(),
        PLAIN.replace(" ", "\u00a0").encode(),
        PLAIN.replace("K = 100", 'K = "100"').encode(),
    ],
    ids=["bom", "utf16", "crlf", "cr", "smart-quotes", "word", "minus", "nbsp", "quoted-number"],
)
def test_files_as_editors_save_them(content, tmp_path):
    (tmp_path / "saved.toml").write_bytes(content)
    model, plain = load_model(tmp_path / "saved.toml"), Model.from_text(PLAIN)
    assert (model.equations, model.parameters) == (plain.equations, plain.parameters)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('N = "growth', 'dN/dt = "growth', 'Write N = "...", not dN/dt'),
        ('N = "growth', '"dN/dt" = "growth', 'Write N = "...", not dN/dt'),
        ('N = "growth', "N' = \"growth", "not N'"),
        ('N = "growth', 'dN = "growth', "by the state alone"),
        ("r*N*room", "r*N*rom", "[define] growth: unknown name 'rom'. Did you mean 'room'?"),
        ("r*N*room", "r*N(room)", "Write r*N*(room)"),
        ("1 - N/K", "1 - growth/K", "goes in a circle"),
        ("[equations]", "[equation]", "Did you mean 'equations'?"),
        ("bounds = [1e-3", "bound = [1e-3", "Did you mean 'bounds'?"),
        ("[1e-3, 20]", "[0,5, 20]", "decimal point"),
        ("[1e-3, 20]", "[20, 1e-3]", "the smaller first"),
        ("[1e-3, 20]", "[1.5, 1.5]", "fixed = true"),
        ("[1e-3, 20]", "[nan, 20]", "bounds must be"),
        ("[1e-3, 20]", "[2, 20]", "outside its bounds"),
        ("K = 100", "K = -100", "bounds = [-inf, inf]"),
        ("K = 100", "K = true", "should be a number"),
        ("K = 100", "K = nan", "finite"),
        ("K = 100", 'K = "2*r"', "[define]"),
        ("K = 100", "K = 1,5", "line 11"),
        ("K = 100", "K = 100\nK = 5", "twice"),
        ("K = 100", "K = 100\nN = 5", "'N' is in [equations] and again in [parameters]"),
        ("K = 100", 'K = 100\n"µ" = 1\n"μ" = 2', "again"),
        ("K = 100", "K = 100\nt = 5", "meaning of its own"),
        ("K = 100", 'K = 100\n"a b" = 5', "cannot be a name"),
        ("K = 100", 'K = 100\n"K²" = 5', "cannot be a name"),
        ("K = 100", 'K = 100\ntime_unit = "day"', "top of the file"),
        ("h = 0.9", "H = 0.9", "[presets.heavy]: unknown parameter 'H'. Did you mean 'h'?"),
        ("h = 0.9", "[initial]\nN = 3", "belongs in the study file"),
        ("h = 0.9", "[states]\nN = 3", "[initial]"),
        ("h = 0.9", '[states]\nn = "fish"', "Did you mean 'N'?"),
        ('catch = "h*N"', "catch = true", "formula in quotes"),
        (PLAIN, 'models = ["logistic"]', "is a study file"),
    ],
)
def test_a_mistake_gets_one_message_naming_the_file(old, new, message):
    with pytest.raises(InputError, match=r"^mine") as caught:
        Model.from_text(PLAIN.replace(old, new), "mine")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def chain(step, length):
    pieces = "".join(f'd{i + 1} = "{step.format(f"d{i}")}"\n' for i in range(length))
    return f'[equations]\nN = "d{length}"\n[parameters]\nr = 1\n[define]\nd0 = "N + 2"\n{pieces}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chain("sin({0}) + cos({0}) + exp({0})", 60), "more than 20,000 terms"),
        (chain("{0}*{0}", 60), "beyond 100"),
        (chain("{0}*1e30", 60), "too large"),
        (chain("tanh({0})", 400), "nested more than 40"),
        (chain("{0} + 1", 600), "at most 500"),
        (chain("r*N + " * 100 + "{0}", 400), "100,000 characters"),
        ("[parameters]\n[equations]\n" + "".join(f"N{i} = 0\n" for i in range(51)), "at most 50"),
        ("[equations]\nN = 0\n[parameters]\n" + "".join(f"a{i} = 1\n" for i in range(3001)), "at most 3,000"),
    ],
    ids=["doubling", "squaring", "growing", "depth", "pieces", "length", "states", "parameters"],
)
def test_limits(text, message):
    with pytest.raises(InputError, match=message):
        Model.from_text(text)


def test_the_largest_community_is_within_the_limits():
    species = range(50)
    text = "[equations]\n" + "".join(
        f'N{i} = "r{i}*N{i}*(1 - {" - ".join(f"a{i}_{j}*N{j}" for j in species)})"\n' for i in species
    )
    text += "[parameters]\n" + "".join(f"r{i} = 1\n" for i in species)
    text += "".join(f"a{i}_{j} = 0.1\n" for i in species for j in species)
    assert len(Model.from_text(text).parameters) == 2550


def test_the_manuals_examples_are_valid():
    page = (Path(__file__).parents[2] / "docs" / "model-files.md").read_text(encoding="utf-8")
    whole, regime, scaled = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert [each.name for each in Model.from_text(whole + regime).regimes] == ["Overfished", "Depleted"]
    omnivory = load_model("omnivory")
    assert Model.from_text(omnivory.source.split("[scaled]")[0] + scaled).scaling == omnivory.scaling


def test_an_unknown_model_or_file(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'van-veen'"):
        load_model("vanveen")
    with pytest.raises(InputError, match="Cannot read"):
        load_model(tmp_path / "absent.toml")


@pytest.mark.parametrize("count", [60, pytest.param(2500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["rosenzweig-macarthur", "omnivory"])
def test_a_damaged_file_is_read_or_refused_with_our_own_error(name, count):
    generator, refused = random.Random(3), 0
    pieces = re.findall(r"\w+|\W", load_model(name).source)
    spares = [*pieces, "", "true", "inf", "[]", "{}", "1979-05-27", "9" * 400, " and ", "<"]
    for _ in range(count):
        damaged = list(pieces)
        damaged[generator.randrange(len(pieces))] = generator.choice(spares)
        try:
            Model.from_text("".join(damaged))
        except InputError:
            refused += 1
    assert count / 4 < refused < count
