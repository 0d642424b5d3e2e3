import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from popfit.wording import decimals, estimate, interval, listed, number, percent, probability


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (42977429.3, "42,977,429"),
        (0.00186172, "0.00186"),
        (999.7, "1,000"),
        (100.0, "100"),
        (-1.5e-6, "−1.5×10⁻⁶"),
        (9.999e-7, "10⁻⁶"),
        (2.92e9, "2.92×10⁹"),
        (-0.0, "0"),
        (math.inf, "∞"),
        (math.nan, "–"),
        (None, "–"),
    ],
)
def test_numbers(value, shown):
    assert number(value) == shown


@settings(derandomize=True, database=None)
@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_number_reads_back_to_three_figures(value):
    shown = number(value).translate(str.maketrans("−⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", ","))
    if "×" in number(value):
        shown = shown.replace("×10", "e")
    elif number(value)[-1] in "⁰¹²³⁴⁵⁶⁷⁸⁹":
        shown = shown.replace("10", "1e", 1)
    assert float(shown) == pytest.approx(value, rel=5.01e-3, abs=0)


def test_an_estimate_has_the_precision_of_its_error():
    assert estimate(0.816975, 0.01502) == ("0.817", "0.015")
    assert estimate(27.01, 1.93) == ("27.0", "1.9")
    assert estimate(2.3894212918e2, 2.707) == ("238.9", "2.7")
    assert estimate(5.5015643181e-9, 7.27e-11) == ("5.502×10⁻⁹", "7.3×10⁻¹¹")
    assert estimate(0.002, 31.0) == ("0.002", "31")


def test_rounding_never_claims_certainty_or_a_point():
    assert [probability(p) for p in (0.0, 0.004, 0.83, 0.996)] == ["< 0.01", "< 0.01", "0.83", "> 0.99"]
    assert [percent(p) for p in (0.004, 0.5, 0.998, 1.0)] == ["< 1%", "50%", "> 99%", "100%"]
    assert interval(1.0001, 1.0004) == "1.0001 to 1.0004"
    assert interval(None, 3.0) == "below 3"
    assert decimals(-0.01) == "0.0"


def test_lists():
    assert [listed("abc"[:count]) for count in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert listed("abcde", most=2) == "a, b and 3 more"
