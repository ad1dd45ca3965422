"""`plot_eif`: an EIF as a curve in one variable, with the numeric route's points on it."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from ..errors import SymEIFError
from ..integration.arithmetic.arrays import Array
from ..language.nodes import density_node
from ..language.parameters import Parameter
from ..language.variables import Discrete, PointLike, Variable, listed
from ..laws.evaluation import Vectorised, check_complete, named
from ..laws.law import Law
from ..laws.lowering import Lowering
from ..mechanism.computing import with_constants
from ..models.constraints import unknowns_in
from ..models.model import Model
from ..numbers import entries, exact, real_number
from ..numeric.automatic import check_differentiable, limit
from ..numeric.problem import Point, Problem
from ..printing.figures import BLUE, ORANGE, axes, literal
from .labels import check_component, where
from .reference_eif import formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIGITS, _NODES, _DRAWS, _MOST_VALUES = 5, 400, 2000, 60


def read_along(along: Any, law: Law, point: Point) -> Variable:
    """By default the variable that has no value, or else the first continuous one."""
    if along is None:
        return min(law.variables, key=lambda v: (v in point, isinstance(v, Discrete)))
    if (variable := named(along, law.variables)) not in law.variables:
        raise SymEIFError(f"along must be one of the variables {listed(law.variables)}, not {along!r}.")
    return variable


def places(variable: Variable, law: Law, between: Any = None, including: sp.Expr | None = None) -> Array:
    """Values of a variable to draw at: `between` two ends, or over the bulk of the law."""
    bounds = float(variable.space.inf), float(variable.space.sup)
    if between is not None:
        ends = [float(real_number(end, "An end of between")) for end in np.ravel(np.array(between, dtype=object))]
        if len(ends) != 2 or not bounds[0] <= ends[0] < ends[1] <= bounds[1]:
            raise SymEIFError(f"between must be two numbers, lower then upper, within {variable.space}.")
    elif isinstance(variable, Discrete) and variable.values:
        ends = list(bounds)
    else:
        ends = list(np.quantile(law.origin.sample(_DRAWS, 0)[variable], [0.002, 0.998]))
        ends = [bound if abs(end - bound) < (ends[1] - ends[0]) / 4 else end for end, bound in zip(ends, bounds)]
    if including is not None:
        ends = [min(ends[0], float(including)), max(ends[1], float(including))]
    if not isinstance(variable, Discrete):
        return ends[0] + (np.arange(_NODES) + 0.5) * (ends[1] - ends[0]) / _NODES
    if variable.values:
        return np.array([value for value in map(float, variable.values) if ends[0] <= value <= ends[1]])
    return np.unique(np.linspace(np.ceil(ends[0]), np.floor(ends[1]), _MOST_VALUES).round())


def value_of(variable: Variable, x: float) -> sp.Expr:
    """The exact value that a place stands for."""
    values = variable.values if isinstance(variable, Discrete) else None
    return min(values, key=lambda value: abs(float(value) - x)) if values else exact(x)


class EIFCurve:
    """One problem's EIF along a variable."""

    def __init__(self, problem: Problem, along: Variable, component: int) -> None:
        self.problem, self.along, self.component = problem, along, component
        self.derivation = formula(problem)

    def pick(self, value: Any) -> Any:
        parts = entries(value)
        return parts[check_component(self.component, len(parts))]

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return self.derivation.lambdify(self.problem.law)  # type: ignore[union-attr]

    @cached_property
    def _density(self) -> Vectorised:
        law = self.problem.law.origin
        variables = [v for v in law.variables if v not in law.atoms]
        return Vectorised(
            [Lowering(law.measure)(density_node(variables) if variables else sp.S.One)], law, law.variables
        )

    def _columns(self, point: Point, xs: Array) -> list[Array]:
        return [xs if v == self.along else np.full(len(xs), float(point[v])) for v in self.problem.law.variables]

    def possible(self, point: Point, xs: Array) -> Array:
        """Which of the places lie in the law's support."""
        return self._density(self._columns(point, xs))[0] > 0

    def likely(self, point: Point, xs: Array, including: Any = None) -> Array:
        """The places; or fewer, if the other variables' values confine this one to a small part of them."""
        mass = np.cumsum(np.nan_to_num(self._density(self._columns(point, xs))[0]))
        if isinstance(self.along, Discrete) or self.along in self.problem.law.atoms or not 0 < mass[-1] < np.inf:
            return xs
        first, last = np.searchsorted(mass, [0.01 * mass[-1], 0.99 * mass[-1]])
        if last - first > len(xs) / 2:
            return xs
        ends = xs[max(first - 1, 0)], xs[min(last + 1, len(xs) - 1)]
        return places(self.along, self.problem.law, ends, including)

    def draw(self, ax: "Axes", point: Point, xs: Array, **style: Any) -> None:
        """The formula, where there is one."""
        if self.derivation:
            inside, ys = self.possible(point, xs), np.full(len(xs), np.nan)
            if inside.any():
                found = self._function(dict(zip(self.problem.law.variables, self._columns(point, xs[inside]))))
                found = found.reshape(inside.sum(), -1)
                ys[inside] = found[:, check_component(self.component, found.shape[1])]
            if isinstance(self.along, Discrete):
                style.update(marker=".", linewidth=0.8)
            ax.plot(xs, ys, **style)

    def numeric(self, point: Point, xs: Array) -> list[float]:
        """The numeric route's values, with NaN and a warning where it has none."""
        problem, values, failures = self.problem, [], []
        points = [{**point, self.along: value_of(self.along, x)} for x in xs]
        check_differentiable(problem, points[len(points) // 2])
        for x, place in zip(xs, points):
            try:
                values.append(limit(problem, problem.point(place)).value)
            except SymEIFError as error:
                values.append(None)
                failures.append((x, error))
        if len(failures) == len(xs) and not self.derivation:
            raise failures[0][1]
        if failures:
            x, why = failures[0]
            warnings.warn(f"{len(failures)} numeric points are left out. At {self.along} = {x:g}: {why}", stacklevel=3)
        return [np.nan if value is None else float(self.pick(value)) for value in values]

    def label(self, ax: "Axes", point: Point) -> None:
        from matplotlib.ticker import MaxNLocator

        others = where({v: value for v, value in point.items() if v != self.along})
        vector = isinstance(self.problem.psi, sp.MatrixBase) or self.component
        ax.set(xlabel=literal(self.along), ylabel=f"EIF, component {self.component}" if vector else "EIF")
        ax.set_title(literal(f"At {others}") if others else "", fontsize="medium", wrap=True)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
        if isinstance(self.along, Discrete):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def plot_eif(
    psi: Parameter,
    model: Model,
    law: Law,
    at: PointLike = None,
    *,
    along: Any = None,
    between: Any = None,
    points: int = 7,
    nonparametric: bool | None = None,
    component: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the EIF as the variable `along` moves and the others stay as in `at`, and return the axes.

    The curve is the derived formula, and the `points` on it come from the numeric route, which never sees it. Where
    there is no formula the points are joined instead. In a restricted model the nonparametric EIF is drawn too,
    unless the parameter holds one of the model's unknowns. `between` gives the ends, by default the bulk of the law.

    >>> from sympy import Eq, stats
    >>> from symeif import Continuous, E, density
    >>> X = Continuous("X", 0, 1)
    >>> ax = plot_eif(E(density(X)), Model(X, restrictions=[Eq(E(X), 0.375)]), Law(stats.Beta(X, 3, 5)))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['in the model', 'nonparametric', 'numeric route']
    """
    if isinstance(points, bool) or not isinstance(points, int | np.integer) or points < 0:
        raise SymEIFError(f"points is how many numeric points to draw, a whole number, not {points!r}.")
    problem = Problem(psi, model, law, at, digits=_DIGITS, freely=True)
    point = with_constants(at, law, model, problem.psi if problem.is_function else psi)[3]
    along = read_along(along, problem.law, point)
    check_complete(point, set(law.variables) - {along})
    curves = [EIFCurve(problem, along, component)]
    if free := _nonparametric(problem, nonparametric):
        curves.append(EIFCurve(free, along, component))

    xs = places(along, problem.law, between)
    xs = curves[0].likely(point, xs) if between is None else xs
    inside = xs[curves[0].possible(point, xs)]
    if not len(inside):
        raise SymEIFError(f"No value of {along} here is in the law's support. Change `at` or `between`.")
    if not (points or curves[0].derivation):
        raise SymEIFError("There is no formula to draw, so points must be at least 1.")
    marks = inside[np.unique(((np.arange(points) + 0.5) * len(inside) / max(points, 1)).astype(int))]
    numeric = [curve.numeric(point, marks) if points else [] for curve in curves]

    ax = axes(ax, 6.4, 4)
    names = ("in the model", "nonparametric") if free else ("EIF",)
    for curve, name, colour, line, ys in zip(curves, names, (BLUE, ORANGE), ("-", "--"), numeric):
        curve.draw(ax, point, xs, color=colour, linestyle=line, label=name)
        if not curve.derivation:
            ax.plot(marks, ys, color=colour, linestyle=line, linewidth=1, label=f"{name} (points joined)")
    for k, ys in enumerate(numeric if points else ()):
        ax.plot(marks, ys, "o", color=ax.xaxis.label.get_color(), mfc="none", label=None if k else "numeric route")
    curves[0].label(ax, point)
    return ax


def _nonparametric(problem: Problem, wanted: bool | None) -> Problem | None:
    """The same parameter in the model with no restrictions."""
    model = problem.model
    if not model.statements or not (wanted or wanted is None):
        return None
    try:
        if unknowns := unknowns_in(sp.Tuple(*problem.parts)).intersection(model.unknowns):
            raise SymEIFError(f"It holds the unknown {min(map(str, unknowns))}.")
        return Problem(problem.psi, Model(*model.variables), problem.law, digits=_DIGITS)
    except SymEIFError as error:
        if wanted:
            raise SymEIFError(
                f"The parameter has no meaning outside its model, so leave nonparametric out. {error}"
            ) from None
        return None
