"""The operators' nodes: plain data, with the rules about them kept elsewhere.

An operator is a closed `Core` applied to arguments, as μ is applied in μ(W, A). SymPy sees only the arguments, so
`subs` and `free_symbols` never capture a variable and never unfold a nested definition. A core's slots are the
variables that it conditions on, then the plain symbols of its body.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Generic, SupportsIndex, TypeVar

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str
from sympy.logic.boolalg import Boolean

from ..errors import SymEIFError
from ..numbers import exact
from ..parts import atoms_of, symbols_of
from .functions import key_of
from .variables import Variable, constants_of, in_order, variables_of
from .walker import Walker

Value = TypeVar("Value")


@lru_cache(maxsize=1024)
def digest(expr: sp.Basic) -> str:
    """A fingerprint of an expression's structure that is the same in every process."""
    if isinstance(expr, Core):
        return expr.key
    if isinstance(expr, sp.Rational):
        text = f"{expr.p:x}/{expr.q:x}"
    elif expr.args:
        text = ",".join(map(digest, expr.args))
        text += key_of(expr.func) if isinstance(expr, AppliedUndef) else ""
    else:
        text = repr(expr._hashable_content())
    return hashlib.blake2b(f"{type(expr).__name__}({text})".encode(), digest_size=12).hexdigest()


class Core(sp.Atom):
    """A closed definition, which SymPy takes for a leaf."""

    __slots__ = ("parts", "slots", "key", "depth", "variables")
    is_commutative = True
    parts: tuple[Any, ...]
    slots: tuple[sp.Symbol, ...]
    key: str
    depth: int
    variables: frozenset[Variable]

    def __new__(cls, slots: Iterable[sp.Symbol], *parts: sp.Basic) -> "Core":
        self = sp.Basic.__new__(cls)
        self.slots, self.parts = tuple(slots), parts
        whole = sp.Tuple(sp.Tuple(*self.slots), *parts)
        inner = operators_in(whole)
        self.key = digest(whole)
        self.depth = 1 + max((node.core.depth for node in inner), default=0)
        self.variables = variables_of(whole).union(*(node.core.variables for node in inner))
        return self

    def _hashable_content(self) -> tuple[str]:
        return (self.key,)

    def sort_key(self, order: Any = None) -> tuple[Any, ...]:
        return self.class_key(), (1, (f"{self.depth:04}{self.key}",)), sp.S.One.sort_key(), sp.S.One

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return Core, (self.slots, *self.parts)

    def _sympystr(self, printer: Any) -> str:
        return f"Core({self.key[:6]})"


class Printed(sp.Expr):
    """A real-valued node that `printing` writes and `calculus` differentiates."""

    __slots__ = ()
    is_commutative = True
    is_real = True


class Indicator(Printed):
    """1 where the event holds and 0 elsewhere.

    >>> from symeif import Continuous
    >>> X = Continuous("X")
    >>> Indicator(X > 0), Indicator(X > 0).subs(X, 2)
    (1{X > 0}, 1)
    """

    __slots__ = ()
    is_nonnegative = True

    def __new__(cls, event: Any) -> sp.Expr:
        if event is True or event is False or event in (sp.true, sp.false):
            return sp.Integer(bool(event))
        if not isinstance(event, Boolean) or isinstance(event, sp.Symbol):
            raise SymEIFError(f"Expected an event, such as Eq(A, 1) or X > 0, not {event!r}.")
        event = exact(event)
        if isinstance(event, sp.Eq) and isinstance(event.rhs, Variable) and not variables_of(event.lhs):
            event = event.reversed
        return sp.Expr.__new__(cls, event)

    @property
    def event(self) -> Boolean:
        return self.args[0]

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        return self if exponent.is_positive else None


class Field(Generic[Value]):
    """A named part of an operator's core. The parts are in the order in which its class declares its fields."""

    def __init__(self, read: Callable[[sp.Basic], Value] = lambda part: part) -> None:
        self.read = read

    def __set_name__(self, kind: type, name: str) -> None:
        self.position = [key for key, value in vars(kind).items() if isinstance(value, Field)].index(name)

    def __get__(self, node: "Operator", kind: type) -> Value:
        return self.read(node.core.parts[self.position]) if node is not None else self  # type: ignore[return-value]


def items(part: sp.Tuple) -> tuple[sp.Basic, ...]:
    return part.args


class Operator(Printed):
    """A functional of the law: `args` are its core and then one argument a slot."""

    __slots__ = ()

    def __new__(cls, core: Core, *arguments: sp.Expr) -> sp.Expr:
        return _apply(cls, core, tuple(map(exact, arguments)))  # type: ignore[arg-type]

    @property
    def core(self) -> Core:
        return self.args[0]

    @property
    def arguments(self) -> dict[sp.Symbol, sp.Expr]:
        return dict(zip(self.core.slots, self.args[1:]))

    @property
    def moved(self) -> dict[sp.Symbol, sp.Expr]:
        """The slots whose argument is not the slot itself."""
        return {slot: value for slot, value in self.arguments.items() if slot != value}

    @classmethod
    def close(cls, parts: tuple[Any, ...], at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """The node with these parts, with the slots in `at` moved."""
        raise NotImplementedError

    @classmethod
    def _applied(
        cls, slots: tuple[sp.Symbol, ...], parts: tuple[sp.Basic, ...], at: Mapping[sp.Symbol, sp.Expr]
    ) -> sp.Expr:
        return sp.Expr.__new__(cls, Core(slots, *parts), *(at.get(slot, slot) for slot in slots))


@lru_cache(maxsize=1024)
def _apply(cls: Any, core: Core, arguments: tuple[sp.Expr, ...]) -> sp.Expr:
    at = dict(zip(core.slots, arguments))
    if all(
        slot == value or (isinstance(slot, Variable) and not issubclass(cls, Solution)) for slot, value in at.items()
    ):
        return sp.Expr.__new__(cls, core, *arguments)
    return cls.close(core.parts, at)


def placeholders(taken: Iterable[sp.Symbol], stem: str = "t") -> Iterator[sp.Symbol]:
    """Real symbols for bound positions, none of them named like one in `taken`."""
    names = {symbol.name for symbol in taken}
    return (sp.Symbol(name, real=True) for k in itertools.count(1) if (name := f"{stem}_{k}") not in names)


class Mean(Operator):
    """E[integrand | given, event], differentiated in the slots `wrt`."""

    __slots__ = ()
    integrand = Field[sp.Expr]()
    given = Field[tuple[Variable, ...]](items)
    event = Field[Boolean]()
    wrt = Field[tuple[sp.Symbol, ...]](items)

    @classmethod
    def close(cls, parts: tuple[Any, ...], at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        integrand, given, event, wrt = parts
        body = sp.Tuple(integrand, event)
        held = {v: at.get(v, v) for v in given}
        still = set() if wrt else {v for v in given if held[v] == v}
        constants = [s for s in in_order(constants_of(body)) if at.get(s, s) != s]
        # An argument goes into the body unless the expectation would capture one of its variables.
        inside = {s: at[s] for s in constants if variables_of(at[s]) <= still and s not in wrt}
        # And a slot that is differentiated in must not capture a symbol that goes in.
        constants += [s for s in in_order({*wrt} - {*constants}) if any(value.has_free(s) for value in inside.values())]
        taken = (symbols_of(body) - set(constants)).union(*(value.free_symbols for value in inside.values()))
        for symbol, fresh in zip((s for s in constants if s not in inside), placeholders(taken)):
            inside[symbol], held[fresh] = fresh, at.get(symbol, symbol)
        integrand, event = body = body.xreplace(inside)
        wrt = [inside.get(slot, slot) for slot in wrt]
        if not {*wrt} <= {*given} | symbols_of(body):
            return sp.S.Zero
        if event == sp.false:
            raise SymEIFError("The conditioning event is impossible, so it has probability zero.")
        if variables_of(integrand) <= set(given) and event == sp.true:
            return (integrand.diff(*wrt) if wrt else integrand).xreplace(held)
        given = in_order(given)
        slots = (*given, *in_order(constants_of(body)))
        return cls._applied(slots, (integrand, sp.Tuple(*given), event, sp.Tuple(*in_order(wrt))), held)


class Density(Operator):
    """The density or mass function of `of` given `given`, differentiated in `wrt`."""

    __slots__ = ()
    of = Field[tuple[Variable, ...]](items)
    given = Field[tuple[Variable, ...]](items)
    wrt = Field[tuple[Variable, ...]](items)

    @classmethod
    def close(cls, parts: tuple[Any, ...], at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        of, given, wrt = (sp.Tuple(*in_order(part)) for part in parts)
        return cls._applied((*of, *given), (of, given, wrt), at)


class Solution(Operator):
    """Component `index` of the solution of `equations` in `unknowns`.

    `kind` is "root"; "quantile", for the smallest solution of an increasing equation; or "multipliers", for linear
    equations of which some may be redundant.
    """

    __slots__ = ()
    equations = Field[tuple[sp.Expr, ...]](items)
    unknowns = Field[tuple[sp.Symbol, ...]](items)
    start = Field[tuple[sp.Expr, ...]](items)
    index = Field[int](int)
    kind = Field[str](lambda part: part.name)

    @property
    def is_quantile(self) -> bool:
        return self.kind == "quantile"

    @classmethod
    def close(cls, parts: tuple[sp.Basic, ...], at: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        equations, unknowns, start, *rest = parts
        incoming = set().union(*(value.free_symbols for value in at.values()))
        fresh = placeholders(incoming | equations.free_symbols)
        renamed = {symbol: next(fresh) for symbol in unknowns if symbol in incoming}
        equations, unknowns = equations.xreplace({**at, **renamed}), unknowns.xreplace(renamed)
        start = start.xreplace(at)
        slots = in_order((equations.free_symbols - set(unknowns)) | start.free_symbols)
        return cls._applied(slots, (equations, unknowns, start, *rest), {})

    @classmethod
    def of_system(
        cls, equations: Iterable[sp.Expr], unknowns: Iterable[sp.Symbol], start: Iterable[sp.Expr], kind: str
    ) -> tuple[sp.Expr, ...]:
        """Every component of a solution."""
        system = sp.Tuple(*equations), (symbols := sp.Tuple(*unknowns)), sp.Tuple(*start)
        return tuple(cls.close((*system, sp.Integer(k), Str(kind)), {}) for k in range(len(symbols)))

    def replaced(self, equations: Iterable[sp.Expr]) -> sp.Expr:
        return self.of_system(equations, self.unknowns, self.start, self.kind)[self.index]

    @property
    def components(self) -> tuple[sp.Expr, ...]:
        return self.of_system(self.equations, self.unknowns, self.start, self.kind)


solution = Solution.of_system


def mean(
    integrand: sp.Expr,
    given: Iterable[Variable] = (),
    at: Mapping[sp.Symbol, sp.Expr] | None = None,
    event: Boolean = sp.true,
    wrt: Iterable[Variable] = (),
) -> sp.Expr:
    """The node E[integrand | given, event] as it stands, with the slots in `at` moved."""
    return Mean.close((integrand, tuple(given), event, tuple(wrt)), at or {})


def density_node(of: Iterable[Variable], given: Iterable[Variable] = (), wrt: Iterable[Variable] = ()) -> sp.Expr:
    return Density.close((tuple(of), tuple(given), tuple(wrt)), {})


def operators_in(expr: sp.Basic) -> list[sp.Expr]:
    """The operators that `expr` applies itself, without those inside their definitions."""
    return sorted(atoms_of(expr, Operator), key=digest)


def all_operators(expr: sp.Basic) -> list[sp.Expr]:
    """Every operator under `expr`, once each, with inner ones before those defined through them."""

    def enter(node: Operator) -> None:
        for inner in operators_in(sp.Tuple(*node.core.parts, *node.args[1:])):
            walk(inner)

    walk = Walker(enter)
    for node in operators_in(expr):
        walk(node)
    return list(walk.done)


def all_atoms(expr: sp.Basic, *kinds: type) -> set[sp.Basic]:
    """Like `expr.atoms`, but looking inside operators too."""
    return set(expr.atoms(*kinds)).union(*(sp.Tuple(*node.core.parts).atoms(*kinds) for node in all_operators(expr)))


def mentioned(expr: sp.Basic) -> frozenset[Variable]:
    """Every variable under `expr`, free or integrated out."""
    return variables_of(expr).union(*(node.core.variables for node in operators_in(expr)))


def rewrite(expr: sp.Basic, rule: Callable[[Any], Any], done: dict[sp.Basic, sp.Basic] | None = None) -> sp.Basic:
    """Apply `rule` to every subexpression from the leaves up, inside operators too, once for each shared part."""

    def rebuilt(part: sp.Basic) -> sp.Basic:
        if isinstance(part, Operator):
            parts = tuple(map(visit, part.core.parts))
            at = {slot: visit(value) for slot, value in part.moved.items()}
            return rule(part if (parts, at) == (part.core.parts, part.moved) else part.close(parts, at))
        args = tuple(map(visit, part.args))
        return rule(part if args == part.args else part.func(*args))

    visit = Walker(rebuilt, done)
    return expr.applyfunc(visit) if isinstance(expr, sp.MatrixBase) else visit(expr)
