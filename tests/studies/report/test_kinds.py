"""A mistake in a figure's table is found when the study is read, before any work."""

import inspect
import re
from pathlib import Path

import pytest

from hjb import InputError
from studies._figures.kinds import KINDS
from studies._running.loading import load_study


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "path"}, "Did you mean 'paths'"),
        ({"kind": "gaps", "name": "../x"}, "cannot name a file"),
        ({"kind": "gaps", "polices": "none"}, "Did you mean 'policies'"),
        ({"kind": "gaps", "log": True}, "unknown key 'log'"),
        ({"kind": "gaps", "scenarios": "plain"}, "needs two simulated policies"),
        ({"kind": "gaps", "scenarios": []}, "scenarios is empty"),
        ({"kind": "gaps", "scenarios": "a/b", "policies": "hjb"}, "only the reference"),
        ({"kind": "paths", "show": "x y"}, "no operator between"),
        ({"kind": "paths", "policies": "hjb"}, "scenario plain: unknown policy 'hjb'"),
        ({"kind": "paths", "panels": ["show", "show"]}, "twice"),
        ({"kind": "paths", "log": True, "limits": [0, 1]}, "above zero"),
        (
            {"kind": "paths", "scenarios": "map", "show": [f"x^{n}" for n in range(9)]}
            | {"panels": ["show", "scenario"]},
            "54 panels and the limit is 48",
        ),
        ({"kind": "switching", "show": "x"}, "unknown control 'x'"),
        ({"kind": "switching_surface", "x": "x", "y": "x"}, "two different"),
        ({"kind": "switching_surface", "x": "x", "times": [2]}, "outside"),
        ({"kind": "slice", "scenarios": "map"}, "keep_values"),
        ({"kind": "slice", "y": "t"}, "unknown state 't'"),
        ({"kind": "costs", "show": "tails"}, "Did you mean 'tail'"),
        ({"kind": "gradient", "show": "u"}, "unknown state 'u'"),
        ({"kind": "regimes", "x": "sigm", "policy": "none"}, "Did you mean 'sigma'"),
        ({"kind": "regimes"}, "unknown policy 'proxy'"),
    ],
)
def test_a_bad_figure_is_refused(study, table, message):
    with pytest.raises(InputError, match=message):
        load_study(study | {"figures": [table]}, {})


def test_the_manual_lists_every_kind_with_its_keys():
    manual = (Path(__file__).parents[3] / "docs/figures.md").read_text(encoding="utf-8")
    table = manual.partition("| Kind |")[2].partition("\n\n")[0]
    rows = [row.split("|") for row in table.splitlines()[2:]]
    listed = {row[1].strip(" `"): set(re.findall(r"`(\w+)`(?![^(]*\))", row[3])) for row in rows}
    assert listed == {
        name: set(inspect.signature(kind.plot).parameters) - {"result", "ax", "scenarios"}
        for name, kind in KINDS.items()
    }
