"""The parts of a formula in which a slip shows only at some laws: its switches, its bends and its sums."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ...errors import SymEIFError
from ...language.nodes import Mean, Operator, Solution, digest, mean, rewrite
from ...language.operators import Index
from ...language.variables import Continuous, Variable, is_finite, variables_of
from .scan_values import Table, values_at

VISIBLE = 1e-5  # the strength from which on a part is exercised, well above the digits that any law compares
_KINKS = sp.Abs, sp.sign, sp.Heaviside
_SUMS = sp.Add, sp.Max, sp.Min, sp.Lt, sp.Le, sp.Gt, sp.Ge
_LOW_DEGREE = 8  # up to which a whole power is told from any other at any law
_SHRINKING = np.linspace(0.5, 1, 12)


def copy_of(v: Variable) -> sp.Symbol:
    """The variable in a second, independent observation."""
    return sp.Symbol(f"{v.name}'", real=True)


def mean_over_both(expr: sp.Expr, variables: Iterable[Variable]) -> sp.Expr:
    """The mean over an observation and its copy."""
    return mean(mean(expr).xreplace({copy_of(v): v for v in variables}))


def _inner(part: sp.Basic) -> Iterator[sp.Basic]:
    """What a part is made of, with each root in place of its unknown and each argument in place of its slot."""
    if not isinstance(part, Operator):
        yield from part.args
        return
    yield from part.moved.values()
    if isinstance(part, Solution):
        roots = dict(zip(part.unknowns, part.components)) if part.kind != "multipliers" else {}
        yield sp.Tuple(*part.equations).xreplace(roots)
        return
    copies = {v: copy_of(v) for v in variables_of(part) - set(getattr(part, "given", ()))}
    slots = {slot: value.xreplace(copies) for slot, value in part.moved.items() if not isinstance(slot, Variable)}
    try:
        yield sp.Tuple(*part.core.parts).xreplace(slots)
    except SymEIFError:
        yield sp.Tuple(*part.core.parts)


@lru_cache(maxsize=16)
def _pieces(expr: sp.Basic) -> dict[sp.Basic, bool]:
    """Every subexpression, and whether it arises only with the index of an integral at one of its limits."""
    found: dict[sp.Basic, bool] = {}
    waiting, at_limits = [expr], list[sp.Basic]()
    for stack in (waiting, at_limits):
        while stack:
            if (part := stack.pop()) not in found:
                found[part] = stack is at_limits
                stack += _inner(part)
                for index, *ends in part.limits if isinstance(part, sp.Integral | sp.Sum) else ():
                    fixed = (end for end in ends if not (end.is_infinite or variables_of(end) or end.has(Operator)))
                    at_limits += [part.function.xreplace({index: end}) for end in fixed]
    return found


def _switches_of(part: sp.Basic) -> list[sp.Expr]:
    if isinstance(part, sp.Max | sp.Min):
        return [a - b for k, a in enumerate(part.args) for b in part.args[:k]]
    if isinstance(part, Relational):
        return [part.lhs - part.rhs]
    return [part.args[0]] if isinstance(part, _KINKS) else []


def switches(expr: sp.Basic, ties: bool = True) -> list[sp.Expr]:
    """The expressions at whose zeros `expr`, or an operator under it, jumps or has a kink. `ties` are equalities."""
    found = {
        -switch if switch.could_extract_minus_sign() else switch
        for part, at_limit in _pieces(expr).items()
        if ties or not isinstance(part, sp.Eq | sp.Ne)
        for switch in _switches_of(part)
        if not (at_limit and switch.has(Operator))  # a chance or a quantile at a limit may have only one side
    }
    return sorted(found, key=sp.default_sort_key)


@dataclass(frozen=True)
class Bend:
    """A function that is not a polynomial of low degree. Where it is flat or straight, any other could stand for it."""

    expr: sp.Expr
    idleness = "it is flat or straight wherever they have mass"

    @property
    def _call(self) -> tuple[Callable[..., sp.Expr], tuple[sp.Expr, ...]]:
        """The function and its arguments. A steep power is an exponential."""
        base, power = self.expr.as_base_exp()
        if self.expr.is_Pow and not (power.is_number and abs(power) <= _LOW_DEGREE):
            return sp.exp, (power * sp.log(base**2) / 2,)
        return self.expr.func, self.expr.args

    @property
    def probes(self) -> tuple[sp.Expr, ...]:
        """Its arguments, with first the one that varies most freely."""
        return tuple(
            sorted(self._call[1], key=lambda x: (all(map(is_finite, variables_of(x))), is_explicit(x) and x.is_number))
        )

    def strength(self, table: Table, swept: bool = False) -> float:
        """How much it bends over the values of its `probes`. One jump or one kink does not count.

        Unless a continuous variable or a scan has `swept` its argument through a range, it is also tried a little short
        of each value.
        """
        first = self.probes[0]
        if not (swept or (is_explicit(first) and any(isinstance(v, Continuous) for v in variables_of(first)))):
            table = np.vstack([np.outer(table[0], _SHRINKING).ravel(), np.repeat(table[1:], len(_SHRINKING), axis=1)])
        slots = {probe: sp.Symbol(f"x{k}", real=True) for k, probe in enumerate(self.probes)}
        function, arguments = self._call
        outline = function(*(x if x.is_Number else slots[x] for x in arguments))
        (values,) = values_at([outline], dict(zip(slots.values(), table)))
        finite = np.isfinite(values) & np.isfinite(table[0])
        if swept and not finite.all():
            return 0.0
        moderate = finite & (np.abs(values) < 1 / VISIBLE)  # or else it dwarfs whatever it is added to
        x, places = np.unique(table[0][moderate], return_index=True)
        thirds = zip(np.array_split(x, 3), np.array_split(values[moderate][places], 3))
        return sorted(_off_a_line(*third) for third in thirds)[1]


def _off_a_line(x: NDArray[np.float64], y: NDArray[np.float64]) -> float:
    """How far y is from the chord through its ends, relative to the larger of 1 and its size."""
    if len(x) < 3:
        return 0.0
    y = y / max(1, np.abs(y).max())
    return float(np.abs(y - np.interp(x, x[[0, -1]], y[[0, -1]])).max())


@dataclass(frozen=True)
class Balance:
    """A sum or a comparison, in which a term that the others dwarf could be anything. `probes` sketch its terms."""

    expr: sp.Expr
    probes: tuple[sp.Expr, ...]
    idleness = "one of its terms is dwarfed by the others wherever they have mass"

    def strength(self, table: Table, swept: bool = False) -> float:
        """The largest share of the sum that its faintest term reaches.

        A term that is always zero is left out, but not in a range that a scan has `swept`, where it may underflow.
        """
        sizes = np.abs(table[:, np.isfinite(table).all(axis=0)])
        sizes = sizes[sizes.any(axis=1) | swept][:, sizes.any(axis=0)]
        return float((sizes / sizes.sum(axis=0)).max(axis=1).min()) if sizes.size else float(not swept)


Part = Bend | Balance


def is_explicit(expr: sp.Basic) -> bool:
    return not expr.has(Operator, AppliedUndef, sp.Integral, sp.Sum)


@lru_cache(maxsize=1024)
def sketch(expr: sp.Expr) -> sp.Expr:
    """`expr` with each mean replaced by what it averages, which has the same location and scale."""

    def rule(part: sp.Basic) -> sp.Basic:
        if not isinstance(part, Mean) or part.wrt or part.core.depth > 1:
            return part
        return part.integrand.xreplace({s: x for s, x in part.moved.items() if not isinstance(s, Variable)})

    try:
        return rewrite(expr, rule)
    except (SymEIFError, TypeError):  # SymPy refuses to compare what has become 0/0
        return expr


def _is_bend(part: sp.Basic) -> bool:
    if part.is_Pow:
        return not (part.exp.is_Integer and abs(part.exp) <= _LOW_DEGREE)
    plain = isinstance(part, sp.Function) and all(isinstance(x, sp.Expr) for x in part.args)
    return plain and not isinstance(part, (AppliedUndef, sp.DiracDelta, *_KINKS))


def parts_of(expr: sp.Basic) -> list[Part]:
    """The bends and then the sums that move with the law or with a symbol, outside the range of any integral."""
    bends, sums = list[Part](), dict[tuple[sp.Expr, ...], Part]()
    for part in sorted((part for part in _pieces(expr) if isinstance(part, _SUMS) or _is_bend(part)), key=digest):
        empty = any(first == last for total in part.atoms(sp.Integral) for _, first, last in total.limits)
        if empty or any(isinstance(s, Index) for s in part.free_symbols):
            continue
        if not isinstance(part, _SUMS):
            bends += [Bend(part)] * (not is_explicit(part) or not all(map(is_finite, part.free_symbols)))
            continue
        terms = tuple(x for x in map(sketch, part.args) if is_explicit(x) and not x.has(sp.nan, sp.zoo, sp.DiracDelta))
        if len(terms) > 1 and not all(map(is_finite, sp.Tuple(*terms).free_symbols)):
            sums.setdefault(terms, Balance(part, terms))
    return [*bends, *sums.values()]
