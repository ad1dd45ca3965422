"""Which function a node is a value of, so that a function has one name at all its arguments."""

from collections.abc import Iterable, Iterator
from functools import lru_cache, singledispatch
from itertools import count

import sympy as sp
from sympy.core.relational import Relational

from ...language.hazards import Rate
from ...language.nodes import Density, Indicator, Mean, Operator, Solution, all_atoms, all_operators, digest, mean
from ...language.variables import Discrete, Variable, constants_of, in_order, variables_of
from ...printing.operators import as_covariance, ranked
from .wholes import Whole

At = dict[sp.Symbol, sp.Expr]


class Argument(sp.Symbol):
    """The place of a function's argument that is no variable, as the threshold of a distribution function."""

    __slots__ = ()


def arguments() -> Iterator[Argument]:
    return (Argument(f"t{k}", real=True) for k in count())


@lru_cache(maxsize=256)
def components(node: Solution) -> tuple[sp.Expr, ...]:
    return node.components


def nuisances_in(expr: sp.Basic) -> Iterator[sp.Expr]:
    """Each use of something that may get a name, without those in its definition."""
    if isinstance(expr, Operator | Whole):
        yield expr
    if not isinstance(expr, Whole):
        yield from (node for part in expr.args for node in nuisances_in(part))


@singledispatch
def inside(node: sp.Expr) -> sp.Basic:
    """The part of a definition whose own nuisances are named."""
    return sp.Tuple(*node.core.parts) if isinstance(node, Operator) else node.inside


@inside.register
def _(node: Mean) -> sp.Basic:
    return sp.Tuple(*(as_covariance(node) or [node.integrand]), node.event)


@inside.register
def _(node: Solution) -> sp.Basic:
    parts = ranked(node)
    return sp.Tuple(inside(parts[0]), parts[1]) if parts else sp.Tuple(*node.equations)


def held_in(node: sp.Expr) -> At:
    """The discrete conditions that a node holds at numbers, which are part of its function."""
    if not isinstance(node, Operator):
        return {}
    own = node.of if isinstance(node, Density) else [node.time] if isinstance(node, Rate) else []
    return {s: x for s, x in node.moved.items() if isinstance(s, Discrete) and x.is_number and s not in own}


def derivatives(node: sp.Expr) -> tuple[Variable, ...]:
    """The variables in which a node is the derivative of a function that can be named instead."""
    wrt = node.wrt if isinstance(node, Mean | Density) else ()
    return wrt if wrt and node.moved == held_in(node) and all(isinstance(v, Variable) for v in wrt) else ()


class FunctionPatterns:
    """A *pattern* is a node at its own slots. Plain symbols other than the problem's `constants` are arguments too."""

    def __init__(self, constants: Iterable[sp.Symbol]) -> None:
        self.constants = frozenset(constants)
        self._general: dict[sp.Expr, tuple[sp.Expr, At]] = {}

    def own(self, node: sp.Expr) -> tuple[sp.Expr, At]:
        at: At = {}
        if isinstance(node, Operator):
            held = held_in(node)
            at = {slot: value for slot, value in node.moved.items() if slot not in held}
            parts = (*node.core.parts[:-1], sp.Tuple()) if derivatives(node) else node.core.parts
            node = node._applied(node.core.slots, parts, held) if at or derivatives(node) else node
        bound = [s for s in in_order(constants_of(node)) if s in at or s not in self.constants]
        places = dict(zip(bound, arguments()))
        at = {places.get(s, s): at.get(s, s) for s in (*at, *bound)}
        return node.xreplace(places), at

    def copy(self) -> "FunctionPatterns":
        other = FunctionPatterns(self.constants)
        other._general = dict(self._general)
        return other

    def keep(self, node: sp.Expr) -> bool:
        """Let a node be a function of its own even beside a more general one. False if its arguments are moved."""
        pattern, at = self.own(node)
        if derivatives(node) or not all(isinstance(s, Argument) and not variables_of(x) for s, x in at.items()):
            return False
        self._general[pattern] = pattern, {}
        return True

    def match(self, node: sp.Expr) -> tuple[sp.Expr, At]:
        """The most general pattern known of which `node` is a value, and where."""
        pattern, at = self.own(node)
        general, there = self._general.get(pattern, (pattern, {}))
        moved = {slot: value.xreplace(at) for slot, value in there.items()}
        return general, {**{s: x for s, x in at.items() if not (there and isinstance(s, Argument))}, **moved}

    def learn(self, exprs: Iterable[sp.Basic]) -> None:
        """Find the functions under these expressions that are values of others."""
        found: dict[sp.Expr, None] = {}

        def visit(expr: sp.Basic) -> None:
            for node in nuisances_in(expr):
                if (pattern := self.own(node)[0]) not in found:
                    found[pattern] = None
                    visit(inside(pattern))

        for expr in exprs:
            visit(expr)
        new = [pattern for pattern in found if pattern not in self._general]
        curves = [curve for pattern in new if (curve := _distribution(pattern)) is not None]
        known = [general for general, _ in self._general.values()]
        curves = [curve for curve in curves if curves.count(curve) > 1] + [c for p in new if (c := _curve(p))]
        candidates = [*dict.fromkeys([*known, *found, *curves])]
        candidates.sort(key=lambda p: (len(held_in(p)), -len(p.atoms(Argument))))
        for pattern in new:
            matches = ((general, _instance(general, pattern)) for general in candidates)
            self._general[pattern] = next((general, at) for general, at in matches if at is not None)


def threshold(node: sp.Expr) -> tuple[Relational, sp.Expr, sp.Expr] | None:
    """For Pr(f ≤ c | V) and its like: the inequality, f and c."""
    if isinstance(node, Mean) and isinstance(node.integrand, Indicator):
        event = node.integrand.event
        if isinstance(event, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            for f, c in (event.args, event.args[::-1]):
                if variables_of(c) <= set(node.given) - node.moved.keys():
                    return event, f, c
    return None


def _distribution(pattern: sp.Expr) -> sp.Expr | None:
    """The distribution function that a probability is a value of."""
    if not (parts := threshold(pattern)) or pattern.has(Argument):
        return None
    event, f, _ = parts
    t = next(arguments())
    curve = Indicator(event.func(f, t) if event.lhs == f else event.func(t, f))
    return mean(curve, pattern.given, pattern.moved, pattern.event, pattern.wrt)


def _curve(pattern: sp.Expr) -> sp.Expr | None:
    """The survival curve that a chance of surviving is a value of."""
    if not (isinstance(pattern, Whole) and pattern.is_survival) or pattern.has(Argument):
        return None
    totals = {total: total.limits[0] for total in pattern.atoms(sp.Integral)}
    if len({upper for *_, upper in totals.values()}) > 1 or variables_of(sp.Tuple(*totals.values())):
        return None
    t = next(arguments())
    return pattern.xreplace({total: sp.Integral(total.function, (*limit[:2], t)) for total, limit in totals.items()})


def _instance(general: sp.Expr, pattern: sp.Expr) -> At | None:
    """The arguments at which one pattern is another, if there are any."""
    if general == pattern:
        return {}
    if type(general) is not type(pattern) or not held_in(general).items() <= held_in(pattern).items():
        return None
    held = {slot: value for slot, value in held_in(pattern).items() if slot not in held_in(general)}
    places = in_order(general.atoms(Argument))
    if isinstance(general, Operator) and general.core == pattern.core:
        return {**held, **dict(zip(places, places))}
    if not places or pattern.has(Argument) or variables_of(general) - held.keys() != variables_of(pattern):
        return None
    roots = [node for node in all_operators(pattern) if isinstance(node, Solution) and node != pattern]
    values = [side for event in all_atoms(pattern, Relational) for side in event.args]
    values += [end for total in all_atoms(pattern, sp.Integral) for end in total.limits[0][1:]]
    values = sorted({x for x in (*roots, *values) if variables_of(x) <= variables_of(pattern)}, key=digest)
    trials = [(x,) for x in values] + [[x for _, x in sorted(zip(map(str, r.unknowns), r.components))] for r in roots]
    for trial in (trial for trial in trials if len(trial) == len(places)):
        if general.xreplace(at := dict(zip(places, trial))).xreplace(held) == pattern:
            return {**held, **at}
    return None
