"""The feedback rule itself: the best control against one state, at a few times."""

from collections.abc import Iterable, Sequence
from functools import partial

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hjb._internal.common import Floats, unknown
from studies._figures import labels, style
from studies._figures.data import Names, end_time, listed
from studies._figures.keys import checked
from studies._figures.plane import Field, Plane, check_time
from studies._figures.slices import laws, sliced
from studies._figures.style import Panels, Result, Target
from studies._results import Comparison

_SHARES = (0.1, 0.3, 0.5, 0.7)  # of the horizon; near its end every control fades
_POINTS = 300
_REGIMES = 3


class Rule:
    """Policies along one state. The other states follow the deterministic optimum."""

    def __init__(
        self, comparison: Comparison, x: str | None = None, times: Sequence[float] | None = None
    ) -> None:
        self.problem, self.laws = comparison.problem, laws(comparison)
        # A regime has too few values to draw a curve along.
        many = [s.name for s in self.problem.states if not s.integer or np.ptp(s.bounds) > _REGIMES]
        self.plane = Plane(comparison, "t", x, favoured=comparison.scenario.model.infected or many)
        self.state, self.logged = self.plane.y, self.plane.y in self.plane.logged
        usual = (float(f"{share * end_time(comparison):.2g}") for share in _SHARES)
        self.times = list(times or (self._distinct(usual) if self.problem.endless else usual))
        for time in self.times:
            check_time(self.problem, time)

    def _distinct(self, times: Iterable[float]) -> Iterable[float]:
        """A stationary rule changes only as the other states do."""
        seen: dict[tuple, float] = {}
        for time in times:
            states = zip(self.problem.states, self.plane.anchor(time), strict=True)
            others = (
                round(x) if s.integer else f"{x:.2g}" for s, x in states if s.name != self.state
            )
            seen.setdefault(tuple(others), time)
        return seen.values()

    def controls(self, policy: str, index: int, time: float, values: Floats) -> Floats:
        """NaN where the solution does not reach."""
        if policy not in self.laws:
            raise unknown("policy", policy, self.laws)
        return self.plane.along(partial(self._one, self.laws[policy], index), time, values)

    def _one(self, law: Field, index: int, t: float, x: Floats) -> Floats:
        return np.broadcast_to(law(t, x), (len(self.problem.u), x.shape[1]))[index]


@checked
def plot_rule(
    result: Result,
    *,
    ax: Target = None,
    scenarios: Names = None,
    show: Names = None,
    policies: Names = None,
    x: str | None = None,
    times: Sequence[float] | None = None,
) -> Figure:
    """Each control in `show` against the state `x`, with a curve for each time and policy."""
    comparison = sliced(result, scenarios)
    rule, problem = Rule(comparison, x, times), comparison.problem
    controls = listed(show) or problem.control_names or [""]
    names = listed(policies) or [name for name in ("hjb", "proxy") if name in rule.laws]
    sheet, values = Panels(ax, len(controls)), rule.plane.spaced(rule.state, _POINTS)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(rule.times)))
    for panel, control in zip(sheet.axes, controls, strict=True):
        if control not in problem.control_names:
            raise unknown("control", control, problem.control_names)
        index = problem.control_names.index(control)
        for time, colour in zip(rule.times, colours, strict=True):
            for order, name in enumerate(names):
                curve = rule.controls(name, index, time, values)
                panel.plot(
                    values, curve, color=colour, **_look(order, rule.plane.counts(rule.state))
                )
            here = np.atleast_1d(rule.plane.place(time)[1])
            panel.plot(here, rule.controls(names[0], index, time, here), "o", color=colour, ms=3.5)
        panel.set(xscale="log" if rule.logged else "linear", xlim=values[[0, -1]])
        panel.set_ylabel(labels.quantity(control, problem))
        rule.plane.ticks(panel.xaxis, rule.state, 4)
        labels.linear_ticks(panel.yaxis)
    sheet.label_x(labels.quantity(rule.state, problem, 36))
    entries: dict[str, Artist] = {
        labels.moment(time, problem): Line2D([], [], color=colour)
        for time, colour in zip(rule.times, colours, strict=True)
        if len(rule.times) > 1 or not problem.endless
    }
    for order, name in enumerate(names):
        entries[labels.policy(name, [comparison])] = Line2D([], [], color=style.INK, **_look(order))
    dot = Line2D([], [], color=style.INK, marker="o", markersize=3.5, linestyle="")
    sheet.legend(entries | {f"on the {labels.policy(rule.plane.source, [comparison])}": dot})
    return sheet.figure


def _look(order: int, steps: bool = False) -> dict:
    return {
        "linestyle": style.DASHES[order % len(style.DASHES)],
        "linewidth": 0.8 if order else 1.4,
        "drawstyle": "steps-mid" if steps else "default",
    }
