"""Restates a problem with finitely many hidden strata, by solving the linear equations that mix them.

If f = Σ_v E[h_v(O) | hidden variables, V = v] in every stratum, then E[f | W] = Σ_v E[h_v(O) | W, V = v]. So the mean
of (A₁ − A₀)(Y₁ − Y₀) is a contrast of an instrument's arms, and a matrix inverse corrects a misclassified variable.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

from ...calculus.expectations import at_values
from ...calculus.regularity import Assumption
from ...language.cells import cells_of
from ...language.nodes import mean
from ...language.phrases import Phrase
from ...language.variables import Variable, in_order, is_binary, is_finite, variables_of
from ...models.model import Model
from ...models.observation import Observation
from ..explaining import independence, joined
from ..reading.patterns import Context, NoRule
from ..reading.premises import whole
from ..reading.strata import Cell, Look, Sources, Strata, read_strata
from ..restated import Restated, model_like
from .averaging import Averager
from .carrying import as_probabilities
from .integrands import multiplied_out


def as_unmixed(psi: sp.Expr, model: Model, observation: Observation) -> Restated:
    strata, premises, kept = read_strata(model, observation)
    if not strata.leaves_observed_free():
        raise NoRule
    identify, hidden = Unmixer(strata), set(observation.hidden)
    seen = [factor for factor in premises.factors if hidden.isdisjoint(variables_of(whole(factor)))]
    equations = [*premises.equations, *(e for f in premises.factors if f not in seen for e in as_probabilities(f))]
    carried = [e for equation in equations for e in _carried(equation, identify)]
    variables = [v for v in model.every_variable if v not in hidden]
    observed = model_like(model, variables, [*kept, *seen, *carried, *premises.observed])
    found = identify(psi)
    reasons, assumptions = _reasons(strata), _assumptions(strata)
    return Restated(
        found, psi, observed, identify, reasons, assumptions, _unseen(strata), (), bool(equations), strata.pivots
    )


def _carried(equation: sp.Eq, identify: "Unmixer") -> Iterator[sp.Eq]:
    """An equation in the observed law, once for each value of its free hidden variables."""
    free = [v for v in in_order(variables_of(equation)) if v in identify.hidden]
    if not all(map(is_finite, free)):
        raise NoRule
    for cell in cells_of(free):
        if not any(cell.items() <= stratum.items() for stratum in identify.strata.cells):
            raise NoRule
        yield sp.Eq(*identify(sp.Tuple(*equation.args).xreplace(cell)), evaluate=False)


class Unmixer(Averager):
    def __init__(self, strata: Strata) -> None:
        super().__init__(strata.observation.hidden, (*strata.covariates, *strata.switches))
        self.strata = strata

    def mean(self, f: sp.Expr, given: Sequence[Variable], held: Cell) -> sp.Expr:
        strata, f = self.strata, f.xreplace(held)
        if self.hidden.isdisjoint(variables_of(f)):
            return mean(f, given)
        f = f.xreplace(strata.observation.definitions).xreplace(held)
        if not strata.switches:
            return _by_factors(self._weights(f).get((), sp.S.Zero), given, {})
        inner, by_arm = sp.S.Zero, f.has(*strata.switches, *strata.noisy)
        for own in cells_of([v for v in strata.switches if by_arm and v not in held]):
            for arm, h in self._weights(f.xreplace(own), {**held, **own}).items():
                inner += at_values(own) * _by_factors(h, strata.covariates, dict(zip(strata.switches, arm)))
        return _by_factors(inner.xreplace(held), given, {})

    def _weights(self, f: sp.Expr, own: Cell | None = None) -> dict[tuple[sp.Expr, ...], sp.Expr]:
        """For each arm, h_v as a function of the observed variables. `own` is the arm in which f is taken."""
        strata, wanted = self.strata, dict[tuple[sp.Expr, sp.Expr], dict[tuple[int, Sources], sp.Expr]]()
        for k, stratum in enumerate(strata.cells):
            draws = strata.draws({**stratum, **(own or {})}) if f.has(*strata.noisy) else [(sp.S.One, stratum)]
            value = multiplied_out(sp.Add(*(chance * f.xreplace(cell) for chance, cell in draws)), powers=False)
            for term in sp.Add.make_args(value) if value != 0 else ():
                known, atom = term.as_independent(*strata.carried, as_Add=False) if strata.carried else (term, sp.S.One)
                sources = {strata.names.get(v): v for v in variables_of(atom) if v in strata.carried}
                if None in sources or len(sources) < len(variables_of(atom) & self.hidden):
                    raise NoRule
                scale, known = known.as_coeff_Mul()
                row = wanted.setdefault((known, atom.xreplace(strata.names)), {})
                key = k, tuple(sources[name] for name in in_order(filter(None, sources)))
                row[key] = row.get(key, 0) + scale
        tables: dict[tuple[sp.Expr, ...], dict[tuple[sp.Expr, ...], sp.Expr]] = {}
        for view in strata.views:
            tables.setdefault(view.look.arm, {})[view.look.marks] = sp.S.Zero
        for (known, atom), row in wanted.items():
            for look, weight in self._solved(row, in_order(variables_of(atom) - self.plain)).items():
                tables[look.arm][look.marks] += known * weight * atom
        return {arm: _interpolated(table, strata.marks) for arm, table in tables.items()}

    def _solved(self, wanted: Mapping[tuple[int, Sources], sp.Expr], names: Sequence[Variable]) -> dict[Look, sp.Expr]:
        rows, looks, matrix = self.strata.mixing(names)
        if not wanted.keys() <= set(rows):
            raise NoRule
        try:
            weights, free = matrix.gauss_jordan_solve(sp.Matrix([wanted.get(row, 0) for row in rows]))
        except ValueError:
            raise NoRule from None
        return dict(zip(looks, weights.xreplace(dict.fromkeys(free, sp.S.Zero)).applyfunc(sp.factor)))


def _interpolated(table: Mapping[tuple[sp.Expr, ...], sp.Expr], marks: Sequence[Variable]) -> sp.Expr:
    """The simplest function of the marks that has these values."""
    if not marks:
        return table[()]
    parts = {
        x: _interpolated({key[1:]: table[key] for key in keys}, marks[1:])
        for x, keys in itertools.groupby(sorted(table), key=lambda key: key[0])
    }
    first, mark = next(iter(parts.values())), marks[0]
    steps = [(x, part - first) for x, part in parts.items() if x != min(parts)]
    return first + sp.Add(*((mark if is_binary(mark) else at_values({mark: x})) * step for x, step in steps))


def _by_factors(f: sp.Expr, given: Sequence[Variable], held: Cell) -> sp.Expr:
    """E[f | given, held], with what is known taken out."""
    groups: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(multiplied_out(f, powers=False)):
        random = sp.Mul(*(x for x in sp.Mul.make_args(term) if not variables_of(x) <= set(given)))
        groups[random] = groups.get(random, 0) + term / random
    total, bodies = sp.factor_terms(groups.pop(sp.S.One, sp.S.Zero)), dict[sp.Expr, sp.Expr]()
    for random, weight in groups.items():
        scale, known = sp.factor_terms(weight).as_coeff_Mul()
        bodies[known] = bodies.get(known, 0) + scale * random
    for known, body in bodies.items():
        scale, body = body.as_content_primitive()
        sign = -1 if all(term.could_extract_minus_sign() for term in sp.Add.make_args(body)) else 1
        total += sign * scale * known * mean(sign * body, (*given, *held), held)
    return total


def _unseen(strata: Strata) -> list[Context]:
    """The values of the switches and the marks that no stratum shows together."""
    shown = {(*view.look.arm, *view.look.marks) for view in strata.views}
    cells = cells_of((*strata.switches, *strata.marks))
    return [frozenset(cell.items()) for cell in cells if tuple(cell.values()) not in shown]


def _reasons(strata: Strata) -> list[Phrase]:
    hidden = [v for v in strata.observation.hidden if v not in strata.noisy]
    found = []
    if strata.switches:
        reason = independence(hidden, strata.switches, strata.covariates)
        arms = joined(strata.switches)
        found.append(Phrase("Since ", reason, ", the hidden variables have the same law in each arm of ", *arms, "."))
    if strata.noisy:
        found.append(Phrase("The law of ", *joined(strata.noisy), " is known, given the variables that it depends on."))
    if finite := list(strata.cells[0]):
        last = f", over the {len(strata.cells)} strata of "
        found.append(
            Phrase("So each observed mean is a known mixture", last, *joined(finite), " that the model allows.")
        )
    return [*found, Phrase("Solving these linear equations gives the parameter.")]


def _assumptions(strata: Strata) -> list[Assumption]:
    chances = [mean(at_values(arm), strata.covariates) for arm in cells_of(strata.switches) if arm]
    texts = [Phrase("Positivity: ", chance, " > 0.") for chance in chances]
    if finite := list(strata.cells[0]):
        texts.append(Phrase("Each stratum of ", *joined(finite), " that the model allows can occur."))
    return list(map(Assumption, texts))
