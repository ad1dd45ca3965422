"""Shows the solution of a linear system as a paper does, with a matrix and its inverse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from ...language.nodes import Mean, Operator
from ...language.phrases import Phrase
from ...language.variables import variables_of
from ...printing.break_lines import ems
from ...printing.display import Math
from ...printing.formulas import latex
from ...printing.matrices import MatrixEntries, MatrixProduct, Outer, Transposed
from ...printing.operators import expectation
from ...printing.shortening import linear_in, shortest
from ..naming.matrix_names import MatrixNames, Product, Rows, common_factor, facing
from .equation_weights import EquationWeights


@dataclass(frozen=True)
class NamedSystem:
    """matrix · unknowns = right, in short names."""

    unknowns: list[sp.Expr]
    matrix: Rows
    right: list[sp.Expr]
    redundant: bool = False  # whether some of its equations may follow from the others
    speeds: int | None = None  # if these are the weights of a model's equations, how many rows say anything


def _transposed(matrix: Rows) -> Rows:
    return [list(column) for column in zip(*matrix)]


def _integrand(entry: sp.Expr) -> sp.Expr:
    """Something of which a constant is the mean."""
    means = [node for node in entry.atoms(Mean) if not node.given and node.event == sp.true and not node.moved]
    return entry.xreplace({node: node.integrand for node in means}) if linear_in(entry, means) else entry


class Matrices:
    """The linear systems of one display. `is_mean(m, f)` says whether m is E[f]."""

    def __init__(self, names: MatrixNames, is_mean: Callable[[sp.Expr, sp.Expr], bool]) -> None:
        self.names, self._is_mean = names, is_mean
        self._weights: dict[sp.Expr, EquationWeights] = {}

    def copy(self, fresh: Callable[..., str], is_mean: Callable[[sp.Expr, sp.Expr], bool]) -> "Matrices":
        other = Matrices(self.names.copy(fresh), is_mean)
        other._weights = self._weights
        return other

    def name_of_gradients(self, count: int) -> str | None:
        """What the formula calls the gradients of the model's equations, if it has all `count` of them."""
        whole = (own for own in self._weights.values() if len(own.gradients) == count and all(own.gradients))
        return next((getattr(own.name_of_gradients(self.names), "name", None) for own in whole), None)

    def _moments(self, matrix: Rows, x: Sequence[sp.Expr], label: sp.Expr) -> sp.Expr:
        """The matrix as E[w·x·xᵀ] or E[x·zᵀ] if it is one, and else entry by entry."""
        if x[0] != 0 and not variables_of(grid := MatrixEntries.of(matrix)) and grid.has(Operator):
            z = [shortest(_integrand(entry) / x[0]) for entry in matrix[0]]
            pairs = [(i, j) for i in range(len(x)) for j in range(len(z))]
            for weight in (sp.S.One, shortest(z[0] / x[0])):
                if all(self._is_mean(matrix[i][j], weight * x[i] * x[j]) for i, j in pairs):
                    return sp.Mul(
                        weight.as_coeff_Mul()[0],
                        expectation(weight.as_coeff_Mul()[1] * Outer(label, Transposed(label))),
                    )
            divides = any(power.exp.is_negative and power.base in x for power in sp.Tuple(*z).atoms(sp.Pow))
            if not divides and all(self._is_mean(matrix[i][j], x[i] * z[j]) for i, j in pairs):
                return expectation(MatrixProduct(label, MatrixEntries.of([z])))
        return MatrixEntries.of(matrix)

    def solution(self, system: NamedSystem) -> Math:
        if system.speeds is not None:
            return self._weights[system.unknowns[0]].solution(self.names)
        sign, matrix = facing(system.matrix)
        if len(matrix) == 1:
            ratio = shortest(system.right[0] / system.matrix[0][0])
            return Math(system.unknowns[0], Phrase(ratio, ", or 0 if that is 0/0") if system.redundant else ratio)
        inverse = self.names.inverse(self.names.named("M J B", MatrixEntries.of(matrix)), system.redundant)
        column = MatrixEntries.of([shortest(sign * entry)] for entry in system.right)
        return Math(MatrixEntries.of([c] for c in system.unknowns), MatrixProduct(inverse, column))

    def _product(self, formula: sp.Expr, system: NamedSystem) -> Product | None:
        """A formula that is linear in the solution c, with cᵀx written out."""
        if len(system.unknowns) < 2 or not formula.has(*system.unknowns):
            return None
        if (count := system.speeds) is not None:
            speeds = _transposed([row[count:] for row in system.matrix[:count]])
            own = EquationWeights(formula, system.unknowns, speeds, system.right[:count], system.redundant)
            return self._weights.setdefault(system.unknowns[0], own).product(self.names)
        if (parts := linear_in(formula, system.unknowns)) is None:
            return None
        weights = [shortest(parts[c]) for c in system.unknowns]
        scale = common_factor(weights) if sum(weight != 0 for weight in weights) > 1 else sp.S.One
        sign, column = facing([[weight / scale] for weight in weights])
        x, label = (
            [entry for (entry,) in column],
            self.names.named("g h" if scale.is_number else "x z", MatrixEntries.of(column)),
        )
        turn, matrix = facing(_transposed(system.matrix))
        number, moments = self._moments(matrix, x, label).as_coeff_Mul()
        main = self.names.named("M J B", moments)
        flip, (row,) = facing([system.right])
        chain = self.names.inverse(main, system.redundant), label
        return Product(shortest(parts[None]), shortest(sign * turn * flip * scale / number), row, chain)

    def _shown(self, product: Product, rows: Rows) -> sp.Expr:
        if not any(map(any, rows)):
            return product.rest
        if rows == sp.eye(len(rows[0])).tolist():
            front = []
        elif ems(latex(grid := MatrixEntries.of(rows))) < 12:
            front = [grid]
        else:
            front = [Transposed(self.names.named("b d k", MatrixEntries.of(_transposed(rows))))]
        return product.rest + product.scale * MatrixProduct(*front, *product.chain)

    def written(self, formulas: Sequence[sp.Expr], systems: Sequence[NamedSystem]) -> list[sp.Expr]:
        """The formulas with matrices in place of the systems' unknowns; as one, if they are rows of one product."""
        systems = sorted(systems, key=lambda system: system.speeds is None)
        found = [[p for system in systems if (p := self._product(formula, system))] for formula in formulas]
        first = found[0][0] if found[0] and found[0][0].chain else None
        if first and all(len(own) == 1 and own[0].rest == 0 and own[0].chain == first.chain for own in found):
            ratios = [shortest(own[0].scale / first.scale) for own in found]
            if all(ratio.is_number for ratio in ratios):
                return [self._shown(first, [[ratio * b for b in own[0].row] for ratio, own in zip(ratios, found)])]
        return [self._shown(own[0], [list(own[0].row)]) if own else formula for formula, own in zip(formulas, found)]
