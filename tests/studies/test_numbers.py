import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from studies._numbers import number, percent, share, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (19.31, 1.37, "19.3 ± 1.4"),
        (1.2904e-5, 2.1e-7, "(1.290 ± 0.021)e-5"),
        (92_891_234.0, 80_000.0, "(9.2891 ± 0.0080)e7"),
        (271_234.0, 5_432.0, "271,200 ± 5,400"),
        (-1e-9, 0.25, "0.00 ± 0.25"),
        (0.0, 0.0, "0"),
        (2.5, None, "2.5 (no error estimate)"),
        (float("nan"), 1.0, "n/a"),
    ],
)
def test_a_value_has_the_digits_its_error_allows(value, error, text):
    assert with_error(value, error) == text


@settings(derandomize=True, max_examples=200, database=None, deadline=None)
@given(st.floats(-1e12, 1e12), st.floats(1e-9, 1e3), st.integers(-30, 30))
def test_rounding_stays_well_inside_the_error(mantissa, relative, power):
    value = mantissa * 10.0**power
    error = relative * max(abs(value), 10.0**power)
    shown = re.fullmatch(r"\(?(\S+) ± ([^)]+)(?:\)(e-?\d+))?", with_error(value, error))
    read, read_error = (float(shown[k].replace(",", "") + (shown[3] or "")) for k in (1, 2))
    assert abs(read - value) <= 0.06 * error
    assert read_error == pytest.approx(error, rel=0.06)


def test_rough_figures():
    assert [number(x) for x in (0, 0.25, 4123.0, 271_234.0, 5e-6)] == [
        "0", "0.25", "4,120", "2.71e5", "5e-6",
    ]  # fmt: skip
    assert [share(x) for x in (0.042, 0.002, 2.4e-7)] == ["4.2%", "0.2%", "2.4e-7"]


def test_the_ends_of_a_range_are_rounded_outward():
    assert [percent(0.012345, way) for way in (math.floor, math.ceil)] == ["1.2%", "1.3%"]
    assert percent(2.3e-7) == "0.000023%"
    assert percent(1e-15, math.ceil) == "0.00000001%"
    assert percent(1e-3) == "0.1%"


def test_costs_that_are_rounded_alike_keep_their_order():
    lower = with_error(79_999_700, 30_000, finest=9_200)
    higher = with_error(79_999_812, 9_200, finest=9_200)
    assert (lower, higher) == ("(7.99997 ± 0.00300)e7", "(7.99998 ± 0.00092)e7")


def test_a_share_above_the_whole_keeps_its_units():
    assert share(1.086) == "109%"
