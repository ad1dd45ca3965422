"""Reads a model whose hidden units fall into finitely many strata, as compliers and always-takers do.

The full data are covariates, switches, hidden variables and noise. The switches are independent of the hidden variables
given the covariates, and each noisy variable has a known law given its parents. The finite hidden variables make up the
stratum, and the model may rule some strata out. The observed law is then a known linear map of a free law.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from ...language.cells import cells_of, count_cells
from ...language.variables import Variable, is_finite, variables_of
from ...laws.distributions.factors import Factor
from ...models.constraints import unknowns_in
from ...models.model import Model
from ...models.observation import Observation
from ...models.restrictions.independence import Independent
from .graphoid import Triple, closure, follows, triple
from .patterns import NoRule
from .premises import Premises, excluded_by, independence_in, observed_statements, sorted_restrictions, whole

Cell = Mapping[Variable, sp.Expr]
Sources = tuple[Variable, ...]
_MOST_VIEWS = 1024


@dataclass(frozen=True)
class Look:
    """What a unit shows: the values of the switches and of the finite `marks`, and which other variables are `live`."""

    arm: tuple[sp.Expr, ...]
    marks: tuple[sp.Expr, ...]
    live: frozenset[Variable]


@dataclass(frozen=True)
class View:
    """With this `chance`, a unit of a stratum has a `look`, in which each live variable equals its source."""

    stratum: int
    chance: sp.Expr
    look: Look
    sources: Mapping[Variable, Variable]


@dataclass(frozen=True, eq=False)
class Strata:
    observation: Observation
    covariates: tuple[Variable, ...]
    switches: tuple[Variable, ...]
    noise: tuple[Factor, ...]
    cells: Sequence[Cell]

    @cached_property
    def noisy(self) -> tuple[Variable, ...]:
        return tuple(factor.variables[0] for factor in self.noise)

    @cached_property
    def marks(self) -> tuple[Variable, ...]:
        """The finite observed variables that depend on the stratum."""
        return tuple(v for v in self.observation.variables if is_finite(v) and v not in self.covariates + self.switches)

    @cached_property
    def carried(self) -> tuple[Variable, ...]:
        """The hidden variables that are not finite."""
        return tuple(v for v in self.observation.hidden if not is_finite(v))

    def draws(self, cell: Cell) -> Iterator[tuple[sp.Expr, Cell]]:
        """The cell with each value of the noise, and the chance of that."""
        for noise in cells_of(self.noisy):
            if (chance := sp.Mul(*(factor.density for factor in self.noise)).xreplace({**cell, **noise})) != 0:
                yield chance, {**cell, **noise}

    @cached_property
    def views(self) -> list[View]:
        return [
            self._view(k, chance, cell)
            for k, stratum in enumerate(self.cells)
            for arm in cells_of(self.switches)
            for chance, cell in self.draws({**stratum, **arm})
        ]

    def _view(self, stratum: int, chance: sp.Expr, cell: Cell) -> View:
        definitions = self.observation.definitions
        values = {v: x.xreplace(cell) for v, x in definitions.items() if v not in self.covariates}
        sources = {v: x for v, x in values.items() if not x.is_number}
        if any(x not in self.carried or is_finite(v) for v, x in sources.items()):
            raise NoRule
        arm, marks = (tuple(values[v] for v in part) for part in (self.switches, self.marks))
        return View(stratum, chance, Look(arm, marks, frozenset(sources)), sources)

    @cached_property
    def names(self) -> dict[Variable, Variable]:
        """The one observed variable that ever shows each source."""
        pairs = {pair for view in self.views for pair in view.sources.items()}
        found = {source: name for name, source in pairs}
        if len(found) < len(pairs) or len({(name, source.space) for name, source in pairs}) > len({*found.values()}):
            raise NoRule
        return found

    def mixing(self, names: Sequence[Variable]) -> tuple[list[tuple[int, Sources]], list[Look], sp.Matrix]:
        """Rows (stratum, sources of these names), the looks that show the names, and their chances in each row."""
        chances: dict[tuple[int, Sources], dict[Look, sp.Expr]] = {}
        for view in (view for view in self.views if view.look.live.issuperset(names)):
            row = chances.setdefault((view.stratum, tuple(view.sources[v] for v in names)), {})
            row[view.look] = row.get(view.look, 0) + view.chance
        looks = list(dict.fromkeys(look for row in chances.values() for look in row))
        entries = [row.get(look, 0) for row in chances.values() for look in looks]
        return list(chances), looks, sp.Matrix(len(chances), len(looks), entries)

    def leaves_observed_free(self) -> bool:
        """Whether no mean of the observed variables is tied to others, but for each arm's total of one."""
        looks = {view.look for view in self.views}
        if len({(look.arm, look.marks) for look in looks}) < len(looks):
            return False
        totals = count_cells(self.switches) - 1
        return all(m.cols - m.rank(simplify=True) == (0 if names else totals) for names, m in self._mixings.items())

    @cached_property
    def _mixings(self) -> dict[Sources, sp.Matrix]:
        live = list(dict.fromkeys(self.names.values()))
        parts = (part for size in range(len(live) + 1) for part in itertools.combinations(live, size))
        return {names: self.mixing(names)[2] for names in parts}

    @property
    def pivots(self) -> list[sp.Expr]:
        """Minors of the mixing matrices, which keep their ranks wherever none of these is zero."""
        found = []
        for matrix in (matrix for matrix in self._mixings.values() if matrix.free_symbols):
            columns = matrix[:, list(matrix.rref(simplify=True)[1])]
            found.append(sp.factor(columns[list(columns.T.rref(simplify=True)[1]), :].det(method="berkowitz")))
        return found


def read_strata(model: Model, observation: Observation) -> tuple[Strata, Premises, list[Independent]]:
    """The strata; the premises, with just the factors and equations left over; and the independences to keep."""
    premises, full = sorted_restrictions(model, observation), model.variables
    implied = {factor: independence_in(factor, full, {}) for factor in premises.factors}
    statements = [*premises.statements, *filter(None, implied.values())]
    known = closure(s.triple for s in statements if not s.held and not s.partial)
    noise = _noise(premises, known)
    noisy = [factor.variables[0] for factor in noise]
    seen = [v for v in full if v in observation.definitions and v not in noisy]
    hidden = [v for v in observation.hidden if v not in noisy]
    deciding = variables_of(sp.Tuple(*(x for v, x in observation.definitions.items() if v != x)))
    deciding = deciding.union(
        *(fact.left for fact in known if fact.right.issuperset(hidden) and not fact.given.intersection(hidden))
    )
    switches, covariates = ([v for v in seen if (v in deciding) == wanted] for wanted in (True, False))
    finite = [v for v in hidden if is_finite(v)]
    if not all(map(is_finite, switches)) or count_cells((*finite, *switches, *noisy)) > _MOST_VIEWS:
        raise NoRule
    needed = [triple(switches, hidden, covariates), *(_alone(f, full, noisy[k:]) for k, f in enumerate(noise))]
    if not all(follows(goal, known) for goal in needed):
        raise NoRule
    kept = observed_statements(statements, [s for s in implied.values() if s], list(filter(None, needed)), observation)
    excluded = {equation: excluded_by(equation, finite) for equation in premises.equations}
    ruled_out = [context for contexts in excluded.values() for context in contexts]
    cells = [cell for cell in cells_of(finite) if not any(context <= cell.items() for context in ruled_out)]
    if not cells:
        raise NoRule
    rest = replace(
        premises,
        factors=[factor for factor in premises.factors if factor not in noise],
        equations=[equation for equation, contexts in excluded.items() if not contexts],
    )
    return Strata(observation, tuple(covariates), tuple(switches), tuple(noise), cells), rest, kept


def _alone(factor: Factor, full: Sequence[Variable], but: Sequence[Variable]) -> Triple | None:
    """That a factor's variable is independent of all but some others, given its parents."""
    return triple(factor.variables, set(full) - set(but), variables_of(whole(factor)) - set(factor.variables))


def _noise(premises: Premises, known: Sequence[Triple]) -> list[Factor]:
    """The known factors of finite variables that involve a hidden one, and on which nothing else depends."""
    model, hidden = premises.model, set(premises.observation.hidden)
    found: list[Factor] = []
    for factor in sorted(premises.factors, key=lambda f: -model.variables.index(f.variables[0])):
        (variable, *others), unseen = factor.variables, variables_of(whole(factor)) & hidden
        plain = not others and is_finite(variable) and unknowns_in(whole(factor)).isdisjoint(model.unknowns)
        later = [variable, *(other.variables[0] for other in found)]
        if plain and unseen and all(map(is_finite, unseen)) and follows(_alone(factor, model.variables, later), known):
            found.insert(0, factor)
    return found
