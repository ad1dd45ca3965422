"""Conditional moment restrictions, E[g | V] = 0, with unknown numbers and unknown functions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ...calculus.derivatives import partial
from ...calculus.expectations import Algebra, at_values
from ...errors import NoClosedForm
from ...language.cells import each_cell
from ...language.nodes import Density, Indicator, Mean, Operator, mean, operators_in
from ...language.variables import Discrete, Variable, in_order, is_finite, variables_of
from ..blocks import Block, MomentRow, Pointwise, Restriction
from ..isolate import inverted_for, solved_for
from .equations import Equation, is_probability
from .functions import Standing, common_arguments, replaced, stand_ins, zeros


class ConditionalMoment(Equation):
    """An equation with free variables that amounts to `rows` with mean zero given `given`.

    Conditional means beside the leading one, as the mean inside a conditional variance, become unknown functions. It
    raises `NoClosedForm` for any other equation.
    """

    def __init__(self, equation: sp.Eq, known: Algebra) -> None:
        super().__init__(equation)
        self.rows, self.functions = list[MomentRow](), list[Pointwise]()
        self.stated_functions: list[Pointwise] = []  # set by `define_functions`
        self.through_link = False  # then the rows follow from the equation, which must be checked by itself too
        self._lead, self._value = self._leading(equation.lhs - equation.rhs)
        while is_probability(self._lead):
            self._lead, self._value = self._leading(
                self._lead.equations[0].xreplace({self._lead.unknowns[0]: self._value})
            )
        if not isinstance(self._lead, Mean | Density) or not variables_of(self._value) <= _free_conditions(self._lead):
            raise NoClosedForm(f"{self} is not a moment given its free variables.")
        self.given = self._lead.given
        self._known = known
        self._add_row(self._lead, self._value)
        del self._known
        self.calls = stand_ins(sp.Tuple(*(row.moment for row in self.rows)), self.given)
        self.rows = [MomentRow(replaced(row.moment, self.calls), row.context) for row in self.rows]
        self.scope = frozenset(self.given).union(*(variables_of(row.moment) for row in self.rows))
        if any(map(self._is_constant_somewhere, self.rows)):
            raise NoClosedForm(f"{self} has no variance in some cells.")

    def _leading(self, functional: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The operator with the most conditions, and the value that the equation gives it."""
        nodes = [node for node in operators_in(functional) if variables_of(node)]
        for node in sorted(nodes, key=lambda n: (-len(n.core.variables & set(n.core.slots)), -n.core.depth)):
            if (value := solved_for(node, functional)) is not None:
                return node, value
            if len(nodes) == 1 and (value := inverted_for(node, functional)) is not None:
                self.through_link = True
                return node, value
        raise NoClosedForm(f"{self} gives no conditional expectation outright.")

    def _is_constant_somewhere(self, row: MomentRow) -> bool:
        """Whether at some values of the conditions nothing in a moment is random, as in A·Y where A = 0."""
        finite = [v for v in self.given if is_finite(v) and row.moment.has(v)]
        for cell in itertools.islice(each_cell(finite), 64):
            context, moment = sp.Tuple(row.context, row.moment).xreplace(cell)
            if context != 0 and variables_of(moment) <= set(self.given):
                return True
        return False

    def _add_row(self, node: sp.Expr, value: sp.Expr) -> None:
        held = node.moved if isinstance(node, Mean | Density) else {}
        discrete = all(isinstance(v, Discrete) and x.is_number for v, x in held.items())
        plain = isinstance(node, Mean) or (isinstance(node, Density) and held.keys() >= set(node.of))
        if not plain or node.wrt or not discrete or set(node.given) != set(self.given):
            raise NoClosedForm(f"{self} is not a set of moments that share their conditions.")
        context = at_values({v: x for v, x in held.items() if v in node.given})
        if isinstance(node, Density):
            moment = at_values({v: held[v] for v in node.of}) - value
        else:
            moment = Indicator(node.event) * (node.integrand.xreplace(held) - value)
        moment = self._known.reduce(moment)
        names = {inner: self._name(inner, node, moment) for inner in operators_in(moment)}
        self.rows.append(MomentRow(context * moment.xreplace(names), context))

    def _name(self, inner: sp.Expr, outer: sp.Expr, moment: sp.Expr) -> sp.Symbol:
        """An unknown for another operator in a moment, with a row of its own unless the moment implies that."""
        for symbol, value in (*((f.symbol, f.value) for f in self.functions), *self.auxiliary.items()):
            if value == inner:
                return symbol
        implied = (
            isinstance(inner, Mean)
            and isinstance(outer, Mean)
            and moment == inner.integrand - inner
            and not (inner.moved or outer.moved or inner.wrt)
            and inner.event == sp.true
            and set(inner.given) < set(outer.given)
        )
        if arguments := in_order(variables_of(inner)):
            symbol = Standing(f"h_{inner.core.key[:4]}{len(self.functions)}", real=True)
            self.functions.append(Pointwise(symbol, arguments, inner))
        else:
            symbol = sp.Dummy("eta", real=True)
            self.auxiliary = {**self.auxiliary, symbol: inner}
        if not implied:
            self._add_row(inner, symbol)
        return symbol

    def block(self, free: Block, statements: Sequence[Restriction]) -> Block | None:
        moments = tuple(s for s in statements if isinstance(s, ConditionalMoment))
        return MomentBlock(free.variables, free.history, free.parents, moments)

    def facts(self) -> dict[sp.Expr, sp.Expr]:
        return {} if self._value.has(Operator) else {self._lead: self._value}

    def errors(self) -> list[sp.Expr]:
        """E[g | V] for each row, with the auxiliary functions at their definitions."""
        values = {f.symbol: f.value for f in self.functions}
        return [Algebra().expect(row.moment, self.given).xreplace(values) for row in self.rows]

    def solved(self, symbol: sp.Symbol, arguments: tuple[Variable, ...]) -> sp.Expr | None:
        """An unknown function as a regression, if the restriction is one moment that is linear in it."""
        (row, *more), held = self.rows, self._lead.moved
        slope = partial(row.moment, symbol).xreplace(held)
        if more or not slope.is_number or slope == 0 or not set(held).isdisjoint(arguments):
            return None
        return mean((-row.moment.xreplace({symbol: 0}) / slope).xreplace(held), (*arguments, *held)).xreplace(held)


def _free_conditions(node: Mean | Density) -> set[Variable]:
    """Those not held at a value. A moment cannot speak for the other values of one that is."""
    return set(node.given).difference(node.moved)


def define_functions(statements: Sequence[ConditionalMoment]) -> None:
    """Give each unknown function one definition, however many restrictions share it.

    Those that a restriction gives as a regression come first. The others solve their restrictions together.
    """
    calls = {call: symbol for statement in statements for call, symbol in statement.calls.items()}
    stand_ins(sp.Tuple(*calls), [v for statement in statements for v in statement.given])  # refuses g(W) beside g(A)
    found: dict[sp.Symbol, Pointwise] = {}

    def left(statement: ConditionalMoment) -> dict[sp.Expr, sp.Symbol]:
        return {call: symbol for call, symbol in statement.calls.items() if symbol not in found}

    while waiting := [statement for statement in statements if left(statement)]:
        values = {symbol: f.value for symbol, f in found.items()}
        for statement in waiting:
            (call, symbol), *more = left(statement).items()
            if not more and (value := statement.solved(symbol, call.args)) is not None:
                found[symbol] = Pointwise(symbol, call.args, value.xreplace(values))
                break
        else:
            shared = left(waiting[0])
            for statement in waiting * len(waiting):
                shared |= left(statement) if not shared.keys().isdisjoint(statement.calls) else {}
            errors = [e.xreplace(values) for s in waiting if not shared.keys().isdisjoint(s.calls) for e in s.errors()]
            found |= {f.symbol: f for f in zeros(errors, shared)}
    for statement in statements:
        statement.stated_functions = [found[symbol] for symbol in statement.calls.values()]


@dataclass(frozen=True)
class MomentBlock(Block):
    """A factor whose only restrictions are moments given its parents."""

    statements: tuple[ConditionalMoment, ...]

    @property
    def rows(self) -> list[MomentRow]:
        return [row for statement in self.statements for row in statement.rows]

    @property
    def functions(self) -> Sequence[Pointwise]:
        found = {f.symbol: f for s in self.statements for f in (*s.functions, *s.stated_functions)}
        if found:
            common_arguments(f.arguments for f in found.values())
        return list(found.values())

    @property
    def jumps(self) -> bool:
        events = sp.Tuple(*(event for row in self.rows for event in row.moment.atoms(Indicator)))
        return any(events.has(f.symbol) for statement in self.statements for f in statement.stated_functions)
