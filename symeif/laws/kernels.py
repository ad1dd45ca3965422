"""The perturbation (1 − ε)P + εH of a law toward a point, where H is a product of kernels inside P's support."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import sympy as sp

from ..errors import SymEIFError
from ..integration import graph as g
from ..integration.graph import ONE, Node
from ..integration.quadrature.breaks import switches
from ..language.operators import expression, is_function
from ..language.variables import Continuous, PointLike, Variable, as_variables, listed, variables_of
from ..numbers import NumberLike, approximate, brief, real_number
from ..printing.display import Block, Heading, Math, Text
from .evaluation import check_complete, check_law, check_support, read_point
from .law import Law
from .lowering import Lowering, symbols
from .measures import Atom, Chain, Measure, Mixture, Single

Kernel: TypeAlias = str | sp.Expr | Callable[[sp.Symbol], sp.Expr] | None  # a user's `kernel`
Smooth = Variable | Sequence[Variable] | None  # a user's `smooth`

U = sp.Symbol("u", real=True)
_SHAPES = {
    "uniform": sp.S.Half,
    "epanechnikov": sp.Rational(3, 4) * (1 - U**2),
    "triangular": 1 - abs(U),
    "biweight": sp.Rational(15, 16) * (1 - U**2) ** 2,
    "triweight": sp.Rational(35, 32) * (1 - U**2) ** 3,
}


def read_kernel(kernel: Any) -> sp.Expr:
    """A kernel's shape on (−1, 1) in the symbol `U`, from a name, an expression in one symbol, or a function of one."""
    if isinstance(kernel, str):
        if kernel.lower() not in _SHAPES:
            raise SymEIFError(f"There is no kernel {kernel!r}. Use {', '.join(_SHAPES)}, or an expression on (-1, 1).")
        return _SHAPES[kernel.lower()]
    try:
        shape = expression(kernel(U) if is_function(kernel) or isinstance(kernel, sp.Lambda) else kernel, "The kernel")
    except TypeError as error:
        raise SymEIFError(f"A kernel function must work on a SymPy symbol (use Piecewise, not if): {error}") from None
    if len(shape.free_symbols) > 1:
        raise SymEIFError(f"A kernel is an expression in one symbol, and {shape} has several.")
    shape = shape.xreplace(dict.fromkeys(shape.free_symbols, U))
    _check_kernel(shape)
    return shape


@lru_cache(maxsize=32)
def _check_kernel(shape: sp.Expr) -> None:
    u = Continuous("the kernel", -1, 1)
    Law((u, shape.xreplace({U: u})))


def smooth_kernel(order: int) -> sp.Expr:
    """The simplest kernel whose derivative of that order exists."""
    if order < 3:
        return _SHAPES[("uniform", "biweight", "triweight")[order]]
    return (1 - U**2) ** (order + 1) * sp.factorial2(2 * order + 3) / sp.factorial2(2 * order + 2) / 2


def read_smooth(smooth: Smooth, law: Law) -> tuple[Variable, ...]:
    """The components to smooth: by default, every continuous one that has a density."""
    able = tuple(v for v in law.variables if isinstance(v, Continuous) and v not in law.atoms)
    if smooth is None or smooth is True:
        return able
    chosen = as_variables(smooth or (), "smooth")
    if others := set(chosen) - set(able):
        raise SymEIFError(f"Cannot smooth {listed(others)}: only the law's continuous variables with a density can be.")
    return chosen


def read_epsilon(epsilon: NumberLike) -> sp.Rational:
    value = real_number(epsilon, "ε")
    if not 0 < value < 1:
        hint = ' A float below 1e-308 is 0: write it as text, "1e-400".' if value == 0 else ""
        raise SymEIFError(f"ε must lie strictly between 0 and 1, not {brief(value)}.{hint}")
    return value


def read_lam(lam: NumberLike) -> sp.Rational:
    value = real_number(lam, "λ")
    if not value > 0:
        raise SymEIFError(f"λ, the kernel's half-width, must be positive, not {brief(value)}.")
    return value


def digits_below(number: sp.Expr) -> float:
    """log10(1/number), and 0 for a number above 1."""
    if number.is_Rational:
        return max(0.0, math.log10(number.q) - math.log10(number.p))
    return max(0.0, -float(approximate(sp.log(number, 10), 5)))


@dataclass(frozen=True, eq=False)
class Path:
    """The laws (1 − ε)P + εH, with ε, λ and the centre of H as symbols, so that one graph serves them all."""

    law: Law
    shape: sp.Expr
    smooth: tuple[Variable, ...]

    @cached_property
    def epsilon(self) -> Node:
        return g.symbol(sp.Dummy("ε"))

    @cached_property
    def lam(self) -> Node:
        return g.symbol(sp.Dummy("λ"))

    @cached_property
    def centre(self) -> dict[Variable, Node]:
        return {v: g.symbol(sp.Dummy(v.name)) for v in self.law.variables}

    @cached_property
    def spike(self) -> Measure:
        """H. With several kernels, integrals take their windows apart."""
        return self._spike(apart=len(self.smooth) > 1)

    def _spike(self, apart: bool) -> Measure:
        origin = self.law.origin
        remedy = "Smooth it: leave `smooth` at its default, and use a law with a density, such as Law.kde."
        factors: list[Measure] = []
        for k, v in enumerate(origin.variables):
            if v in self.smooth:
                kernel, still = self._kernel(v, origin, origin.variables[:k], apart), origin.on_atom(v, self.centre)
                weights, atom = (g.weight(still), g.weight(ONE - still)), Atom(g.symbol(v), self.centre[v])
                factors.append(kernel if still is g.ZERO else Mixture(weights, (atom, kernel)))
            else:
                factors.append(Atom(g.symbol(v), self.centre[v], remedy if isinstance(v, Continuous) else None))
        return Chain(tuple(factors))

    @cached_property
    def measure(self) -> Measure:
        return Mixture((ONE - self.epsilon, self.epsilon), (self.law.measure, self.spike))

    @cached_property
    def measure_with_window(self) -> Measure:
        """The same laws, with even a single kernel's window taken apart."""
        return Mixture((ONE - self.epsilon, self.epsilon), (self.law.measure, self._spike(apart=True)))

    def _kernel(self, v: Variable, origin: Law, earlier: Sequence[Variable], apart: bool) -> Measure:
        """The kernel, cut at the edges of the support and renormalised, so that P dominates H."""
        x, centre, lower = g.symbol(v), self.centre[v], Lowering()
        factor = next((f for f in origin.factors if v in f.variables), None)
        ends = factor.supports[factor.variables.index(v)] if factor else (v.space.inf, v.space.sup)
        first, last = centre - self.lam, centre + self.lam
        first = first if ends[0].is_infinite else g.function("max", first, lower(ends[0]))
        last = last if ends[1].is_infinite else g.function("min", last, lower(ends[1]))
        shape = g.substitute(lower(self.shape), {g.symbol(U): (x - centre) / self.lam})
        if factor and any(x in s.free and s.op not in ("pole", "peak") for s in switches(lower(factor.density))):
            top, bottom = (origin.measure.joint(ONE, symbols([*earlier, *own])) for own in ([v], []))
            shape *= g.support(g.cancel(top, bottom)[0])
        mass = g.integral(g.Base(x, ONE, first, last, plain=True), shape) if x in shape.free else shape * (last - first)
        still = not variables_of(sp.Tuple(*ends))
        return Single(g.Base(x, shape / mass, first, last, plain=True), spike=still and apart)

    def inputs(self, point: Mapping[sp.Symbol, sp.Expr], lam: sp.Expr) -> dict[Node, Node]:
        lower = Lowering()
        return {**self.law.inputs, self.lam: lower(lam), **{s: lower(point[v]) for v, s in self.centre.items()}}

    def narrowness(self, point: Mapping[sp.Symbol, sp.Expr], lam: sp.Expr) -> float:
        """The digits that it takes to tell the kernel's ends from its centre."""
        return max((digits_below(lam / max(abs(point[v]), 1)) for v in self.smooth), default=0.0)


def read_centre(at: PointLike, law: Law) -> dict[Any, sp.Expr]:
    """A whole observation in the law's support, or on its edge."""
    point = read_point(at, law.variables)
    check_complete(point, law.variables)
    check_support(law, point)
    return point


class Perturbed(Law):
    """A law made by `perturb`."""

    def __init__(self, law: Law, point: Mapping[sp.Symbol, sp.Expr], epsilon: sp.Expr, lam: sp.Expr, path: Any) -> None:
        self.law, self.point, self.epsilon, self.lam = law, point, epsilon, lam
        self.shape, self.smooth = path
        self.variables, self.guarded = law.variables, law.guarded
        self.atoms = frozenset(v for v in law.variables if isinstance(v, Continuous) and v not in self.smooth)
        self.lost_digits = law.lost_digits + self._path.narrowness(point, lam)

    @cached_property
    def _path(self) -> Path:
        return Path(self.law, self.shape, self.smooth)

    @cached_property
    def measure(self) -> Measure:
        return self._path.measure

    @property
    def origin(self) -> Law:
        return self.law.origin

    @property
    def inputs(self) -> Mapping[Node, Node]:
        return {**self._path.inputs(self.point, self.lam), self._path.epsilon: Lowering()(self.epsilon)}

    def check(self, digits: int) -> None:
        self.law.check(digits)

    def _blocks(self) -> Sequence[Block]:
        where = ", ".join(f"{v} = {brief(self.point[v], 15)}" for v in self.variables)
        smoothing = f"smooths {listed(self.smooth)} over ±{brief(self.lam)}" if self.smooth else "is a point mass"
        return [
            Heading(f"Perturbed law of {listed(self.variables)}"),
            Math(None, ("(1 - ε) P + ε H", r"(1 - \varepsilon) P + \varepsilon H")),
            Text(f"ε = {brief(self.epsilon)}. H sits at {where} and {smoothing}. P is:"),
            *self.law._blocks()[1:],
        ]


def perturb(law: Law, at: Any, *, epsilon: Any, lam: Any, kernel: Kernel = "uniform", smooth: Any = None) -> Law:
    """The law (1 − ε)P + εH, where H concentrates at the point `at`.

    H is a point mass in the discrete components, and a kernel of half-width `lam` in those listed in `smooth`: by
    default all continuous ones. `kernel` is "uniform", "epanechnikov", "triangular", "biweight", "triweight", or a
    density on (−1, 1) as an expression in one symbol. At an edge of the support it is cut and renormalised.

    >>> from sympy import stats
    >>> from symeif import E, evaluate
    >>> X = Continuous("X", 0, 1)
    >>> evaluate(E(X), perturb(Law(stats.Uniform(X, 0, 1)), {X: 0.9}, epsilon=0.25, lam=0.01))
    0.6
    """
    check_law(law).check(10)
    path = read_kernel(kernel), read_smooth(smooth, law)
    return Perturbed(law, read_centre(at, law), read_epsilon(epsilon), read_lam(lam), path)
