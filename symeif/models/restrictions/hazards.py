"""Restrictions that give a hazard a formula, with unknown numbers and unknown functions of time."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from ...calculus.regularity import Assumption
from ...errors import NotIdentified
from ...language.hazard_regressions import Cause, Regression, Value
from ...language.hazards import Hazard, impossible
from ...language.nodes import all_atoms, operators_in, rewrite
from ...language.phrases import Phrase
from ...language.variables import Discrete, Variable, in_order, listed, variables_of
from ...laws.hazard_fits import inverted
from ..blocks import Block, Pointwise, Restriction
from .equations import Equation, solved_for
from .hazard_tables import FunctionTable, normalisation, table_of


class HazardFormula(Equation):
    """An equation as `causes`, each a hazard and its formula. `arguments` are those of the unknown functions in them.

    Another hazard in the formula, as in λ(u | A=1) = θ·λ(u | A=0), counts as one more unknown function. The `tables`
    are functions of covariates alone, and `fixed` has their entries that had to be given values.
    """

    def __init__(
        self,
        equation: sp.Eq,
        causes: Sequence[Cause],
        arguments: Mapping[Value, tuple[Variable, ...]],
        tables: Sequence[FunctionTable],
        fixed: Mapping[sp.Symbol, sp.Expr],
    ) -> None:
        super().__init__(equation, {entry: None for table in tables for entry in table.entries if entry.is_Symbol})
        self.tables, self.fixed = tuple(tables), dict(fixed)
        self.causes, self.arguments, self.given = tuple(causes), dict(arguments), causes[0].hazard.given
        self.fitted: HazardBlock | None = None  # the block that it shares with the other formulas

    @property
    def names(self) -> set[str]:
        """Those of its unknown functions."""
        return {call.name for call in self.expressions.atoms(AppliedUndef)}

    def facts(self) -> dict[sp.Expr, sp.Expr]:
        return {}

    def block(self, free: Block, statements: Sequence[Restriction]) -> Block | None:
        formulas = [s for s in statements if isinstance(s, HazardFormula)]
        causes = list(dict.fromkeys(cause for s in formulas for cause in s.causes))
        arguments = {value: args for s in formulas for value, args in s.arguments.items()}
        tables = tuple(dict.fromkeys(table for s in formulas for table in s.tables))
        if (
            len({table.call.func for table in tables}) < len(tables)
            or any(a.fixed and a.names & b.names for a, b in itertools.permutations(formulas, 2))
            or len({cause.hazard.time for cause in causes}) > 1
            or any(s.arguments[value] != arguments[value] for s in formulas for value in s.arguments)
            or not all(impossible(a.hazard.counted & b.hazard.counted) for a, b in itertools.combinations(causes, 2))
            or None in (regressions := [_regression(group, arguments) for group in _groups(causes)])
        ):
            return None
        block = HazardBlock(
            free.variables,
            free.history,
            free.parents,
            tuple(filter(None, regressions)),
            tuple(arguments.items()),
            tables,
            tuple(pair for s in formulas for pair in s.fixed.items()),
            frozenset(name for s in formulas if s.fixed for name in s.names),
        )
        for statement in formulas:
            statement.fitted = block
        return block


def _groups(causes: Sequence[Cause]) -> list[list[Cause]]:
    """The causes that must be fitted together: those that share a function, and in discrete time all."""
    if isinstance(causes[0].hazard.time, Discrete):
        return [list(causes)]
    groups: list[list[Cause]] = []
    for cause in causes:
        linked = [g for g in groups if any(other.formula.atoms(Value) & cause.formula.atoms(Value) for other in g)]
        groups = [*(g for g in groups if g not in linked), [*itertools.chain(*linked), cause]]
    return groups


def _regression(causes: list[Cause], arguments: Mapping[Value, tuple[Variable, ...]]) -> Regression | None:
    """None if the functions differ in their arguments, so that no one risk set determines them."""
    functions = in_order({value for cause in causes for value in cause.formula.atoms(Value)})
    strata = {in_order(set(arguments[value]) - {causes[0].hazard.time}) for value in functions} or {()}
    return Regression(tuple(causes), functions, *strata) if len(strata) == 1 else None


@dataclass(frozen=True)
class HazardBlock(Block):
    """The law of a time and its marks given the parents, with formulas for the hazards of some causes."""

    regressions: tuple[Regression, ...]
    arguments: tuple[tuple[Value, tuple[Variable, ...]], ...]
    tables: tuple[FunctionTable, ...] = ()
    fixed: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    normalised: frozenset[str] = frozenset()  # the names of the functions that those values bear on

    @property
    def functions(self) -> Sequence[Pointwise]:
        curves = {value: curve for regression in self.regressions for value, curve in regression.curves.items()}
        tables = (Pointwise(Value(table.call.name, real=True), table.call.args, table.value) for table in self.tables)
        return [*(Pointwise(value, arguments, curves[value]) for value, arguments in self.arguments), *tables]

    @property
    def hazard_models(self) -> Sequence[Regression]:
        return self.regressions

    def defined(self, expr: sp.Expr) -> sp.Expr:
        """Each hazard that has a formula as that formula, which also reaches covariates that the data do not."""
        if self.fixed and (loose := {call.name for call in all_atoms(expr, AppliedUndef)} & self.normalised):
            raise NotIdentified(
                f"The model does not identify {listed(sorted(loose))} alone, since the other functions can make up for "
                f"{listed(entry for entry, _ in self.fixed)}. Use the hazards themselves, or write a function of "
                "covariates with coefficients and no intercept, as in exp(gamma*X)."
            )

        def rule(node: sp.Basic) -> sp.Basic:
            for regression in self.regressions if isinstance(node, Hazard) else ():
                for cause in regression.causes:
                    if node.core == cause.hazard.core and cause.hazard.conditions.items() <= node.conditions.items():
                        return regression.at_time(cause.formula, regression.time).xreplace(node.moved)
            return node

        return rewrite(expr, rule)

    def assumptions(self, unknowns: Sequence[sp.Symbol]) -> list[Assumption]:
        texts = (Phrase(c.hazard, " > 0 wherever anyone is at risk.") for r in self.regressions for c in r.causes)
        fixed = (Phrase("Without loss of generality, ", sp.Eq(entry, x), ".") for entry, x in self.fixed)
        return [*self.assumed, *map(Assumption, (*texts, *fixed))]


def read_hazard(equation: sp.Eq) -> HazardFormula | None:
    """The equation as formulas for hazards, or None if it is not one that can be fitted time by time."""
    functional = equation.lhs - equation.rhs
    nodes = operators_in(functional)
    if not nodes or not all(isinstance(n, Hazard) and n.at == nodes[0].time == n.time for n in nodes):
        return None
    if any(node.within != sp.true or node.core.depth > 1 for node in nodes):
        return None
    for lead in sorted(nodes, key=lambda n: (-len(n.given), len(n.conditions), not equation.lhs.has(n))):
        formula = solved_for(lead, functional)
        formula = _solved(lead, functional) if formula is None else formula
        if formula is not None and (found := _read(equation, lead, formula)):
            return found
    return None


def _solved(lead: Hazard, functional: sp.Expr) -> sp.Expr | None:
    """The hazard from an equation for its logarithm or its log odds."""
    x, odds = sp.Dummy(real=True), sp.Dummy(real=True)
    functional = functional.xreplace({lead: x})
    if not (by_odds := functional.xreplace({x / (1 - x): odds})).has(x):
        value = inverted(by_odds, odds, sp.S.Zero)
        return None if value is None else 1 / (1 + 1 / value)
    return inverted(functional, x, sp.S.Zero)


def _read(equation: sp.Eq, lead: Hazard, formula: sp.Expr) -> HazardFormula | None:
    free, others = variables_of(lead), operators_in(formula)
    calls = sorted(formula.atoms(AppliedUndef), key=str)
    tables = list(filter(None, (table_of(call) for call in calls if not call.has(lead.time))))
    if len({call.func for call in calls}) < len(calls) or (tables and others):
        return None
    formula = formula.xreplace({table.call: table.value for table in tables})
    calls = [call for call in calls if formula.has(call)]
    values = {call: Value(call.func.__name__, real=True) for call in calls}
    arguments = {values[call]: call.args for call in calls}
    if not variables_of(formula) <= free:
        return None
    if not all(lead.time in args and len(free & set(args)) == len(args) for args in arguments.values()):
        return None
    for node in others:
        values[node] = Value(_name(node, lead), real=True)
        arguments[values[node]] = in_order(variables_of(node))
    formula, entries = formula.xreplace(values), [entry for table in tables for entry in table.entries]
    fixed = normalisation(formula, entries, arguments, lead.time) if tables else {}
    tables = [FunctionTable(table.call, tuple(fixed.get(entry, entry) for entry in table.entries)) for table in tables]
    causes = [Cause(lead, formula.xreplace(fixed))]
    causes += [Cause(node, values[node]) for node in others if not _implied(node, values[node], causes[0])]
    if len(set(values.values())) < len(values) or not all(_plain(cause.hazard, lead.given) for cause in causes):
        return None
    return HazardFormula(equation, causes, arguments, tables, fixed)


def _name(node: Hazard, lead: Hazard) -> str:
    """h_0 for the hazard where A = 0, or of the cause D = 0."""
    causes = [x.rhs for x in sp.And.make_args(node.event) if isinstance(x, sp.Eq) and node.event != lead.event]
    return f"h_{''.join(map(str, values))}" if (values := [*causes, *node.conditions.values()]) else "h"


def _implied(node: Hazard, value: Value, cause: Cause) -> bool:
    """Whether the cause's formula already says that `node` equals `value`."""
    lead = cause.hazard
    if node.core == lead.core:
        narrower = lead.conditions.items() <= node.conditions.items()
        return narrower and cause.formula.xreplace(node.conditions) == value
    pooled = node.event == lead.event and set(node.given) < set(lead.given)
    return pooled and node.conditions == lead.conditions and cause.formula == value


def _plain(hazard: Hazard, given: tuple[Variable, ...]) -> bool:
    held = hazard.conditions.items()
    return hazard.given == given and all(isinstance(v, Discrete) and value.is_number for v, value in held)
