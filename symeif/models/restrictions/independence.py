"""Conditional independence, possibly only in a context such as A = 1."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from ...calculus.expectations import Held, at_values
from ...calculus.regularity import Assumption
from ...errors import SymEIFError
from ...language.nodes import Indicator, density_node, mean, mentioned
from ...language.operators import E, expression, read_given
from ...language.variables import Continuous, Variable, as_variables, listed, variables_of
from ...printing.display import Displayed, Math, latex, plain
from ..blocks import Block, Restriction


@dataclass(frozen=True)
class Context:
    """Where an independence holds: at some values of discrete variables, and in an event."""

    values: tuple[tuple[Variable, sp.Expr], ...] = ()
    event: Boolean = sp.true

    @property
    def indicator(self) -> sp.Expr:
        return at_values(dict(self.values)) * Indicator(self.event)

    @property
    def conditions(self) -> list[Boolean]:
        return [sp.Eq(*pair) for pair in self.values] + ([self.event] if self.event != sp.true else [])

    def excludes(self, other: "Context") -> bool:
        return any(dict(other.values).get(v, value) != value for v, value in self.values)


def _quantities(items: Any) -> tuple[sp.Expr, ...]:
    several = isinstance(items, list | tuple | set | frozenset | sp.Tuple | sp.MatrixBase)
    items = sorted(items, key=str) if isinstance(items, set | frozenset) else items if several else [items]
    found = tuple(expression(item, "A side of Independent") for item in items)
    if fixed := [item for item in found if not variables_of(item)]:
        raise SymEIFError(f"Independent takes variables and expressions in them, and {fixed[0]} has no variable.")
    return found


class Independent(Restriction, Displayed):
    """The restriction that `left` and `right`, each a variable, an expression or a list, are independent given `given`.

    An event in `given`, such as Eq(A, 1), restricts only the units for which it holds.

    >>> from symeif import Binary
    >>> L, A, Y = Binary("L"), Binary("A"), Binary("Y")
    >>> print(Independent(Y, L, given=[sp.Eq(A, 1)]))
    Y ⫫ L | A = 1
    """

    def __init__(self, left: Any, right: Any, given: Any = ()) -> None:
        self.left, self.right = _quantities(left), _quantities(right)
        variables, moved, event = read_given(given)
        held = {v: value for v, value in moved.items() if isinstance(v, Variable)}
        levels = {slot: value for slot, value in moved.items() if slot not in held}
        event = sp.And(*(part for part in sp.And.make_args(event) if part.free_symbols.isdisjoint(levels)))
        self.given = (*variables, *levels.values())
        everything = (*self.left, *self.right, *self.given)
        as_variables([x for x in everything if isinstance(x, Variable)], "Independent")
        if any(isinstance(v, Continuous) for v in held) or not variables_of(event) <= set(self.given):
            raise SymEIFError(
                "The context of an independence is values of discrete variables, such as Eq(A, 1), or an event "
                "whose variables are also in given, such as [W, W > 0]."
            )
        self.context = Context(tuple(sorted(held.items(), key=str)), event)
        self.scope = mentioned(sp.Tuple(*everything))
        self.of_variables = all(isinstance(x, Variable) for x in everything)
        self.indexed_by = tuple(x.xreplace(held) for x in everything if x not in held)

    @property
    def expressions(self) -> sp.Tuple:
        return sp.Tuple(*self.indexed_by, self.context.indicator)

    def subs(self, values: Mapping[sp.Symbol, sp.Expr]) -> "Independent":
        free = [x for x in self.given if x not in dict(self.context.values)]
        parts = self.left, self.right, [*free, *self.context.conditions]
        return Independent(*([x.xreplace(values) for x in part] for part in parts))

    def tested(self, multiplier: Callable[..., sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        """The multiplier has the same mean if `right` is taken from another unit with the same `given`."""
        first, last = len(self.left), len(self.left) + len(self.right)
        left, right, given = self.indexed_by[:first], self.indexed_by[first:last], self.indexed_by[last:]
        slots, levels = ([sp.Dummy("t", real=True) for _ in part] for part in (right, given))
        levels = [x if isinstance(x, Variable) else t for x, t in zip(given, levels)]
        conditions = [*given, *(sp.Eq(*pair) for pair in self.context.values)]
        apart = E(multiplier(*left, *slots, *levels), conditions).xreplace(
            dict(zip((*slots, *levels), (*right, *given)))
        )
        return sp.S.One, mean(self.context.indicator * (multiplier(*self.indexed_by) - apart))

    def forbidden(self, multiplier: Callable[..., sp.Expr]) -> sp.Expr | None:
        """The multiplier's interaction of `left` and `right`."""
        if not self.of_variables:
            return None
        value, held = multiplier(*self.indexed_by), dict(self.context.values)
        left, right, neither = (mean(value, (*side, *self.given), held) for side in (self.left, self.right, ()))
        return self.context.indicator * (value - left - right + neither)

    def without(self, variable: Variable) -> "Independent | None":
        """What remains to be said of the other variables, once the factor of this one is restricted."""
        left, right = ([v for v in side if v != variable] for side in (self.left, self.right))
        return Independent(left, right, [*self.given, *self.context.conditions]) if left and right else None

    def shown(self) -> Math:
        given = [v for v in self.given if v not in dict(self.context.values)] + self.context.conditions
        sides = []
        for write, sign, bar in ((plain, " ⫫ ", " | "), (latex, r" \perp\!\!\!\perp ", r" \mid ")):
            left, right, rest = (", ".join(map(write, part)) for part in (self.left, self.right, given))
            sides.append(left + sign + right + (bar + rest if given else ""))
        return Math(None, tuple(sides))

    def _blocks(self) -> Sequence[Math]:
        return [self.shown()]


@dataclass(frozen=True)
class Pooled(Block):
    """A free factor that, in each of some exclusive contexts, depends on fewer parents than elsewhere."""

    cases: tuple[tuple[Context, tuple[Variable, ...]], ...]

    @property
    def sparse(self) -> bool:
        return True

    @property
    def pieces(self) -> list[tuple[sp.Expr, Block]]:
        """The indicator of each context and of the rest, with the free factor that holds there."""
        pieces = [(context.indicator, Block(self.variables, self.history, fewer)) for context, fewer in self.cases]
        return [
            *pieces,
            (1 - sp.Add(*(where for where, _ in pieces)), Block(self.variables, self.history, self.parents)),
        ]

    def depends_on(self, held: Held) -> tuple[Sequence[Variable], Sequence[Variable]]:
        for context, fewer in self.cases:
            if context.event == sp.true and all(held.get(v) == value for v, value in context.values):
                return fewer, [v for v, _ in context.values]
        return self.parents, ()


def pool(variable: Variable, history: tuple[Variable, ...], statements: Sequence[Independent]) -> Block | None:
    """The factor of `variable` given `history` under these statements, or None if they do not describe that factor.

    Statements about one factor combine by contraction, and by intersection, which needs positivity.
    """
    if not all(statement.of_variables for statement in statements):
        return None
    dropped: dict[Context, set[Variable]] = {Context(): set()}
    waiting, assumed = sorted(statements, key=lambda statement: -len(statement.scope)), []
    while waiting:
        for statement in waiting:
            gone = dropped[Context()] | dropped.get(statement.context, set())
            if variable not in statement.given and set(history) - gone <= statement.scope:
                other = statement.right if variable in statement.left else statement.left
                if (new := set(other) - gone) and not gone.isdisjoint(statement.given):
                    assumed.append(_overlap(new, gone, set(history) - gone - new, statement.context))
                dropped.setdefault(statement.context, set()).update(other)
                waiting.remove(statement)
                break
        else:
            return None
    everywhere = dropped.pop(Context())
    parents = tuple(v for v in history if v not in everywhere)
    if not all(a.excludes(b) for a, b in itertools.combinations(dropped, 2)):
        return None
    if any(variables_of(context.indicator) & (gone | everywhere) for context, gone in dropped.items()):
        return None
    cases = tuple((context, tuple(v for v in parents if v not in gone)) for context, gone in dropped.items())
    block = Pooled((variable,), history, parents, cases) if cases else Block((variable,), history, parents)
    return replace(block, assumed=tuple(assumed))


def _overlap(first: set[Variable], second: set[Variable], given: set[Variable], context: Context) -> Assumption:
    """That two sets of variables have a product support, without which neither can be dropped given the other."""
    ratio = density_node(first, given) * density_node(second, given) / density_node(first | second, given)
    text = f"Every value of {listed(first)} is possible with every value of {listed(second)}"
    text += f", given {listed(given)}" * bool(given) + ", so that the independences combine."
    return Assumption(text, mean(context.indicator * (ratio - 1)) ** 2)
