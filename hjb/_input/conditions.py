"""Conditions such as `I <= 0.1`, as expressions that are at most zero where they hold."""

import functools
import itertools
import re
from dataclasses import dataclass

import sympy

from hjb._errors import InputError, excerpt
from hjb._functions import Absolute, Larger, Smaller
from hjb._input.expressions import MAX_DEPTH, normalise, parse
from hjb._problem import Problem
from hjb._types import Expr

_SIGNS = str.maketrans(dict.fromkeys("≤≦⩽", "<=") | dict.fromkeys("≥≧⩾", ">=") | {"≠": "!="})
_RELATION = re.compile(r"([<>=!]+)")
_STRICT = 1e-9  # tells I < 1 from I <= 1, which differ only between whole numbers


@dataclass(frozen=True)
class Comparison:
    text: str
    excess: Expr
    equal: bool

    @property
    def breach(self) -> Expr:
        """At most zero exactly where the comparison holds."""
        return Absolute(self.excess) if self.equal else self.excess


def parse_condition(text: str, problem: Problem) -> list[Comparison]:
    """The comparisons that must all hold. Alternatives, joined by `or`, make a single one."""
    text = " ".join(normalise(text).translate(_SIGNS).split())
    if len(_RELATION.findall(text)) > MAX_DEPTH:
        raise InputError(f"it has more than {MAX_DEPTH} comparisons. Use fewer.")
    alternatives = [
        [found for part in re.split(r"\band\b", either) for found in _chain(part, problem)]
        for either in re.split(r"\bor\b", text)
    ]
    if len(alternatives) == 1:
        return alternatives[0]
    worst = [functools.reduce(Larger, [part.breach for part in parts]) for parts in alternatives]
    return [Comparison(text, functools.reduce(Smaller, worst), equal=False)]


def _chain(text: str, problem: Problem) -> list[Comparison]:
    """Of `a <= b`, or of `a <= b <= c`."""
    pieces = [piece.strip() for piece in _RELATION.split(_unwrapped(text.strip()))]
    sides, relations = pieces[::2], pieces[1::2]
    if not relations or not all(sides) or set(relations) - {"<", "<=", ">", ">=", "=", "=="}:
        raise InputError(
            f"{excerpt(text.strip())} is not a condition. Compare two expressions with <=, >= or "
            '==, as in "I <= 0.1".'
        )
    continuous = [state.symbol for state in problem.states if not state.integer]
    found = []
    for (left, right), relation in zip(itertools.pairwise(sides), relations, strict=True):
        excess = parse(left, problem.names) - parse(right, problem.names)
        excess = -excess if relation.startswith(">") else excess
        if relation in ("<", ">") and excess.has(*problem.x) and not excess.has(*continuous):
            excess += sympy.Float(_STRICT)
        found.append(Comparison(f"{left} {relation} {right}", excess, relation.startswith("=")))
    return found


def _unwrapped(text: str) -> str:
    """Without brackets round the whole."""
    depths = list(itertools.accumulate((c == "(") - (c == ")") for c in text))
    return text[1:-1] if text[:1] + text[-1:] == "()" and min(depths[:-1]) > 0 else text
