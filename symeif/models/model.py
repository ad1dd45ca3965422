"""`Model`: the variables, and what is known about their law."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import cached_property, partial
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from ..calculus.expectations import Algebra
from ..errors import NoClosedForm, NotIdentified, SymEIFError
from ..language.nodes import all_atoms, mentioned
from ..language.operators import expression
from ..language.parameters import Parameter, check_parameter
from ..language.variables import Variable, as_variables, in_order, is_finite, listed
from ..laws.distributions.factors import is_factor, read_factor
from ..laws.evaluation import check_variables
from ..laws.law import Law
from ..laws.observed import observed_law
from ..numbers import as_written, entries, exact
from ..printing.display import Block as Shown
from ..printing.display import Displayed, Heading, Math, Text
from .blocks import Block, Pointwise, Restriction
from .constraints import Constraint, Unknown, primitive, unknowns_in, with_functions
from .factorization import factorize, relevant
from .freed_families import freed
from .observation import Observation
from .projection import Projection
from .read_restrictions import in_full_data, observed_factor, read_restrictions, with_derivatives
from .restrictions.conditional import ConditionalMoment, define_functions
from .restrictions.equations import Equation
from .restrictions.independence import Independent
from .restrictions.parametric import Family


class Shortcuts(IntEnum):
    """Which restrictions may be given their closed forms."""

    FACTORS = -1  # independences, and densities with any unknowns: for `Submodel`
    NONE = 0
    INDEPENDENCES = 1
    KNOWN = 2  # those with no unknowns
    FAMILIES = 3  # and named families, with their parameters set free
    ALL = 4


class Model(Displayed):
    """A statistical model for `variables`, listed in time order. With no restrictions it is nonparametric.

    A restriction is an `Eq` in the language, an `Independent`, a `Symmetric`, a `Tilt`, or a factor as in `Law`, which
    is then the law of its variable given all earlier ones. `unknowns` lists the symbols and undefined functions in
    them that are not known; a dict also gives the symbols starting values. If not every variable is seen, `observed`
    lists those that are, and defines any others that are, as `Eq(M, R*X)` does.

    >>> from symeif import Continuous, E
    >>> X = Continuous("X", 0, 1)
    >>> Model(X, restrictions=[sp.Eq(E(X), 0.375)])
    Model for X
        E[X] = 3/8
    """

    blocks: list[Block]  # the factors of the density, in order
    equations: list[Equation]  # the further equations between numbers
    unfit: list[Restriction]  # all that is left, for the general mechanism

    def __init__(self, *variables: Any, restrictions: Any = (), unknowns: Any = (), observed: Any = None) -> None:
        if len(variables) == 1 and isinstance(variables[0], list | tuple):
            variables = tuple(variables[0])
        self.variables = as_variables(variables, "Model (put restrictions in restrictions=[...])")
        if not self.variables:
            raise SymEIFError("A Model needs at least one variable.")
        one = not isinstance(restrictions, list | tuple) or (restrictions and isinstance(restrictions[0], Variable))
        self.restrictions = tuple(map(as_written, (restrictions,) if one else restrictions))
        self.unknowns = tuple(unknowns) if isinstance(unknowns, list | tuple | Mapping | sp.MatrixBase) else (unknowns,)
        self._starts = {s: exact(value) for s, value in unknowns.items()} if isinstance(unknowns, Mapping) else {}
        self.unknowns = tuple(dict.fromkeys(u.func if isinstance(u, AppliedUndef) else u for u in self.unknowns))
        for unknown in self.unknowns:
            if isinstance(unknown, Variable) or not isinstance(unknown, sp.Symbol | UndefinedFunction):
                raise SymEIFError(f"An unknown is a sympy.Symbol or a sympy.Function('g'), not {unknown!r}.")
        seen = None if observed is None else Observation(observed, self.variables)
        self.observation = seen if seen and set(seen.variables) != set(self.variables) else None
        stated = [self.with_observation(r) for r in self.restrictions]
        self._stated = read_restrictions(stated, self.every_variable, self.unknowns)
        self._expressions = sp.Tuple(*(statement.expressions for statement in self._stated))
        self._check_unknowns()
        self._arrange(Shortcuts.NONE if self.observation else Shortcuts.ALL)

    def with_observation(self, restriction: Any) -> Any:
        """A restriction as the observation qualifies it: a factor of the full data, or of a defined variable."""
        if self.observation is None or not is_factor(restriction):
            return restriction
        if set((factor := read_factor(restriction)).variables) <= set(self.variables):
            return factor.xreplace(self.definitions)
        return observed_factor(factor, self.observation, self.unknowns)

    def _check_unknowns(self) -> None:
        used = unknowns_in(self._expressions)
        if unused := [u for u in self.unknowns if u not in used]:
            raise NotIdentified(
                f"The unknown {listed(unused)} is in no restriction, so nothing identifies it. Remove it."
            )
        if stray := [s for s in used if isinstance(s, UndefinedFunction) and s not in self.unknowns]:
            raise SymEIFError(f"The function {listed(stray)} is undefined. List it in unknowns=[...], or write it out.")
        self._check_calls(self._expressions)

    def _check_calls(self, expr: sp.Basic) -> None:
        for call in all_atoms(expr, AppliedUndef):
            for other in self.calls(primitive(call.func)):
                if len(other.args) != len(call.args):
                    raise SymEIFError(f"{call} does not match {other} in the model. Give it the same arguments.")

    def _arrange(self, shortcuts: Shortcuts) -> None:
        """Give blocks to the restrictions that have closed forms. If any is left, the mechanism takes every unknown."""
        self.shortcuts, self._variants = shortcuts, dict[Shortcuts, Model]()
        self.equations = [s for s in self._stated if isinstance(s, Equation) and s.is_scalar]
        others = [s for s in self._stated if s not in self.equations]
        free = {s: f for s in others if shortcuts == Shortcuts.FAMILIES and (f := freed(s, self.unknowns))}
        offered = {s: free.get(s, s) for s in others if s in free or self._may_be_block(s)}
        self.blocks, unfit = factorize(self.variables, list(offered.values()))
        self.unfit = [s for s in others if s not in offered or offered[s] in unfit]
        if shortcuts == Shortcuts.ALL and (self.unfit or not self._has_pointwise_functions()):
            return self._arrange(Shortcuts.FAMILIES)
        if shortcuts == Shortcuts.FAMILIES and free.keys() <= set(self.unfit):
            return self._arrange(Shortcuts.KNOWN)
        written: dict[Restriction, Restriction] = {s: s.written() for s in self.unfit if isinstance(s, Equation)}
        ties = [equation for family in free.values() if family not in unfit for equation in family.equations()]
        self.statements, self.unfit = ([written.get(s, s) for s in part] for part in (self._stated, self.unfit + ties))

    def _may_be_block(self, statement: Restriction) -> bool:
        if self.shortcuts == Shortcuts.FACTORS:
            return isinstance(statement, Independent | Family) and statement.scope <= set(self.variables)
        if isinstance(statement, Independent):
            return self.shortcuts >= Shortcuts.INDEPENDENCES and statement.of_variables
        known = unknowns_in(statement.expressions).isdisjoint(self.unknowns) and not statement.auxiliary
        known = known and not (isinstance(statement, ConditionalMoment) and statement.functions)
        return type(statement) is not Equation and self.shortcuts >= (Shortcuts.KNOWN if known else Shortcuts.ALL)

    def _has_pointwise_functions(self) -> bool:
        """Whether each unknown function belongs to one block, which can solve for it."""
        with suppress(NoClosedForm):
            define_functions([s for s in self._stated if isinstance(s, ConditionalMoment)])
            owners = [f.symbol for block in self.blocks for f in block.functions]
            return len(owners) == len(set(owners))
        return False

    def with_shortcuts(self, shortcuts: Shortcuts) -> "Model":
        """The same model, with more of it left to the general mechanism."""
        if shortcuts >= self.shortcuts:
            return self
        if shortcuts not in self._variants:
            variant = self._variants[shortcuts] = copy.copy(self)
            variant._arrange(shortcuts)
        return self._variants[shortcuts]

    @property
    def in_factors(self) -> "Model":
        return self.with_shortcuts(Shortcuts.FACTORS)

    @cached_property
    def full_data_model(self) -> "Model | None":
        """The model of the full data, if its restrictions are stated in them."""
        if not all(statement.scope <= set(self.variables) for statement in self._stated):
            return None
        model = copy.copy(self)
        model.observation = None
        model._arrange(Shortcuts.ALL)
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("functions", "constraints", "full_data_model")
        }

    @property
    def general(self) -> bool:
        """Whether it needs the general mechanism, which then also finds all its unknowns."""
        return self.shortcuts < Shortcuts.ALL

    @property
    def is_finite(self) -> bool:
        return all(map(is_finite, self.variables))

    @property
    def observed_variables(self) -> tuple[Variable, ...]:
        return self.observation.variables if self.observation else self.variables

    @property
    def definitions(self) -> dict[Variable, sp.Expr]:
        """Each observed variable in the full data."""
        return self.observation.definitions if self.observation else {v: v for v in self.variables}

    @property
    def every_variable(self) -> tuple[Variable, ...]:
        """Those of the full data, and then those that `observed` defines."""
        return tuple(dict.fromkeys((*self.variables, *self.observed_variables)))

    def observe(self, law: Law) -> Law:
        """The law of what is observed, under a law of the full data."""
        return observed_law(law, self.observation.definitions) if self.observation else law

    def in_full_data(self, expr: sp.Basic) -> sp.Basic:
        return in_full_data(expr, self.observation.definitions) if self.observation else expr

    @cached_property
    def constraints(self) -> list[Constraint]:
        """The restrictions outside the blocks, each with its multiplier."""
        statements = [*self.equations, *self.unfit]
        return [Constraint(self._of_full_data(s), k + 1, self.unknowns) for k, s in enumerate(statements)]

    def _of_full_data(self, statement: Restriction) -> Restriction:
        if self.observation is None or statement.scope <= set(self.variables):
            return statement
        if isinstance(written := statement.written(), Equation):
            return Equation(sp.Eq(*self.in_full_data(written.expressions), evaluate=False), written.auxiliary)
        return written.subs(self.observation.definitions)

    def calls(self, function: UndefinedFunction) -> list[AppliedUndef]:
        """The uses of an unknown function and of its derivatives in the restrictions, the plainest first."""
        found = [call for call in all_atoms(self._expressions, AppliedUndef) if primitive(call.func) == function]
        return sorted(found, key=lambda call: (-sum(isinstance(x, Variable) for x in call.args), str(call)))

    @property
    def constants(self) -> tuple[sp.Symbol, ...]:
        """The plain symbols that count as known."""
        return in_order(unknowns_in(self._expressions).difference(self.unknowns))

    @property
    def numbers(self) -> dict[sp.Symbol, sp.Expr | None]:
        """Every unknown number, those that restrictions add included, with its starting value if it has one."""
        added = {s: start for statement in self.statements for s, start in statement.auxiliary.items()}
        return {**{u: self._starts.get(u) for u in self.unknowns if isinstance(u, sp.Symbol)}, **added}

    @property
    def free_unknowns(self) -> list[Unknown]:
        """What the general mechanism solves for."""
        added = [s for constraint in self.constraints for s in constraint.statement.auxiliary]
        return [*self.unknowns, *added] if self.general else []

    @cached_property
    def functions(self) -> dict[sp.Symbol, Pointwise]:
        return {f.symbol: f for block in self.blocks for f in block.functions}

    @property
    def restricted_blocks(self) -> list[Block]:
        return [block for block in self.blocks if not block.free]

    def defined(self, expr: sp.Basic) -> sp.Basic:
        """`expr` with each function that a block solves for replaced by a functional that equals it in the model."""
        by_name = {symbol.name: f.at for symbol, f in self.functions.items()}
        for block in self.blocks:
            expr = block.defined(expr)
        stated = (u for u in self.unknowns if isinstance(u, UndefinedFunction) and u.name in by_name)
        return with_functions(expr, {u: by_name[u.name] for u in stated})

    def named(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with the symbols that stand for functions written as those functions, inside operators too."""
        stated = {u.__name__: u for u in self.unknowns if isinstance(u, UndefinedFunction)}
        values = {s: stated[s.name](*f.arguments) if s.name in stated else f.value for s, f in self.functions.items()}
        return expr.xreplace(values)

    def algebra(self, formulas: bool = True) -> Algebra:
        """The rewriting rules that hold throughout the model; without `formulas`, a factor keeps its short name."""
        own = [s for s in dict.fromkeys((*self.statements, *self.unfit)) if s.scope <= set(self.variables)]
        facts = {node: value for s in own for node, value in s.facts().items()}
        if not formulas:
            long = [node for s in self.statements if isinstance(s, Family) for node in s.facts()]
            facts = {node: value for node, value in facts.items() if node not in long or sp.count_ops(value) < 3}
        sparse = any(block.sparse for block in self.blocks)
        return Algebra(facts, partial(relevant, self.blocks) if sparse else None)

    def subs(self, values: Mapping[sp.Symbol, sp.Expr]) -> "Model":
        """The model with numbers for its known symbols."""
        values = {s: exact(value) for s, value in values.items() if s in self.constants}

        def put(item: sp.Basic) -> Any:
            if isinstance(item, sp.Eq):
                return sp.Eq(*(side.xreplace(values) for side in item.args), evaluate=False)
            return read_factor(item).xreplace(values) if is_factor(item) else item.subs(values)

        if not values:
            return self
        restrictions, observed = list(map(put, self.restrictions)), self.observation and self.observation.entries
        return with_restrictions(self, restrictions, observed=observed).with_shortcuts(self.shortcuts)

    def projection(self) -> Projection:
        """The KL projection into the model, in symbols: objective, Lagrangian, first-order conditions, solution."""
        left = self.constraints if self.general else []
        unknowns = self.free_unknowns if self.general else list(self.numbers)
        return Projection(self.variables, unknowns, self.blocks, [] if left else self.equations, left, self.observation)

    def _blocks(self) -> Sequence[Shown]:
        title = f"{'Model' if self.statements else 'Nonparametric model'} for {listed(self.variables)}"
        blocks: list[Shown] = [Heading(title), *(statement.shown() for statement in self.statements)]
        blocks += [Text(f"Unknown: {listed(self.unknowns)}.")] if self.unknowns else []
        if self.observation:
            blocks.append(Text(f"Observed: {listed(self.observed_variables)}."))
            blocks += [Math(v, x) for v, x in self.observation.definitions.items() if v != x]
        return blocks


def with_restrictions(
    model: Model,
    restrictions: Iterable[object],
    *,
    variables: Iterable[Variable] | None = None,
    unknowns: Iterable[Unknown] | None = None,
    observed: object = None,
) -> Model:
    """Another model, with the same starting values, and by default the same variables and unknowns."""
    found = Model(
        *(model.variables if variables is None else variables),
        restrictions=list(restrictions),
        unknowns=list(model.unknowns if unknowns is None else unknowns),
        observed=observed,
    )
    found._starts = model._starts
    return found


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise SymEIFError(f"Expected a Model, not a {type(model).__name__}. The nonparametric one is Model(X, Y, ...).")
    return model


def nonparametric_model(psi: sp.Expr) -> Model:
    """The model with no restrictions for the variables of a parameter."""
    if not (variables := in_order(mentioned(sp.Tuple(*entries(expression(psi, "The parameter")))))):
        raise SymEIFError(f"The parameter {psi} has no variable in it. Pass the model whose unknown it is.")
    return Model(*variables)


def read_parameter(psi: Parameter, model: Model) -> Any:
    """A user's parameter as an exact expression or column, with the functions that blocks solve for defined."""
    psi = with_derivatives(expression(psi, "The parameter"))
    whole = sp.Tuple(*entries(psi))
    check_variables(whole, check_model(model).every_variable, "model")
    check_parameter(whole, model.numbers)
    if stray := [call for call in all_atoms(whole, AppliedUndef) if primitive(call.func) not in model.unknowns]:
        raise SymEIFError(f"The parameter uses {listed(sorted(stray, key=str))}, which is not an unknown of the model.")
    model._check_calls(whole)
    return model.defined(psi)
