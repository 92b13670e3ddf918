"""A problem's equations, and those derived from them, laid out term by term."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy

from hjb import Problem
from hjb._internal.common import Control, Expr
from hjb._internal.reading import parse
from hjb._internal.symbols import TIME, control_kind
from proxy._internal import adjoint_equations, costate_symbols, hamiltonian, terminal_costates
from studies._show import notation as n
from studies._show.notation import Equation, Mark
from studies._show.tidy import fewer_signs, is_negative


@dataclass(frozen=True)
class Section:
    title: str
    remark: str
    equations: Sequence[Equation]
    compact: bool = False  # whether the equations are short enough to share lines


def _signed(parts: list[tuple[bool, list[Mark | Expr]]]) -> list[Mark | Expr]:
    """A sum of parts, each given with whether it is subtracted."""
    items: list[Mark | Expr] = []
    for negative, part in parts:
        if items:
            items.append(n.MINUS if negative else n.PLUS)
        elif negative:
            items.append(n.NEGATIVE)
        items += part
    return items or [sympy.S.Zero]


def _parts(expression: Expr) -> list[tuple[bool, list[Mark | Expr]]]:
    ordered = sorted(sympy.S(expression).as_ordered_terms(), key=is_negative)
    return [(is_negative(t), [-t if is_negative(t) else t]) for t in ordered if t != 0]


def terms(expression: Expr) -> list[Mark | Expr]:
    return _signed(_parts(expression))


def _times(factor: Expr, *rest: Mark | Expr) -> list[tuple[bool, list[Mark | Expr]]]:
    """`factor` times the rest, as a part of a sum."""
    if factor == 0:
        return []
    if factor.is_Add:
        return [(False, [n.OPEN_SQUARE, *terms(factor), n.CLOSE_SQUARE, *rest])]
    negative = is_negative(factor)
    size = -factor if negative else factor
    return [(negative, list(rest[1:]) if size == 1 else [size, *rest])]


def exact(value: float) -> Expr:
    if abs(value) == float("inf"):
        return sympy.oo if value > 0 else -sympy.oo
    return (
        sympy.Integer(int(value))
        if value == int(value) and abs(value) < 1e9
        else sympy.Float(value)
    )


class Derivation:
    """The sections that `hjb show` and the report print for a problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.best = "max" if problem.maximize else "min"
        self.value, self.energy = self._unused("U"), self._unused("H")

    def _unused(self, letter: str) -> str:
        while any(name.partition("_")[0] == letter for name in self.problem.names):
            letter += letter[0]
        return letter

    def _slope(self, *names: str) -> Expr:
        return sympy.Symbol(f"{self.value}_{','.join(names)}")

    @cached_property
    def _shorthand(self) -> dict[Expr, Expr]:
        """The file's definitions, to be put back where their expansions survive whole."""
        names = self.problem.names
        whole = (name for name in self.problem.file.definitions if not names[name].is_Atom)
        return {names[name]: sympy.Symbol(name) for name in whole}

    @property
    def _longhand(self) -> dict[Expr, Expr]:
        return {sympy.Symbol(name): meaning for name, meaning in self.problem.names.items()}

    def _as_written(self, text: str | float) -> Expr:
        return parse(text, {name: sympy.Symbol(name) for name in self.problem.names})

    @cached_property
    def _drift(self) -> list[Expr]:
        return [self._as_written(state.drift) for state in self.problem.file.states.values()]

    @cached_property
    def _noise(self) -> dict[str, list[Expr]]:
        """Each Brownian motion's column, whether or not the parameters switch it on."""
        states = self.problem.file.states.values()
        motions = dict.fromkeys(motion for state in states for motion in state.noise)
        return {m: [self._as_written(s.noise.get(m, "0")) for s in states] for m in motions}

    def sections(self) -> list[Section]:
        found = [self.dynamics(), self.objective(), self.adjoints(), self.bellman()]
        return [*found, self.feedback(), self.proxy()] if self.problem.controls else found

    def dynamics(self) -> Section:
        equations: list[Equation] = []
        for index, x in enumerate(self.problem.x):
            parts = _times(self._drift[index], n.SPACE, n.D, TIME)
            for motion, column in self._noise.items():
                parts += _times(column[index], n.SPACE, n.D, sympy.Symbol(motion))
            equations.append([n.D, x, n.EQUALS, *_signed(parts)])
        for name, text in self.problem.file.definitions.items():
            equations.append([sympy.Symbol(name), n.EQUALS, *terms(self._as_written(text))])
        remark = "The noise is in Itô's sense." if self._noise else ""
        return Section("State equations", remark, equations)

    def objective(self) -> Section:
        problem, table = self.problem, self.problem.file.cost
        running = _times(self._as_written(table.running), n.SPACE, n.D, TIME)
        parts = [(sign, [n.integral(problem.horizon), *part]) for sign, part in running]
        total = _signed(parts + _parts(self._as_written(table.terminal)))
        if self._noise:
            total = [n.EXPECTED, n.OPEN_CURLY, *total, n.CLOSE_CURLY]
        equations: list[Equation] = [[sympy.Symbol(self._unused("J")), n.EQUALS, *total]]
        for control in problem.controls:
            lower, upper = map(exact, control.bounds)
            span = [n.OPEN_SQUARE, lower, n.COMMA, upper, n.CLOSE_SQUARE]
            equations.append([control.symbol, n.WITHIN, *span])
        remark = f"To be {self.best}imised." if problem.controls else "There is no control."
        if problem.terminal != 0:
            remark += " Terms outside the integral are taken at the horizon."
        return Section("Objective", remark, equations)

    def adjoints(self) -> Section:
        problem, costates = self.problem, costate_symbols(self.problem)
        equations: list[Equation] = []
        for costate, rate in zip(costates, adjoint_equations(problem), strict=True):
            equations.append([costate, n.PRIME, n.EQUALS, *terms(self._tidy(rate))])
        ends = [
            [costate, *self._at_horizon(), n.EQUALS, *terms(self._tidy(end))]
            for costate, end in zip(costates, terminal_costates(problem), strict=True)
            if end != 0
        ]
        remark = "Pontryagin's costates, with the noise off."
        if len(ends) < len(costates):
            remark += f" {'The others' if ends else 'They'} are zero at the horizon."
        return Section("Adjoint equations", remark, [*equations, *ends])

    def _at_horizon(self) -> list[Mark | Expr]:
        return [n.OPEN, exact(self.problem.horizon), n.CLOSE]

    def _tidy(self, expression: Expr) -> Expr:
        return fewer_signs(expression.xreplace(self._shorthand))

    def _curvature(self, column: list[Expr]) -> Expr:
        """Half of g' Hessian g, with the column's common factor taken out."""
        marks = [sympy.Dummy() for _ in column]
        joined = sympy.factor_terms(sympy.Add(*(g * m for g, m in zip(column, marks, strict=True))))
        common, rest = joined.as_independent(*marks, as_Add=False)
        weights = {
            x: rest.diff(mark) for x, mark in zip(self.problem.state_names, marks, strict=True)
        }
        names = list(weights)
        pairs = [(a, b) for index, a in enumerate(names) for b in names[index:]]
        form = [(1 + (a != b)) * weights[a] * weights[b] * self._slope(a, b) for a, b in pairs]
        return sympy.Mul(common**2 / 2, sympy.Add(*form))

    def bellman(self) -> Section:
        problem = self.problem
        parts = _parts(self._as_written(problem.file.cost.running))
        for drift, name in zip(self._drift, problem.state_names, strict=True):
            parts += _times(drift, n.TIMES, self._slope(name))
        for column in self._noise.values():
            common, form = self._curvature(column).as_independent(*self._hessian, as_Add=False)
            bracket = [n.OPEN_SQUARE, *terms(form), n.CLOSE_SQUARE] if form.is_Add else [form]
            parts += _times(common, n.TIMES, *bracket)
        right = _signed(parts)
        if problem.controls:
            right = [n.over(self.best, problem.u), n.OPEN_CURLY, *right, n.CLOSE_CURLY]
        end = terms(self._as_written(problem.file.cost.terminal))
        return Section(
            "HJB equation",
            f"{self.value} is the value function, and its subscripts are partial derivatives.",
            [
                [n.NEGATIVE, self._slope("t"), n.EQUALS, *right],
                [sympy.Symbol(self.value), *self._at_horizon(), n.EQUALS, *end],
            ],
        )

    @cached_property
    def _hessian(self) -> list[Expr]:
        names = self.problem.state_names
        return [self._slope(a, b) for a in names for b in names]

    def feedback(self) -> Section:
        problem = self.problem
        slopes = map(self._slope, problem.state_names)
        energy = hamiltonian(problem).xreplace(
            dict(zip(costate_symbols(problem), slopes, strict=True))
        )
        energy += sympy.Add(*map(self._curvature, problem.noise))
        remark, equations = self._law(energy, noise=True)
        written = [entry for column in self._noise.values() for entry in column]
        if not problem.noise and any(e.xreplace(self._longhand).has(*problem.u) for e in written):
            remark += " The law would change with the noise on, since a control enters it."
        return Section("Feedback law", remark, equations)

    def proxy(self) -> Section:
        _, equations = self._law(hamiltonian(self.problem), noise=False)
        remark = "The same law without noise, and with the costates in place of the gradient."
        return Section("The proxy", remark, equations)

    def _law(self, energy: Expr, noise: bool) -> tuple[str, list[Equation]]:
        problem, kind = self.problem, control_kind(self.problem, noise)
        if kind not in ("none", "linear", "separable"):
            name = sympy.Symbol(self.energy)
            steered = self._tidy(energy.as_independent(*problem.u, as_Add=True)[1])
            listed = [item for u in problem.u for item in (n.COMMA, u)][1:]
            return "There is no closed form, so the best control is searched for.", [
                [*listed, n.EQUALS, n.over(f"arg{self.best}", problem.u), name],
                [name, n.EQUALS, *terms(steered)],
            ]
        remarks, equations = [], []
        for control in problem.controls:
            remark, found = self._closed_form(energy, control)
            remarks += re.split(r"(?<=\.) ", remark)
            equations += found
        return " ".join(dict.fromkeys(remarks)).strip(), equations

    def _closed_form(self, energy: Expr, control: Control) -> tuple[str, list[Equation]]:
        u, (lower, upper) = control.symbol, map(exact, control.bounds)
        slope = self._factored(energy.diff(u).xreplace({u: sympy.S.Zero}))
        bend = self._factored(energy.diff(u, 2))
        if slope == 0 and not bend.free_symbols <= set(map(sympy.Symbol, self.problem.parameters)):
            return "", [[u, n.EQUALS, n.over(f"arg{self.best}", [u]), bend * u**2 / 2]]
        if bend == 0:
            switch = sympy.Symbol(f"{self.energy}_{control.name}")
            pays = n.ABOVE if self.problem.maximize else n.BELOW
            rule = [upper, n.word("if"), switch, pays, sympy.S.Zero, n.word("else"), lower]
            return (
                "The control is bang-bang, and singular where its switching function stays zero.",
                [[u, n.EQUALS, *rule], [switch, n.EQUALS, *terms(slope)]],
            )
        limits = [n.COMMA, lower, n.COMMA, upper, n.CLOSE]
        remark = "clip(x, a, b) is the number nearest to x between a and b."
        if not bend.free_symbols <= set(map(sympy.Symbol, self.problem.parameters)):
            shape = "concave" if self.problem.maximize else "convex"
            remark += (
                f" Where the Hamiltonian is not {shape} in a control, its better bound is taken."
            )
        return remark, [[u, n.EQUALS, n.CLIP, n.OPEN, self._factored(-slope / bend), *limits]]

    def _factored(self, expression: Expr) -> Expr:
        return self._tidy(sympy.factor_terms(self._tidy(expression)))
