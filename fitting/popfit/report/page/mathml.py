"""Formulas typeset as MathML, which browsers draw themselves: no scripts, fonts or network.

They are set from the text as typed. SymPy's printers would reorder r*N*(1 - N/K) into N*r*(-N/K + 1).
"""

import re
from dataclasses import dataclass
from html import escape
from itertools import pairwise

from markupsafe import Markup

from popfit.model.expression import is_call, tokens

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_SIGNS = {"+": "+", "-": "−"}
_WORD = re.compile(r"(<msub>|<mover[^>]*>)*<mi>\w\w")  # a name of several letters, which is set upright
_THIN_SPACE = '<mspace width="0.17em"></mspace>'


def left_side(name: str, rate: bool) -> Markup:
    """`name =`, or `d name / dt =`."""
    d = '<mi mathvariant="normal">d</mi>'
    shown = _name(name)
    if rate:
        gap = _THIN_SPACE if _WORD.match(shown) else ""
        shown = f"<mfrac><mrow>{d}{gap}{shown}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac>"
    return _math(f'{shown}<mo form="infix">=</mo>')


def right_side(formula: str) -> Markup:
    """A formula that the model parser has accepted, as one element per term so that lines can break."""
    return Markup("<wbr>").join(map(_math, _Typesetter(formula).terms()))


def _math(content: str) -> Markup:
    return Markup(f'<math displaystyle="true">{content}</math>')


def _name(name: str) -> str:
    """r1 as r with subscript 1, gamma_bar as a barred γ; a word stays a word."""
    if name.endswith("_bar") and name != "_bar":
        return f'<mover accent="true">{_name(name.removesuffix("_bar"))}<mo>¯</mo></mover>'
    parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d\w*))", name)
    base = parts[1] if parts else name
    letter = f"<mi>{escape(_GREEK.get(base, base))}</mi>"
    if not parts:
        return letter
    return f"<msub>{letter}<mtext>{escape((parts[2] or parts[3]).replace('_', ','))}</mtext></msub>"


@dataclass(frozen=True)
class _Piece:
    """`content` without the brackets that it needs beside other factors, but not alone in a fraction."""

    content: str
    bracketed: bool = False

    @property
    def whole(self) -> str:
        return f"<mrow><mo>(</mo>{self.content}<mo>)</mo></mrow>" if self.bracketed else self.content


class _Typesetter:
    """Follows the grammar in `popfit.model.expression`."""

    def __init__(self, formula: str) -> None:
        self.ahead = ["", *reversed(tokens(formula))]

    def terms(self) -> list[str]:
        sign = f'<mo form="prefix">{_SIGNS[self.ahead.pop()]}</mo>' if self.ahead[-1] in _SIGNS else ""
        terms = [sign + self.product()]
        while self.ahead[-1] in _SIGNS:
            terms.append(f'<mo form="infix">{_SIGNS[self.ahead.pop()]}</mo>{self.product()}')
        return terms

    def sum(self) -> str:
        return f"<mrow>{''.join(self.terms())}</mrow>"

    def product(self) -> str:
        """Left to right, a / draws a bar under the factors since the last fraction."""
        done: list[_Piece] = []
        above = [self.signed()]
        while self.ahead[-1] in ("*", "/"):
            if self.ahead.pop() == "*":
                above.append(self.signed())
                continue
            below = [self.signed()]
            while self.ahead[-1] == "/":
                self.ahead.pop()
                below.append(self.signed())
            done.append(_Piece(f"<mfrac>{_alone(above)}{_alone(below)}</mfrac>"))
            above = []
        return _side_by_side(done + above)

    def signed(self) -> _Piece:
        if self.ahead[-1] in _SIGNS:
            sign = _SIGNS[self.ahead.pop()]
            return _Piece(f'<mrow><mo form="prefix">{sign}</mo>{self.signed().whole}</mrow>', bracketed=True)
        base = self.atom()
        if self.ahead[-1] not in ("^", "**"):
            return base
        self.ahead.pop()
        return _Piece(f"<msup>{base.whole}{self.signed().content}</msup>")

    def atom(self) -> _Piece:
        token = self.ahead.pop()
        if token == "(":
            inner = self.sum()
            self.ahead.pop()
            return _Piece(inner, bracketed=True)
        if is_call(token, self.ahead[-1]):
            return _Piece(self.call(token))
        if not re.match(r"\.?[0-9]", token):
            return _Piece(_name(token))
        mantissa, _, exponent = token.lower().partition("e")
        if not exponent:
            return _Piece(f"<mn>{mantissa}</mn>")
        power = f"<msup><mn>10</mn><mn>{str(int(exponent)).replace('-', '−')}</mn></msup>"
        return _Piece(f"<mrow><mn>{mantissa}</mn><mo>×</mo>{power}</mrow>", bracketed=True)

    def call(self, function: str) -> str:
        arguments = []
        while self.ahead.pop() != ")":
            arguments.append(self.sum())
        inside = "<mo>,</mo>".join(arguments)
        if function == "sqrt":
            return f"<msqrt>{inside}</msqrt>"
        if function == "abs":
            return f"<mrow><mo>|</mo>{inside}<mo>|</mo></mrow>"
        return f"<mrow><mi>{function}</mi>{_Piece(inside, bracketed=True).whole}</mrow>"


def _alone(factors: list[_Piece]) -> str:
    return factors[0].content if len(factors) == 1 else _side_by_side(factors)


def _side_by_side(factors: list[_Piece]) -> str:
    shown = factors[0].whole
    for before, factor in pairwise(factors):
        # Without a sign, 2*3 would read as 23, 2*1/2 as a mixed number, and prey*predator as one phrase.
        starts_with_digit = re.match(r"(<(mrow|msup|mfrac)>)*<mn>", factor.whole)
        two_words = _WORD.match(before.whole) and _WORD.match(factor.whole)
        shown += ("<mo>×</mo>" if starts_with_digit or two_words else _THIN_SPACE) + factor.whole
    return f"<mrow>{shown}</mrow>"
