"""Drawing a report's figures: each is saved as PDF and PNG, and embedded in the page."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from hjb._internal.common import replacing
from studies._figures.keys import read_keys
from studies._figures.kinds import KINDS
from studies._figures.plane import Plane
from studies._figures.slices import Film, plot_slice, sliced, telling_time
from studies._figures.style import WIDTH, house_style
from studies._report.plan import Order
from studies._results import StudyResult

FOLDER = "figures"
_SLIDER_STOPS = 8


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    width: float  # as a share of the page's
    frames: list[str]  # data addresses; with more than one, a slider chooses
    times: list[str]  # of the frames
    start: int = 0


def draw(result: StudyResult, order: Order, folder: Path) -> Picture:
    with house_style():
        if order.kind == "slice":
            return _film(result, order, folder)
        figure = KINDS[order.kind].plot(result, **order.options)
        png = _save(figure, order.name, folder)
    return Picture(order.name, order.caption, figure.get_figwidth() / WIDTH, [_address(png)], [""])


def _film(result: StudyResult, order: Order, folder: Path) -> Picture:
    """A slice at its own time for the files, and at others too for the slider."""
    options = dict(order.options)
    comparison = sliced(result, options.pop("scenarios"))
    keys = read_keys(plot_slice, options)
    plane, problem = Plane(comparison, keys.x, keys.y), comparison.problem
    own = telling_time(comparison) if keys.time is None else keys.time
    stops = [stop / _SLIDER_STOPS * problem.horizon for stop in range(_SLIDER_STOPS)]
    times = [own] if plane.over_time else sorted({own, *stops})
    film, start = Film(plane, times, keys.show, keys.policies), times.index(own)
    film.turn_to(start)
    png = _save(film.figure, order.name, folder)
    frames = film.frames() if len(times) > 1 else [png]
    frames[start] = png
    words = [f"{time:.4g} {problem.file.time_units}".strip() for time in times]
    width = film.figure.get_figwidth() / WIDTH
    return Picture(order.name, order.caption, width, list(map(_address, frames)), words, start)


def _save(figure: Figure, name: str, folder: Path) -> bytes:
    """Write both files, and return the PNG. The layout is worked out once, not at each saving."""
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)
    (folder / FOLDER).mkdir(parents=True, exist_ok=True)
    with replacing(folder / FOLDER / f"{name}.pdf") as scratch:
        figure.savefig(scratch, format="pdf", metadata={"CreationDate": None})
    png = io.BytesIO()
    figure.savefig(png, format="png")
    with replacing(folder / FOLDER / f"{name}.png") as scratch:
        scratch.write_bytes(png.getvalue())
    return png.getvalue()


def _address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
