"""The typeset formula, read back as a mathematician would read it, must be the model's own."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest

from popfit.model.expression import parse_expression, symbol
from popfit.model.library import library_names
from popfit.model.model import load_model
from popfit.report.page.mathml import left_side, right_side

FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "sin", "cos", "tanh")} | {
    "min": min,
    "max": max,
}
SIGNS = {"−": "-", "×": "*", "+": "+", "(": "(", ")": ")", ",": ","}


def glyphs(element):
    return "|".join(element.itertext())


def as_python(element, values):
    """Layout alone decides the meaning: rows add no brackets, while bars and scripts group."""
    if element.tag in ("mi", "msub", "mover"):
        return element.text if element.text in FUNCTIONS else repr(values[glyphs(element)])
    if element.tag == "mrow" and element[0].text == "|":
        return f"abs({as_python(element[1], values)})"
    if element.tag in ("mn", "mo", "mspace"):
        return {"mn": (element.text or "").replace("−", "-"), "mo": SIGNS.get(element.text), "mspace": "*"}[
            element.tag
        ]
    parts = [as_python(child, values) for child in element]
    shapes = {"mfrac": "(({})/({}))", "msup": "({}**({}))", "msqrt": "(({})**0.5)"}
    return shapes[element.tag].format(*parts) if element.tag in shapes else "".join(parts)


def check(formula, names):
    values = dict(zip(names, np.random.default_rng(1).uniform(0.5, 2, len(names)).tolist(), strict=True))
    by_glyphs = {glyphs(ElementTree.fromstring(right_side(name))): value for name, value in values.items()}
    assert len(by_glyphs) == len(names), "two names look the same"
    terms = ElementTree.fromstring(f"<mrow>{str(right_side(formula)).replace('<wbr>', '')}</mrow>")
    expected = parse_expression(formula, names).subs({symbol(name): value for name, value in values.items()})
    assert eval(as_python(terms, by_glyphs | {"π": math.pi}), FUNCTIONS) == pytest.approx(
        float(expected), rel=1e-12
    )


@pytest.mark.parametrize(
    "formula",
    [
        "a/b*c",
        "a/b/c",
        "a*b/c*x/(a + b)",
        "a/(b/c)",
        "(a + b)/(c - x)*(a - 1)",
        "a - (b - c)",
        "a - -b",
        "a*-b",
        "-a^2",
        "(-a)^2",
        "a^-b^c",
        "(a^b)^c",
        "2*3*a + 2*1/2",
        "1e-3^2*a/2.5E+4",
        "sqrt(a + b)^3 - abs(a - 3*b)*exp(-x/2)^2",
        "min(a, b - c, 2)*sin(2*pi*x)",
        "a² − b×c",
    ],
)
def test_layout_keeps_the_meaning(formula):
    check(formula, ["a", "b", "c", "x"])


@pytest.mark.parametrize("name", library_names())
def test_library_equations_keep_their_meaning(name):
    model = load_model(name)
    for formula in (*model.written_equations.values(), *model.definitions.values()):
        check(formula, [*model.states, *model.parameters, *model.definitions, "t"])


def test_terms_stay_in_the_order_typed_with_greek_letters_and_subscripts():
    assert glyphs(ElementTree.fromstring(right_side("mu*N1*(1 - gamma_bar)"))) == "μ|N|1|(|1|−|γ|¯|)"
    assert glyphs(ElementTree.fromstring(left_side("N_a", rate=True))) == "d|N|a|d|t|="
