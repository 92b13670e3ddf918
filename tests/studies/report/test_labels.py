"""Numbers and users' text on figures."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure

from studies._figures import labels


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.text("$\\{}_^% a\n\0", max_size=12))
def test_text_is_never_mathtext_even_beside_a_symbol(text):
    assert not any(map(is_math_text, labels.plain(text).split("\n")))
    figure = Figure()
    label = figure.text(
        0, 0, f"{labels.plain(text)} {labels.symbol('beta1')} ({labels.plain(text)})"
    )
    assert label.get_window_extent(FigureCanvasAgg(figure).get_renderer()).width > 0


@pytest.mark.parametrize(
    ("value", "error", "percent", "text"),
    [
        (1.2934e-5, 2.01e-7, False, "(1.293 ± 0.021)×10⁻⁵"),
        (0.04204, 0.00031, True, "(4.20 ± 0.04)%"),
        (0.396, 0.366, True, "(40 ± 37)%"),
        (0.068, 0.064, True, "(6.8 ± 6.4)%"),
        (-1e-6, 4e-4, False, "(0 ± 4)×10⁻⁴"),
        (19.3, 0.7, False, "19.3 ± 0.7"),
        (float("nan"), 1.0, False, "n/a"),
    ],
)
def test_an_estimate_keeps_the_digits_its_error_allows(value, error, percent, text):
    assert labels.estimate(value, error, percent) == text


@pytest.mark.parametrize(
    ("limits", "ticks"),
    [
        ((0, 6e4), ["0", "20,000", "40,000", "60,000"]),
        ((1.000e8, 1.003e8), ["1.000×10⁸", "1.001×10⁸", "1.002×10⁸", "1.003×10⁸"]),
        ((-0.2, 0.1), ["−0.2", "−0.1", "0", "0.1"]),
    ],
)
def test_ticks_are_whole_and_distinct(limits, ticks):
    ax = Figure().subplots()
    ax.set_xlim(limits)
    labels.linear_ticks(ax.xaxis, 3)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ticks
