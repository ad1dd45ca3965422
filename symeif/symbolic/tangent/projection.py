"""The projection of a gradient onto a model's tangent space, which is the KL projection linearised at ε = 0."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from ...calculus.derivatives import partial, solve_linear
from ...calculus.expectations import Algebra, pinned
from ...calculus.point_masses import factored
from ...calculus.sweep import GradientTerm
from ...errors import NotIdentified
from ...language.nodes import mean
from ...language.variables import Variable, listed, variables_of
from ...mechanism.breaches import spread
from ...models.blocks import Block
from ...models.model import Model
from . import block_scores as rules
from .weights import weights


def gathered(expr: sp.Expr, given: Iterable[Variable]) -> sp.Expr:
    """A sum with its terms grouped by their factors that are random given `given`."""
    known, groups = set(given), dict[sp.Expr, sp.Expr]()
    for term in sp.Add.make_args(expr):
        factors = sp.Mul.make_args(term)
        random = sp.Mul(*(x for x in factors if not variables_of(x) <= known))
        groups[random] = groups.get(random, 0) + sp.Mul(*(x for x in factors if variables_of(x) <= known))
    return sp.Add(*(factored(weight) * random for random, weight in groups.items()))


def merged(expr: sp.Expr) -> sp.Expr:
    """w·(a − b) + w·(b − c) as w·(a − c), wherever something cancels."""
    terms: list[sp.Expr] = []
    residuals: dict[sp.Expr, tuple[int, sp.Expr, sp.Expr]] = {}
    for term in sp.Add.make_args(expr):
        scale, rest = term.as_coeff_Mul()
        sums = [x for x in sp.Mul.make_args(rest) if x.is_Add]
        if len(sums) == 1 and (weight := rest / sums[0]) in residuals:
            place, first_scale, first = residuals[weight]
            both = first + scale / first_scale * sums[0]
            if len(sp.Add.make_args(both)) < len(sp.Add.make_args(first)) + len(sums[0].args) - 1:
                if first_scale < 0 < scale:
                    first_scale, both = -first_scale, -both
                terms[place], residuals[weight] = first_scale * weight * both, (place, first_scale, both)
                continue
        elif len(sums) == 1:
            residuals[weight] = len(terms), scale, sums[0]
        terms.append(term)
    return sp.Add(*terms)


@dataclass(frozen=True)
class Held:
    """A gradient with the unknown numbers held still: its projection, and how the functional moves with each."""

    expr: sp.Expr
    speeds: list[sp.Expr]


class TangentSpace:
    """Scores are those of the blocks with the unknown numbers still, plus one least informative score for each."""

    def __init__(self, model: Model, algebra: Algebra) -> None:
        self.model, self.algebra = model, algebra
        self.unknowns = [] if model.general else list(model.numbers)
        self.scores = {block: [self._score(block, s) for s in self.unknowns] for block in model.restricted_blocks}

    def _inner(self, f: sp.Expr, score: sp.Expr, block: Block, given: Sequence[Variable] = ()) -> sp.Expr:
        """E[f · score | given]."""
        if f == 0 or score == 0:
            return sp.S.Zero
        return rules.inner(block, f, score, given, self.algebra)

    def _along_functions(self, f: sp.Expr, block: Block) -> sp.Expr:
        """The projection of f onto the scores of the block's unknown functions, point by point."""
        if not block.functions or not rules.is_pointwise(block):
            return sp.S.Zero
        given = block.functions[0].arguments
        scores = [self._raw_score(block, function.symbol) for function in block.functions]
        information = [[self._inner(a, b, block, given) for b in scores] for a in scores]
        weights = solve_linear(information, [self._inner(f, score, block, given) for score in scores])
        if weights is None:
            raise NotIdentified(f"The model does not identify {listed(x.symbol for x in block.functions)}.")
        return sp.Add(
            *(weight * term for weight, s in zip(weights, scores) for term in rules.weighted_moments(s, block.parents))
        )

    def _raw_score(self, block: Block, unknown: sp.Symbol) -> sp.Expr:
        return self.model.named(rules.score(block, unknown, self.algebra))

    def _score(self, block: Block, unknown: sp.Symbol) -> sp.Expr:
        score = self._raw_score(block, unknown)
        return gathered(score - self._along_functions(score, block), block.parents) if block.functions else score

    def project(self, terms: Sequence[GradientTerm], functional: sp.Expr) -> Held:
        total, speeds = sp.S.Zero, [self.algebra.reduce(partial(functional, s)) for s in self.unknowns]
        for term in terms:
            f, used = self.algebra.reduce(term.expr), variables_of(term.expr)
            touched = [
                block
                for block in self.model.blocks
                if not used <= set(block.history) and not {*block.history, *block.variables} <= term.centred
            ]
            if all(block.free for block in touched):
                total += f
                continue
            for block in touched:
                within = len(touched) == 1 and set(block.history) <= term.centred
                total += self.model.named(
                    rules.tangent(block, rules.part(block, f, within, self.algebra), self.algebra)
                )
                total += self._along_functions(f, block)
                for k, score in enumerate(self.scores.get(block, ())):
                    speeds[k] += self._inner(f, score, block)
        return Held(merged(total), speeds)

    def efficient(self, own: Held, constraints: Sequence[Held]) -> tuple[sp.Expr, list[sp.Expr]]:
        """The EIF, and how much of each equation's gradient was taken off to get it.

        The EIF is own + Σ wᵢ Sᵢ − Σ cⱼ gⱼ, with a score S for each unknown and a gradient g for each equation. It must
        have the parameter's speed along each score, and keep every equation.
        """
        count = len(self.unknowns)
        if not count and not constraints:
            return own.expr, []
        scores = [sp.Add(*(found[i] for found in self.scores.values())) for i in range(count)]
        matrix, right = self._system(own, constraints)
        used = [i for i, row in enumerate(matrix) if i < count or any(row)]  # the blocks may plainly imply an equation
        matrix, right = [[matrix[i][j] for j in used] for i in used], [right[i] for i in used]
        found = solve_linear(matrix, right)
        if found is None or sum(score != 0 for score in scores) + len(used) - count < count:
            raise NotIdentified(f"The restrictions do not identify all of {listed(self.unknowns)}.")
        if len(used) > count and (self.model.restricted_blocks or self.model.is_finite):
            sizes = [sp.S.Zero] * count + [mean(spread(self.model.equations[i - count])) for i in used[count:]]
            found = weights(matrix, right, sizes)
        directions = scores + [-c.expr for c in constraints]
        correction = factored(sp.Add(*(_scaled(w, directions[i]) for w, i in zip(found, used))))
        return own.expr + correction, [
            dict(zip(used, found)).get(count + j, sp.S.Zero) for j in range(len(constraints))
        ]

    def _system(self, own: Held, constraints: Sequence[Held]) -> tuple[list[list[sp.Expr]], list[sp.Expr]]:
        """The linear equations for w and c: a row for each unknown, and then one for each equation."""
        unknowns, equations = range(len(self.unknowns)), range(len(constraints))

        def information(i: int, j: int) -> sp.Expr:
            return sp.Add(*(self._inner(found[i], found[j], block) for block, found in self.scores.items()))

        matrix = [[information(i, j) for j in unknowns] + [c.speeds[i] for c in constraints] for i in unknowns]
        for a, c in enumerate(constraints):
            spreads = [self.algebra.inner(*_ordered(a, b, constraints)) for b in equations]
            matrix.append([-speed for speed in c.speeds] + spreads)
        random = sp.Add(*filter(variables_of, sp.Add.make_args(own.expr)))  # a gradient is orthogonal to constants
        return matrix, own.speeds + [self.algebra.inner(random, c.expr) for c in constraints]


def _ordered(a: int, b: int, constraints: Sequence[Held]) -> tuple[sp.Expr, sp.Expr]:
    return constraints[min(a, b)].expr, constraints[max(a, b)].expr


def _scaled(weight: sp.Expr, direction: sp.Expr) -> sp.Expr:
    if direction.could_extract_minus_sign():
        weight, direction = -weight, -direction
    return pinned(weight * direction)
