"""The unknown numbers and functions of a general model at a law: those that make its constraints hold.

A function that an equation gives outright is read off the law, with the other variables at a typical point. That is
only a start. Every function is then corrected in a basis, and all is fitted by Levenberg–Marquardt.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ...calculus.expectations import Algebra
from ...errors import NoConvergence, NotIdentified, SymEIFError, Undefined
from ...integration import graph as g
from ...integration.arithmetic.arrays import Array, Multiprecision
from ...integration.graph import Node
from ...integration.solvers.singular_systems import SingularSystem, largest, product
from ...language.nodes import Density, Mean, all_atoms, operators_in
from ...language.variables import Continuous, in_order, listed, variables_of
from ...laws.law import Law
from ...laws.lowering import Lowering
from ...models.constraints import slope_in, unknowns_in, with_functions
from ...models.isolate import solved_for
from ...models.model import Model
from ...models.restrictions.equations import Equation
from .averages import UNIT, Batch, Compute, Precision
from .axes import BasisSetting, finite_values
from .bases import Sieve, constants, moved_by
from .expansion import Expansion, Values, positions, setting_for
from .saddle import sqrt, tolerance, zeros

STARTS = (1, sp.Rational(1, 10), sp.Rational(-1, 2), 4, 0)
Anchors = dict[UndefinedFunction, tuple[tuple[sp.Symbol, ...], sp.Expr]]  # a function's arguments and its value there
_EXACT = Multiprecision()


def starts_of(numbers: Mapping[sp.Symbol, sp.Expr | None]) -> list[dict[sp.Symbol, sp.Expr]]:
    """Starting points, with unequal entries since a symmetric point can be a saddle."""
    return [
        {
            s: guess * (1 + sp.Rational(k, 16)) if start is None else start
            for k, (s, start) in enumerate(numbers.items())
        }
        for guess in (STARTS if None in numbers.values() else STARTS[:1])
    ]


def anchors_of(model: Model, law: Law) -> Anchors:
    found: Anchors = {}
    wanted = [f for f in model.free_unknowns if any(finite_values(xs) is None for xs in positions(model, f))]
    equations = [c.statement for c in model.constraints if isinstance(c.statement, Equation)] if wanted else []
    for equation in equations:
        inner = [n for n in operators_in(equation.functional) if isinstance(n, Mean) and all_atoms(n, AppliedUndef)]
        plain = [n for n in inner if n.event == sp.true and not n.wrt and set(n.moved) <= set(n.given)]
        opened = equation.functional.xreplace(
            {n: Algebra().expect(n.integrand, n.given).xreplace(n.moved) for n in plain}
        )
        point = BasisSetting(law, Lowering(law.measure), sp.Tuple()).points(1)[0]
        for call in sorted(opened.atoms(AppliedUndef), key=str):
            if call.func in wanted and call.func not in found and (value := solved_for(call, opened)) is not None:
                value = _at_arguments(call, value, point)
                if value is not None and (known := _without_functions(value[1], call.func, found)) is not None:
                    found[call.func] = value[0], known
    return found


def _at_arguments(
    call: AppliedUndef, value: sp.Expr, point: dict[sp.Symbol, sp.Expr]
) -> tuple[tuple[sp.Symbol, ...], sp.Expr] | None:
    """`value`, which equals the call, as a function of the call's arguments: each moves one variable."""
    slots, at = tuple(sp.Dummy("u", real=True) for _ in call.args), dict(point)
    for slot, argument in zip(slots, call.args):
        others = variables_of(sp.Tuple(*(x for x in call.args if x is not argument)))
        movable = [v for v in in_order(variables_of(argument) - others) if v == argument or isinstance(v, Continuous)]
        roots = [(v, root) for v in movable if (root := solved_for(v, argument - slot)) is not None]
        if not roots or operators_in(argument):
            return None
        at[roots[0][0]] = roots[0][1].xreplace(point)
    return slots, value.xreplace(at)


def _without_functions(value: sp.Expr, own: UndefinedFunction, found: Anchors) -> sp.Expr | None:
    """`value` with the functions found so far put in, and with others at fixed points taken for a constant."""
    value = with_functions(value, {f: partial(_anchored, *anchor) for f, anchor in found.items()})
    calls = all_atoms(value, AppliedUndef)
    if any(call.func == own or call.free_symbols for call in calls):
        return None
    return with_functions(value, {call.func: lambda *_: sp.S.One for call in calls})


def _anchored(slots: Sequence[sp.Symbol], value: sp.Expr, *at: sp.Expr) -> sp.Expr:
    return value.xreplace(dict(zip(slots, at)))


class Fitter:
    """Fits the unknowns in one sieve after another, each time from where the last left the numbers."""

    def __init__(self, model: Model, law: Law, anchors: Anchors, accuracy: int) -> None:
        self.model, self.law, self.anchors, self.accuracy = model, law, anchors, accuracy
        self.functions = [f for f in model.free_unknowns if not isinstance(f, sp.Symbol)]
        self.relative = frozenset(
            f for f, (_, value) in anchors.items() if any(isinstance(x, Density) for x in sp.Mul.make_args(value))
        )
        # From here on a function's own name stands for its correction.
        whole = {f: partial(self._corrected, f) for f in anchors}
        self.residuals = [with_functions(c.residual, whole) for c in model.constraints]
        self.slopes = [{u: slope_in(residual, u) for u in model.free_unknowns} for residual in self.residuals]
        everything = sp.Tuple(*(slope for row in self.slopes for slope in row.values()))
        self.linear = unknowns_in(everything).isdisjoint(model.free_unknowns)
        added = {s: start for c in model.constraints for s, start in c.statement.auxiliary.items()}
        numbers = {s: {**model.numbers, **added}[s] for s in model.free_unknowns if isinstance(s, sp.Symbol)}
        self.starts = [{s: Lowering()(sp.S(x)) for s, x in start.items()} for start in starts_of(numbers)]
        self.starts = self.starts[:1] if self.linear else self.starts

    def _corrected(self, function: UndefinedFunction, *at: sp.Expr) -> sp.Expr:
        anchor = _anchored(*self.anchors[function], *at)
        return anchor * (1 + function(*at)) if function in self.relative else anchor + function(*at)

    def _whole(self, corrections: Values) -> Values:
        lower = corrections.lowering(self.law.measure)

        def function(f: UndefinedFunction) -> Callable[..., Node]:
            slots = self.anchors[f][0]
            graph = lower(self._corrected(f, *slots))
            return lambda *at: g.substitute(graph, dict(zip(map(g.symbol, slots), at)))

        return Values(
            corrections.numbers, {**corrections.functions, **{f: function(f) for f in self.anchors}}, self.relative
        )

    def fit(self, sieve: Sieve) -> Values:
        found, failures = [], []
        for start in self.starts:
            try:
                problem = _LeastSquares(self, start, sieve)
                found.append((*problem.descend(problem.expansion.precision(5), zeros(problem.size)), problem))
            except (Undefined, NoConvergence) as error:
                failures.append(error)
                continue
            if found[-1][1] < 1e-9:
                break
        if not found:
            raise _failure(failures)
        lowest = min(height for _, height, _ in found)
        z, _, problem = next(item for item in found if item[1] <= 1.01 * lowest + 1e-9)
        z = problem.descend(problem.expansion.precision(self.accuracy), z)[0]
        values = self._whole(problem.expansion.moved(constants(z)))
        if not self.linear and lowest < 1e-3:
            self.starts = [dict(values.numbers)]
        return values


def _failure(errors: Sequence[SymEIFError]) -> SymEIFError:
    """Why no start led to a fit. A restriction that is undefined at one start need not be so at the law."""
    if failed := [error for error in errors if isinstance(error, NoConvergence)]:
        return failed[0]
    hint = " It may be so only at the starting values of the unknowns: give others, as in unknowns={theta: 2}."
    return Undefined(f"{errors[0]}{hint}")


class _LeastSquares:
    """The constraints tested against their bases, as functions of the unknowns' coefficients z."""

    def __init__(self, fitter: Fitter, start: Mapping[sp.Symbol, Node], sieve: Sieve) -> None:
        model, law, self.fitter = fitter.model, fitter.law, fitter
        level = {
            f: (lambda *_, f=f: g.ZERO if f in fitter.anchors or fitter.linear else g.const("1/2"))
            for f in fitter.functions
        }
        values = Values(start, level)
        self.expansion = expansion = Expansion(
            model, setting_for(model, law, fitter._whole(values), sp.Tuple(), fitter.accuracy), values, sieve
        )
        self.size, self.z = expansion.columns, [g.symbol(sp.Dummy("z")) for _ in range(expansion.columns)]
        lower = expansion.with_elements(expansion.moved(self.z)).lowering(law.measure)
        weights = [Batch(lower(c.weight), basis) for c, basis in zip(model.constraints, expansion.tests)]
        self._values = [[(w, Batch(lower(residual)))] for w, residual in zip(weights, fitter.residuals)]
        self._slopes = [
            [(w, Batch(lower(row[u]), basis)) for u, basis in expansion.directions.items()]
            for w, row in zip(weights, fitter.slopes)
        ]
        self._positive = [
            (k, start[u])
            for k, u in zip(np.cumsum([0, *(b.size for b in expansion.directions.values())]), expansion.directions)
            if isinstance(u, sp.Symbol) and u.is_positive
        ]
        self._units: Array | None = None

    def _at(self, precision: Precision, z: Array, slopes: bool) -> Array:
        """The tested constraints in the first column, and then their derivatives if wanted."""

        def work(compute: Compute) -> Array:
            inputs = {symbol: [x] for symbol, x in zip(self.z, z)}
            grids = [self._values, self._slopes][: 1 + slopes]
            found = np.hstack(self.expansion.assemble(lambda nodes, more: compute(nodes, {**inputs, **more}), *grids))
            if self._units is None and np.all(found == found):
                ends = np.cumsum([0, *(basis.size for basis in self.expansion.tests)])
                sizes = [[largest(found[a:b])] * (b - a) for a, b in zip(ends, ends[1:])]
                units = np.concatenate(sizes)
                self._units = np.where(units > largest(units) / 1e8, units, largest(units) or _EXACT.one)[:, None]
            return (found / (1 if self._units is None else self._units)).ravel()

        return precision.settle(work, "A restriction").reshape(self.expansion.rows, -1)

    def _allowed(self, z: Array) -> bool:
        return all(z[k] + start.data > 0 for k, start in self._positive if start.op == "const")

    def descend(self, precision: Precision, z: Array) -> tuple[Array, float]:
        """The coefficients at a minimum, and the sum of squares there."""
        with precision.context():
            enough, damping = (10 * _EXACT.one) ** (1 - precision.digits), 0.0
            both, fresh = self._at(precision, z, True), True
            f, slopes = both[:, 0], both[:, 1:]
            for _ in range(60 + precision.digits // 4):
                if largest(f) <= enough:
                    break
                step = least_step(slopes, f, damping, precision.digits)
                if largest(slopes.dot(step)) <= max(enough, largest(f) / 1e4) and fresh and damping < 1:
                    break  # nothing in the sieve can lower it
                try:
                    found = self._at(precision, z - step, False)[:, 0] if self._allowed(z - step) else f
                except (Undefined, NoConvergence):
                    found = f
                better = found.dot(found) < f.dot(f)
                if better:
                    quick, z, f, fresh = 1e6 * found.dot(found) < f.dot(f), z - step, found, self.fitter.linear
                    damping = damping / 8 if damping > 1e-4 else 0.0
                elif fresh and (damping := 8 * damping + 1e-3) > 1e9:
                    break
                if not fresh and not (better and quick):
                    slopes, fresh = self._at(precision, z, True)[:, 1:], True
            return z, float(f.dot(f))


def least_step(slopes: Array, f: Array, damping: float, digits: int) -> Array:
    """The damped least-squares solution of slopes · step = f. It leaves alone what nothing depends on."""
    lengths = sqrt((slopes * slopes).sum(axis=0))
    real = lengths > (10 * _EXACT.one) ** (2 - digits)
    scaled = np.where(real, slopes / np.where(real, lengths, _EXACT.one), _EXACT.zero)
    normal = product(scaled.T, scaled) + np.diag([_EXACT.one * damping] * len(lengths))
    step = SingularSystem(normal, digits, 10.0 ** -min(0.8 * digits, 300)).solve(scaled.T.dot(f))[0]
    return step / np.where(real, lengths, _EXACT.one)


def check_identified(exprs: sp.Tuple, expansion: Expansion, accuracy: int, digits: int) -> None:
    """Refuse expressions in the unknowns that other values of them, which fit the law as well, would change."""
    precision = expansion.precision(accuracy)
    for expr in exprs:
        speeds = [[(UNIT, batch) for batch in expansion.along(partial(slope_in, expr))]]
        kept: list[Array] = []

        def work(compute: Compute, speeds: list = speeds, kept: list[Array] = kept) -> Array:
            slopes, squares, own = expansion.assemble(compute, expansion.slope_pairs, expansion.size_pairs, speeds)
            sizes = np.maximum(sqrt(squares), np.abs(slopes).max(axis=1, keepdims=True))
            kept[:] = slopes / np.where(sizes > 0, sizes, _EXACT.one), own[0] / (largest(own) or 1)
            return np.concatenate([kept[0].ravel(), own[0] / max(largest(own), 1)])

        precision.settle(work, "The expression")
        with precision.context():
            slopes, own = kept
            left = own - slopes.T.dot(least_step(slopes.T, own, 0.0, accuracy))
        if largest(left) > (tolerance(digits) if expansion.model.is_finite else 1e-3):
            raise not_identified(expansion, left, str(expr))


def not_identified(expansion: Expansion, null: Array, what: str = "the parameter") -> NotIdentified:
    """`null` holds a change of the unknowns' coefficients that leaves the restrictions as they are."""
    moving = moved_by(null, expansion.directions, expansion.directions.values())
    return NotIdentified(
        f"The model does not identify {what} at this law: {listed(moving)} can change, and {what} with "
        f"{'them' if len(moving) > 1 else 'it'}, while the law stays the same. Add a restriction, or ask for a "
        "quantity that they all agree on, such as a contrast."
    )
