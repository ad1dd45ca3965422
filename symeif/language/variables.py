"""The components of an observation: SymPy symbols that know their space."""

import re
import sys
from collections.abc import Iterable, Iterator, KeysView, Mapping
from typing import Any, SupportsIndex

import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from ..budget import at_most
from ..errors import SymEIFError
from ..numbers import NumberLike, exact, real_number
from ..parts import symbols_of

PointLike = Mapping[Any, NumberLike] | None  # a user's `at`, whose keys are variables, symbols or their names

_SHORT = r"[^\W\d_]_?\d*"  # a name such as W or L_2
_NUMERAL = r"\s*[-+−]?\.?\d[-+\d.eE/_]*\s*"


class Variable(sp.Symbol):
    __slots__ = ("space", "_space_key")
    space: sp.Set

    @classmethod
    def _make(cls, name: str, space: sp.Set) -> sp.Symbol:
        if not isinstance(name, str) or not name:
            raise SymEIFError(f"A variable's name must be a non-empty string, not {name!r}.")
        if re.fullmatch(rf"{_SHORT}([ ,]+{_SHORT})+,?|{_SHORT}:\d+", name):
            raise SymEIFError(
                f"{name!r} names several variables, and a call declares one. Write W1, W2 = {cls.__name__}('W1'), "
                f"{cls.__name__}('W2'), or a list such as [{cls.__name__}(f'W{{k}}') for k in range(5)]."
            )
        self = sp.Symbol.__xnew__(cls, name, real=True)
        self.space, self._space_key = space, str(space)
        return self

    @property
    def bounded(self) -> bool:
        return bool(self.space.inf.is_finite and self.space.sup.is_finite)

    def takes(self, number: sp.Expr) -> bool:
        """Whether a real number is known to be in its space."""
        if self.space.is_Interval and (self.space.inf < number) == (number < self.space.sup) == sp.true:
            return True  # which `contains` takes milliseconds to find
        return bool(self.space.contains(number) == sp.true)

    def _subs(self, old: sp.Expr, new: sp.Basic, **hints: Any) -> sp.Expr:
        """`subs` finds it by its name too, which reaches here as a plain symbol."""
        if old == self or (type(old) is sp.Symbol and old.name == self.name):
            return exact(new) if isinstance(new, BooleanAtom) else new
        return super()._subs(old, new, **hints)

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.name, self._space_key

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return self._make, (self.name, self.space)


# SymPy's code printers go by class name, and keep "Variable" for a declaration in C.
Variable.__name__ = "RandomVariable"


class Continuous(Variable):
    """A variable with a Lebesgue density on the interval from `lower` to `upper`.

    >>> Continuous("X", 0, 1).space
    Interval(0, 1)
    """

    __slots__ = ()

    def __new__(cls, name: str, lower: Any = -sp.oo, upper: Any = sp.oo) -> "Continuous":
        if isinstance(lower, tuple | list | range | sp.Set):
            raise SymEIFError(f"{name} takes the ends of its range as two arguments, as in Continuous({name!r}, 0, 1).")
        ends = exact(-sp.oo if lower is None else lower), exact(sp.oo if upper is None else upper)
        if not all(end.is_number and end.is_extended_real for end in ends) or not ends[0] < ends[1]:
            raise SymEIFError(
                f"{name} needs numbers lower < upper, not {lower} and {upper}. "
                "A support that depends on other variables belongs in the Law."
            )
        return cls._make(name, sp.Interval(*ends))


class Discrete(Variable):
    """A variable with finitely many numeric values, or with all the integers from some point on.

    >>> Discrete("L", range(3)).values, Discrete("N", sp.S.Naturals0).values
    ((0, 1, 2), None)
    """

    __slots__ = ()

    def __new__(cls, name: str, values: Iterable[Any] | sp.Set) -> "Discrete":
        if isinstance(values, sp.Set) and not values.is_finite_set:
            counts = isinstance(values, sp.Range) and abs(values.step) == 1
            if not counts and values not in (sp.S.Naturals0, sp.S.Naturals, sp.S.Integers):
                raise SymEIFError(f"{name}: an infinite space must be a run of integers, such as S.Naturals0.")
            return cls._make(name, values)
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise SymEIFError(f"{name} needs its values, such as range(5) or [0, 0.5, 1], not {values!r}.")
        values = at_most(values, f"values of {name}", "Declare a count on sympy.S.Naturals0, or a Continuous variable")
        if labels := [value for value in values if isinstance(value, str) and not re.fullmatch(_NUMERAL, value)]:
            declared = f"Binary({name!r})" if len(values) == 2 else f"Discrete({name!r}, range({len(values)}))"
            codes = ", ".join(f"{value!r}: {k}" for k, value in enumerate(values[:6])) + ", ..." * (len(values) > 6)
            raise SymEIFError(
                f"{labels[0]!r} is not a number, and a variable takes numbers. Declare {declared}, and code the column "
                f"to match, as in data[{name!r}].map({{{codes}}})."
            )
        numbers = [real_number(value, f"A value of {name}") for value in values]
        if not numbers:
            raise SymEIFError(f"{name} needs at least one value.")
        return cls._make(name, sp.FiniteSet(*numbers))

    @property
    def values(self) -> tuple[sp.Expr, ...] | None:
        """The values in increasing order, or None if there are infinitely many."""
        return tuple(sorted(self.space.args)) if isinstance(self.space, sp.FiniteSet) else None


class Binary(Discrete):
    """A variable that is 0 or 1."""

    __slots__ = ()

    def __new__(cls, name: str) -> "Binary":
        return cls._make(name, sp.FiniteSet(0, 1))


def is_finite(symbol: sp.Basic) -> bool:
    return isinstance(symbol, Discrete) and symbol.values is not None


def is_binary(symbol: sp.Basic) -> bool:
    return isinstance(symbol, Discrete) and symbol._space_key == "{0, 1}"


def in_order(symbols: Iterable[sp.Symbol]) -> tuple[sp.Symbol, ...]:
    """Symbols in an order that is the same in every process."""
    return tuple(sorted(symbols, key=lambda s: (s.name, getattr(s, "dummy_index", 0), type(s).__name__)))


def variables_of(expr: sp.Basic) -> frozenset[Variable]:
    """The free variables of an expression."""
    return frozenset(s for s in symbols_of(expr) if isinstance(s, Variable))


def constants_of(expr: sp.Basic) -> frozenset[sp.Symbol]:
    """The free plain symbols of an expression."""
    return frozenset(s for s in symbols_of(expr) if not isinstance(s, Variable))


def flattened(items: Any) -> Iterator[Any]:
    """The entries of nested lists, or the one item."""
    if isinstance(items, set | frozenset):
        items = in_order(items) if all(isinstance(x, sp.Symbol) for x in items) else sorted(items, key=str)
    if isinstance(items, list | tuple | sp.Tuple | sp.MatrixBase | Iterator | KeysView):
        for item in items:
            yield from flattened(item)
    else:
        yield items


def is_random(item: object) -> bool:
    """Whether it is a `sympy.stats` variable, without loading that package."""
    module = sys.modules.get("sympy.stats.rv")
    return module is not None and isinstance(item, module.RandomSymbol)


def not_a_variable(item: Any, role: str) -> SymEIFError:
    """The error for something that a user gave in place of a variable."""
    if isinstance(item, sp.MatrixSymbol | sp.IndexedBase | sp.Indexed):
        advice = (
            "A formula derived with one W = Continuous('W') holds for a vector of covariates. To use its entries, "
            "make a list: W = [Continuous(f'W{k}') for k in range(3)]."
        )
    elif is_random(item):
        advice = "That is a sympy.stats variable, which belongs in a Law. Use the variable that it was built on."
    elif isinstance(item, str | sp.Symbol):
        kind = "text" if isinstance(item, str) else "a plain sympy.Symbol"
        advice = f"That is {kind}. Declare it, as with Continuous({str(item)!r}), and pass the variable itself."
    else:
        advice = ""
    return SymEIFError(f"{role} takes variables made by Continuous, Discrete or Binary, not {item!r}. {advice}".strip())


def check_namesakes(symbols: Iterable[sp.Basic], variables: Iterable[Variable]) -> None:
    """Refuse a plain symbol that would print like one of the variables, and be taken for a constant."""
    names = {variable.name for variable in variables}
    if twins := in_order(s for s in symbols if type(s) is sp.Symbol and s.name in names):
        raise SymEIFError(
            f"{twins[0]} is here both a variable and a plain sympy.Symbol, which counts as a constant. Use the "
            "variable made by Continuous, Discrete or Binary throughout, or give the constant another name."
        )


def as_variables(items: Any, role: str) -> tuple[Variable, ...]:
    """One variable or several, as a tuple; `role` names the argument in the error."""
    found = tuple(flattened(items))
    for item in found:
        if not isinstance(item, Variable):
            raise not_a_variable(item, role)
    names = [item.name for item in found]
    if len(set(names)) < len(names):
        raise SymEIFError(f"{role} has {max(names, key=names.count)} twice. Give each variable once, by its own name.")
    return found


def listed(symbols: Iterable[sp.Basic]) -> str:
    return ", ".join(map(str, in_order(symbols) if isinstance(symbols, set | frozenset) else symbols))


def named(key: Any, known: Iterable[sp.Symbol]) -> Any:
    """The symbol that a key of a user's mapping stands for: itself, or else the one with its name."""
    known = tuple(known)
    if isinstance(key, str) or (type(key) is sp.Symbol and key not in known):
        return next((s for s in known if s.name == str(key)), key)
    return key
