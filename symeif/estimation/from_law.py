"""The one-step estimator from a fitted law: by the formula, row by row, or by one perturbation toward all rows."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ..errors import SymEIFError
from ..integration.arithmetic.arrays import Array
from ..integration.graph import ONE, Node
from ..language.nodes import Density, Solution, all_operators
from ..language.parameters import Parameter
from ..language.variables import Continuous, Variable, listed, variables_of
from ..laws.data.frames import Data
from ..laws.data.rows import row_index, typed
from ..laws.evaluation import Vectorised
from ..laws.kernels import Path
from ..laws.law import Fitted, Law
from ..laws.lowering import Lowering, symbols
from ..laws.measures import Chain, Fixed, Measure, Single
from ..mechanism.membership import check_pair, lowering_in_model
from ..models.model import Model
from ..numbers import entries
from ..numeric.automatic import check_differentiable, limit
from ..numeric.problem import Problem
from ..parallel import completed
from ..symbolic.derive import derive
from .result import Parts
from .ties import atoms_smoothed

_TASK = 8  # rows in one task of the pointwise method
_CUTS = 8  # kernels at whose edges one integral is cut: beyond that, the cost grows faster than their number


@dataclass(frozen=True, eq=False)
class _OverRows:
    """The mixture, over a hidden row index, of a measure that depends on it."""

    index: Measure
    measure: Measure

    @property
    def own(self) -> Sequence[Node]:
        return self.measure.own

    def joint(self, body: Node, fixed: Fixed) -> Node:
        return Chain((self.index, self.measure)).joint(body, fixed)


@dataclass(frozen=True, eq=False)
class _TowardRows(Path):
    """The path toward the uniform mixture of the kernels at `rows`."""

    rows: Array = field(kw_only=True)

    @cached_property
    def _table(self) -> tuple[Measure, list[Node]]:
        return row_index(self.rows, len(self.rows))

    @cached_property
    def centre(self) -> dict[Variable, Node]:
        return dict(zip(self.law.variables, self._table[1]))

    @cached_property
    def spike(self) -> Measure:
        kernels: Any = super().spike
        # Their windows move with the row, so none is a single spike that an outer integral can treat apart.
        plain = (Single(factor.base) if isinstance(factor, Single) else factor for factor in kernels.factors)
        return _OverRows(self._table[0], Chain(tuple(plain)))

    def inputs(self, point: Mapping[sp.Symbol, sp.Expr], lam: sp.Expr) -> dict[Node, Node]:
        return {**self.law.inputs, self.lam: Lowering()(lam)}

    def narrowness(self, point: Mapping[sp.Symbol, sp.Expr], lam: sp.Expr) -> float:
        return super().narrowness(dict.fromkeys(point, sp.Integer(int(np.abs(self.rows).max()) + 1)), lam)


def _floats(value: Any) -> Array:
    return np.array([float(entry) for entry in entries(value)])


def _slopes(psi: Parameter, model: Model, law: Law, digits: int, rows: Array, together: bool) -> Array:
    """The EIF at each row; or, `together`, its mean over them, with ε and λ chosen for the first."""
    problem = Problem(psi, model, law, digits=digits)
    if together:
        problem.path = _TowardRows(problem.law, problem.path.shape, problem.path.smooth, rows=rows)
    points = (problem.point(dict(zip(problem.law.variables, row))) for row in rows[: 1 if together else None])
    return np.array([_floats(limit(problem, point).value) for point in points])


class FromLaw:
    """One problem at a fitted law, with the observations checked against that law's support."""

    def __init__(
        self, psi: Parameter, model: Model, data: Data, law: Law, digits: int, executor: Executor | None
    ) -> None:
        check_pair(model, law)
        self.psi, self.model, self.data, self.law, self.digits, self.executor = psi, model, data, law, digits, executor
        self.is_function = not isinstance(psi, sp.Basic | sp.MatrixBase)
        self.vector = isinstance(psi, sp.MatrixBase)
        self.seen = model.observe(law)  # the law of the rows
        self.rows = np.column_stack([np.array(typed(data.values(v)), dtype=float) for v in self.seen.variables])
        self.operators = [] if self.is_function else all_operators(sp.Tuple(*entries(psi)))
        self._refuse_quantiles_of_atoms()
        self.density = self._density()

    def _refuse_quantiles_of_atoms(self) -> None:
        """Their slopes are zero or infinite, whatever the law that the data came from."""
        roots = [node for node in self.operators if isinstance(node, Solution)] if self.law.atoms else []
        for root in roots:
            needed = all_operators(derive(root, Model(*self.model.variables)).eif) if not root.free_symbols else []
            if steps := {v for node in needed if isinstance(node, Density) for v in node.of} & self.law.atoms:
                raise SymEIFError(
                    f"The EIF of {root} needs the density of {listed(steps)}, which has point masses under this law. "
                    "Use Law.kde, or leave `law` out to fit the nuisances with learners."
                )

    def _density(self) -> Array:
        """The law's density at each row. It is zero on an edge of the support at most."""
        law = self.model.observe(self.law.origin)
        law.check(10)
        smooth = [v for v in law.variables if v not in law.atoms]
        columns = [self.rows[:, self.seen.variables.index(v)] for v in smooth]
        density = Vectorised([law.measure.joint(ONE, symbols(smooth))], law, smooth)
        found = np.broadcast_to(density(columns)[0], self.data.size)
        outside = ~(found > 0)
        for signs in np.ndindex(*[2] * sum(isinstance(v, Continuous) for v in smooth)):
            if outside.any():
                steps = dict(zip((v for v in smooth if isinstance(v, Continuous)), 2 * np.array(signs) - 1))
                near = [x + steps.get(v, 0) * 1e-9 * np.maximum(np.abs(x), 1) for v, x in zip(smooth, columns)]
                outside &= ~(density(near)[0] > 0)
        if outside.any():
            raise SymEIFError(
                f"The data are outside the support of the law in {self.data.rows(outside)}, where the EIF is "
                "undefined. Fit the law to data that cover them, or with a wider bandwidth."
            )
        return found

    def plug_in(self) -> Array:
        law = self.law.settled()
        if self.is_function:
            value = self.psi(law)
            self.vector = isinstance(value, list | tuple) or entries(value)[0] is not value
            return np.array(value, dtype=float) if isinstance(value, list | tuple) else _floats(value)
        parameters = map(self.model.in_full_data, entries(self.psi))
        return Vectorised(list(map(lowering_in_model(self.model, law, 10), parameters)), law, [])([])[:, 0]

    def symbolic(self) -> Array:
        if self.is_function:
            raise SymEIFError('A Python function has no formula. Use method="pointwise" or method="mixture".')
        values = derive(self.psi, self.model).lambdify(self.law)(dict(zip(self.seen.variables, self.rows.T)))
        return values.reshape(self.data.size, -1)

    def _run(self, groups: Sequence[Array], together: bool) -> Array:
        problem = Problem(self.psi, self.model, self.law, digits=self.digits)
        check_differentiable(problem, problem.point(dict(zip(self.seen.variables, self.rows[self.density.argmax()]))))
        tasks = [(self.psi, self.model, self.law, self.digits, rows, together) for rows in groups]
        found = dict(completed(_slopes, tasks, self.executor))
        return np.concatenate([found[k] for k in range(len(tasks))])

    def pointwise(self) -> Array:
        rows, places = np.unique(self.rows, axis=0, return_inverse=True)
        return self._run([rows[k : k + _TASK] for k in range(0, len(rows), _TASK)], False)[places.ravel()]

    def _conditioned(self) -> set[Variable]:
        """The variables at whose values the parameter or the projection may read a regression or a density."""
        model = self.model
        if self.is_function or model.unfit:
            return set(model.variables)
        nodes = [*self.operators, *all_operators(sp.Tuple(*(equation.functional for equation in model.equations)))]
        found = {v for node in nodes for v in variables_of(node)}
        for block in model.blocks if model.restricted_blocks else ():
            found.update(() if block.explicit else block.parents)
            found.update(block.variables if block.smoothness(list(model.numbers)) else ())
        return found

    def mixture(self) -> Array:
        """The slope is linear in H, so rows may go in groups where an integral must be cut at every kernel's edges."""
        count = sum(isinstance(v, Continuous) for v in self._conditioned() - self.law.atoms)
        size = round(_CUTS ** (1 / count**2)) if count else self.data.size
        rows = self.rows[np.argsort(self.density, kind="stable")]
        groups = [rows[k : k + size] for k in range(0, len(rows), size)]
        return np.average(self._run(groups, True), axis=0, weights=list(map(len, groups)))

    def parts(self, method: str, std_error: str | None) -> Parts:
        if method == "mixture" and self.data.weighted:
            raise SymEIFError('The mixture method gives every row the same weight. With weights, use "pointwise".')
        ways = {"symbolic": "the derived formula", "pointwise": "the numeric route at each row"}
        source = std_error if method == "mixture" else method
        values = None if source is None else self.symbolic() if source == "symbolic" else self.pointwise()
        correction = self.mixture() if values is None or method == "mixture" else self.data.average(values)
        note = f"From a fitted law, by {ways.get(method, 'one perturbation toward all the rows')}."
        note += f" The standard error is from {ways[std_error]}." if std_error else ""
        cautions = atoms_smoothed(sp.Tuple(*entries(self.psi)), self.law, self.data) if self.operators else []
        if self.data.weighted and isinstance(self.law.origin, Fitted):
            cautions.append(
                "The law was fitted without the weights, so it is no fit of the weighted population, and one step may "
                "not correct that. Leave `law` out, to fit the nuisances with the weights."
            )
        return Parts(self.plug_in(), correction, values, (note, *self.law.notes), tuple(cautions))
