"""How every figure looks: type, colours and the grid of panels."""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names

from hjb import InputError
from studies._results import Comparison, StudyResult

Result = StudyResult | Comparison
Target = Axes | Sequence[Axes] | None  # the caller's panel, or one for each of the figure's

WIDTH = 7.0  # inches: two columns of a journal
DPI = 200
MAX_PANELS = 48
MANY_DECADES = 100  # a state that changes by more than this factor gets a logarithmic axis
INK, GREY = "#222222", "#777777"
DASHES: list[Any] = [
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (8, 2)),
    (0, (3, 1, 1, 1, 1, 1)),
]

# From the colour-blind-safe schemes of Okabe and Ito, and of Paul Tol.
POLICY_COLOURS = {
    "hjb": "#0072B2",
    "proxy": "#D55E00",
    "open_loop": "#009E73",
    "none": GREY,
    "uncontrolled": GREY,
    "optimum": INK,
    "pathwise": "#CC79A7",
}
OTHER_COLOURS = [
    *("#332288", "#E69F00", "#56B4E9", "#882255", "#999933"),
    *("#44AA99", "#CC6677", "#117733", "#AA4499", "#663300"),
]

_BELOW: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, 0),
    "borderaxespad": 4.8,
    "ncols": 2,
}
_INSIDE: dict[str, Any] = {"frameon": True, "framealpha": 0.85, "edgecolor": "none"}
_EAST_ASIAN_FONTS = {
    *("Arial Unicode MS", "Microsoft YaHei", "Noto Sans CJK JP"),
    *("PingFang SC", "WenQuanYi Zen Hei"),
}
_SETTINGS: dict[Any, Any] = {
    "font.family": ["DejaVu Sans", *sorted(_EAST_ASIAN_FONTS & set(get_font_names()))[:1]],
    "font.size": 8,
    "text.hinting": "no_hinting",  # so that one layout fits both the PNG and the PDF
    "text.usetex": False,
    "text.parse_math": True,
    "mathtext.fontset": "dejavusans",
    "axes.titlesize": 8,
    "axes.labelsize": 8,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # a fixed height spares matplotlib a search at each drawing
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.3,
    "hatch.linewidth": 0.4,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.constrained_layout.w_pad": 0.06,
    "savefig.dpi": DPI,
    "savefig.bbox": None,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,  # matplotlib splits the fonts of a PDF by this one, at twice the time
}


@contextmanager
def house_style() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


class Sheet(Figure):
    """A figure that keeps the house style when saved, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with house_style():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


def check_panel_count(count: int) -> None:
    if count > MAX_PANELS:
        raise InputError(
            f"the figure would have {count} panels and the limit is {MAX_PANELS}. "
            "Choose fewer with `scenarios`, `show` or `policies`."
        )


class Panels:
    """The axes of one figure: new ones, or the caller's, whose own style is left alone."""

    def __init__(
        self,
        ax: Target,
        count: int,
        columns: int | None = None,
        *,
        height: float | None = None,
    ) -> None:
        check_panel_count(count)
        self.own = ax is None
        self.columns = columns or (count if count <= 3 else 2 if count == 4 else 3)
        if ax is None:
            rows = math.ceil(count / self.columns)
            row_height = height or {1: 2.6, 2: 2.2}.get(self.columns, 1.7)
            width = 4.8 if count == 1 and height is None else WIDTH
            size = (width, rows * row_height + 0.4)
            self.figure: Figure = Sheet(figsize=size, dpi=DPI, layout="constrained")
            FigureCanvasAgg(self.figure)
            made = self.figure.subplots(rows, self.columns, squeeze=False).ravel()
            self.spare = made[count].get_subplotspec() if len(made) > count else None
            for spare in made[count:]:
                spare.remove()
            self.axes: list[Axes] = list(made[:count])
            return
        self.axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(self.axes) != count:
            raise InputError(
                f"this figure has {count} panels and `ax` holds {len(self.axes)}. Pass one for "
                "each, or choose fewer with `scenarios`, `show` or `policies`."
            )
        self.figure = self.axes[0].figure.figure  # the root, also of a subfigure

    def label_x(self, text: str) -> None:
        """Name the horizontal axis under the lowest panel of each column."""
        for ax in self.axes[-self.columns :] if self.own else self.axes:
            ax.set_xlabel(text)

    def legend(self, entries: dict[str, Artist]) -> None:
        if not entries:
            return
        handles, labels = list(entries.values()), list(entries)
        if not self.own:
            # Below the panel it hides nothing, but only a layout engine will make room there.
            place = _BELOW if self.figure.get_layout_engine() else _INSIDE
            self.axes[0].legend(handles, labels, **place)
            return
        widths = [_legend_width(label) for label in labels]
        room = self.figure.get_figwidth()
        if self.spare and len(labels) <= 9 and max(widths) <= 1.05 * room / self.columns:
            hole = self.figure.add_subplot(self.spare)
            hole.set_axis_off()
            hole.legend(handles, labels, loc="center right", borderaxespad=0.5).set_in_layout(False)
            return
        rows = next(
            (n for n in range(1, len(labels)) if _total_width(widths, n) <= room), len(labels)
        )
        self.figure.set_figheight(self.figure.get_figheight() + 0.16 * (rows - 1))
        self.figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=math.ceil(len(labels) / rows),
            columnspacing=1.4,
        )


def _legend_width(label: str) -> float:
    """Roughly, in inches, with the handle. A symbol in mathtext counts as three letters."""
    return 0.55 + 0.06 * max(map(len, re.sub(r"\$.*?\$", "xxx", label).split("\n")))


def _total_width(widths: list[float], rows: int) -> float:
    columns = np.array_split(widths, math.ceil(len(widths) / rows))
    return float(sum(column.max() for column in columns))


def policy_colours(result: Result) -> dict[str, str]:
    """One colour for each policy, the same in all of a study's figures."""
    comparisons = result.select() if isinstance(result, StudyResult) else [result]
    names = dict.fromkeys(
        name for c in comparisons for name in (*c.scenario.policies, *c.solutions)
    )
    others = [name for name in names if name not in POLICY_COLOURS]
    return POLICY_COLOURS | dict(zip(others, itertools.cycle(OTHER_COLOURS)))


def policy_dashes(name: str) -> Any:
    """Policies often coincide, and pages are often printed in grey."""
    order = {"proxy": 1, "uncontrolled": 1, "none": 2, "open_loop": 3, "pathwise": 5}
    return DASHES[order.get(name, 0 if name in POLICY_COLOURS else 4)]


def lighter(colour: str, share: float) -> str:
    red, green, blue = (part + share * (1 - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))
