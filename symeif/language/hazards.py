"""Hazards, and the integrals against their martingales that influence functions are made of."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from ..errors import SymEIFError
from .cells import each_cell
from .nodes import Field, Indicator, Operator, Printed, all_atoms, density_node, items, mean, placeholders
from .operators import Index, read_given
from .variables import Discrete, Variable, constants_of, in_order, is_finite, variables_of


class Rate(Operator):
    """A function of the time at which `time` ends, and of the variables `given`. Its first slot is that time."""

    __slots__ = ()
    time: Field[Variable]
    given: Field[tuple[Variable, ...]]

    @property
    def at(self) -> sp.Expr:
        """The time at which it is taken."""
        return self.args[1]

    @property
    def conditions(self) -> dict[Variable, sp.Expr]:
        """The given variables that are held at something else."""
        return {v: value for v, value in self.moved.items() if v in self.given}

    @property
    def at_risk(self) -> sp.Expr:
        """Pr(Z ≥ u | V), with its arguments."""
        return at_risk_mean(sp.S.One, self.time, self.at, self.given, self.conditions)

    def at_time(self, u: sp.Expr) -> sp.Expr:
        return self.func(self.core, u, *self.args[2:])


class Hazard(Rate):
    """The rate at which `time` ends with `event`, among those still at risk, given `given` and the event `within`."""

    __slots__ = ()
    time = Field[Variable]()
    event = Field[Boolean]()
    given = Field[tuple[Variable, ...]](items)
    within = Field[Boolean]()

    @classmethod
    def close(cls, parts: tuple[Any, ...], at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        time, event, given, within = parts
        events = sp.Tuple(event, within)
        inside = {s: at[s] for s in constants_of(events) if s in at}
        if any(variables_of(value) - {v for v in given if at.get(v, v) == v} for value in inside.values()):
            raise SymEIFError("A symbol in a hazard's event can be replaced only by a number or a given variable.")
        event, within = events = events.xreplace(inside)
        if within == sp.false:
            raise SymEIFError("The conditioning event is impossible, so it has probability zero.")
        if event == sp.false:
            return sp.S.Zero
        given = in_order(given)
        held = {v: at.get(v, v) for v in (time, *given)}
        return cls._applied((*held, *in_order(constants_of(events))), (time, event, sp.Tuple(*given), within), held)

    @property
    def at_risk(self) -> sp.Expr:
        return at_risk_mean(Indicator(self.within), self.time, self.at, self.given, self.conditions)

    @property
    def counted(self) -> Boolean:
        """Its event, where its covariates are as they are held."""
        return sp.And(self.event, *(sp.Eq(v, value) for v, value in self.conditions.items()))

    @property
    def definition(self) -> sp.Expr:
        """p(u, event | V) / Pr(Z ≥ u | V)."""
        share = mean(Indicator(self.event & self.within), (self.time, *self.given), self.moved)
        return share * density_node([self.time], self.given).xreplace(self.moved) / self.at_risk

    @property
    def increment(self) -> sp.Expr:
        """dM at its time."""
        kind = DiscreteIncrement if isinstance(self.time, Discrete) else Increment
        return kind(self, self.at, self.time, Indicator(self.event))


def at_risk_mean(
    f: sp.Expr,
    time: Variable,
    at: sp.Expr,
    given: Iterable[Variable] = (),
    held: Mapping[Variable, sp.Expr] | None = None,
) -> sp.Expr:
    """E[f·1{time ≥ at} | given], where the variables in `at` are those of an observation outside the mean."""
    t = next(placeholders(f.free_symbols | at.free_symbols))
    return mean(f * Indicator(time >= t), given, {**(held or {}), t: at})


class Increment(Printed):
    """dM(u)/du = δ(Z − u)·mark − 1{Z ≥ u}·rate, for the time u = `at`. It belongs under a `StochasticIntegral`."""

    __slots__ = ()
    rate = property(lambda self: self.args[0])
    at = property(lambda self: self.args[1])
    time = property(lambda self: self.args[2])
    mark = property(lambda self: self.args[3])

    @property
    def definition(self) -> sp.Expr:
        return sp.DiracDelta(self.time - self.at) * self.mark - Indicator(self.time >= self.at) * self.rate


class DiscreteIncrement(Increment):
    """dM(u) = 1{Z = u}·mark − 1{Z ≥ u}·rate."""

    __slots__ = ()

    @property
    def definition(self) -> sp.Expr:
        return Indicator(sp.Eq(self.time, self.at)) * self.mark - Indicator(self.time >= self.at) * self.rate


class StochasticIntegral(sp.Integral):
    """∫ weight(u) dM(u), as the integral of a weight times one `Increment` at the index."""

    __slots__ = ()

    @property
    def increment(self) -> Increment:
        return next(x for x in sp.Mul.make_args(self.function) if isinstance(x, Increment))

    @property
    def weight(self) -> sp.Expr:
        return self.function.xreplace({self.increment: sp.S.One})

    def doit(self, **hints: Any) -> sp.Expr:
        return self


class RiskSetIntegral(sp.Integral):
    """An integral over u of means that hold 1{Z ≥ u}, which therefore lies where someone is at risk."""

    __slots__ = ()

    @property
    def times(self) -> tuple[Variable, ...]:
        bounds = all_atoms(self.function, sp.GreaterThan)
        return in_order({b.lhs for b in bounds if isinstance(b.lhs, Variable) and b.rhs == self.variables[0]})


def impossible(event: Boolean) -> bool:
    """Whether the event fails at every value of its variables that have finitely many."""
    finite = [v for v in variables_of(event) if is_finite(v)]
    return all(event.xreplace(cell) == sp.false for cell in each_cell(finite))


def time_index(*around: sp.Basic) -> Index:
    """A symbol to integrate over time with, named unlike any in these expressions."""
    taken = {symbol.name for expr in around for symbol in all_atoms(expr, sp.Symbol)}
    names = [*"usrv", *(f"u_{k}" for k in range(1, len(taken) + 1))]
    return Index(next(name for name in names if name not in taken), real=True)


def hazard(time: Any, event: Any = True, given: Any = ()) -> sp.Expr:
    """The rate of ending at `time` with `event`, among those still at risk; for a discrete time, a probability.

    It is a function of `time` and of the variables in `given`, as a density is.

    >>> from symeif import Binary, Continuous
    >>> Z, D, u = Continuous("Z", 0), Binary("D"), sp.Symbol("u")
    >>> hazard(Z, sp.Eq(D, 1)).subs(Z, u)
    hazard(Z=u, D=1)
    """
    if not isinstance(time, Variable):
        raise SymEIFError(
            f"hazard takes the time as a variable made by Continuous or Discrete, not {time!r}. For its value at u, "
            "write hazard(Z, ...).subs(Z, u)."
        )
    if event is not True and (not isinstance(event, Boolean) or isinstance(event, sp.Symbol)):
        raise SymEIFError(
            f"A hazard's second argument is an event, such as Eq(D, 1), not {event!r}. Covariates go in given=[...]."
        )
    mark = Indicator(event)
    event = mark.event if isinstance(mark, Indicator) else sp.S(bool(mark))
    variables, held, within = read_given(given)
    if time in variables:
        raise SymEIFError(f"The hazard of {time} cannot be given {time}. For its value at u, write .subs({time}, u).")
    for part in (x for x in sp.And.make_args(event) if isinstance(x, sp.Eq)):
        if isinstance(part.lhs, Variable) and part.rhs.is_number and part.rhs not in part.lhs.space:
            raise SymEIFError(f"The event {part} is impossible: {part.lhs} lives on {part.lhs.space}.")
        if not all(isinstance(v, Discrete) for v in variables_of(part) - set(variables)):
            raise SymEIFError(f"The event {part} has probability zero. Mark the kind of event by a discrete variable.")
    return Hazard.close((time, event, variables, within), held)
