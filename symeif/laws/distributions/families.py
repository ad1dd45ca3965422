"""The densities and true supports of the distributions in `sympy.stats`."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from ...errors import SymEIFError
from ...language.comparisons import counted
from ...language.nodes import Indicator
from ...language.operators import expression
from ...language.variables import Continuous, Variable, is_finite, is_random, listed, variables_of
from ...numbers import exact

# SymPy declares (0, ∞) for these, whatever their arguments.
_SUPPORTS: dict[str, Callable[..., sp.Set]] = {
    "Davis": lambda b, n, mu: sp.Interval(mu, sp.oo),
    "Frechet": lambda a, s, m: sp.Interval(m, sp.oo),
    "Kumaraswamy": lambda a, b: sp.Interval(0, 1),
}
_REFUSED = {
    "MultivariateBeta": "A Dirichlet law makes {} add up to one, so they have no joint density. Leave out the last, "
    "and give the density of the others as a pair ((X1, X2), density), with a Piecewise for X1 + X2 < 1.",
    "NegativeMultinomial": "symeif cannot sum the negative multinomial law of {} as a whole. Give each variable a "
    "NegativeBinomial factor, given those before it.",
    "MultivariateLaplace": "symeif cannot integrate the multivariate Laplace density of {} in reasonable time. Give "
    "it as a normal mixture: S ~ Exponential(1), and then MultivariateNormal with mean S*mu and covariance S*sigma.",
    "GeneralizedMultivariateLogGamma": "symeif cannot sum the series in the log-gamma density of {}. Give it as a "
    "mixture: a NegativeBinomial count, and then a density for each variable given that count.",
}
_COIN = sp.Symbol("H"), sp.Symbol("T")


def family_of(law: sp.Basic) -> str:
    return type(law).__name__.removesuffix("Distribution")


def is_handmade(law: Any) -> bool:
    return family_of(law).endswith("Handmade")


def distribution_of(random: sp.Expr) -> sp.Basic:
    """The distribution of a `sympy.stats` variable, with exact arguments."""
    if (law := getattr(random.pspace, "distribution", None)) is None:
        raise SymEIFError(f"{random} is not one of the distributions of sympy.stats. Give a pair (variable, density).")
    if family_of(law) == "Compound" or any(is_random(symbol) for symbol in law.free_symbols):
        raise SymEIFError(f"The law of {random} uses a sympy.stats variable. Use the symeif variable under it.")
    if "MatrixDistribution" in _kinds(law):
        raise SymEIFError(
            f"{random} is a random matrix, and symeif's variables are numbers. Give its entries' joint density in a "
            "pair ((X1, X2), density)."
        )
    if family_of(law) == "Bernoulli" and law.args[1:] == _COIN:
        return law.func(exact(law.args[0]), 1, 0)
    if is_handmade(law):
        return law
    return law.func(*(x if isinstance(x, BooleanAtom) else counted(x) for x in law.args))


def variable_under(random: sp.Expr) -> Variable:
    """The symeif variable that a `sympy.stats` variable was built on."""
    law, symbol = distribution_of(random), random.symbol
    if is_handmade(law) and isinstance(law.args[0], sp.Lambda):  # whose symbol keeps only the name
        symbol = law.args[0].variables[0]
    if _size(law) > 1:
        names = ", ".join(f"X{k + 1}" for k in range(_size(law)))
        raise SymEIFError(
            f"A {family_of(law)} law is that of {_size(law)} variables, and needs to be told which. Give it in a "
            f"pair: Law((({names}), stats.{family_of(law)}('Z', ...)))."
        )
    if not isinstance(symbol, Variable):
        raise SymEIFError(
            f"{random} is not built on a symeif variable. Write X = Continuous('X') and then stats.Normal(X, 0, 1)."
        )
    return symbol


def _kinds(law: sp.Basic) -> set[str]:
    """The names of its classes, which spares loading `sympy.stats` for a law that does not use it."""
    return {kind.__name__ for kind in type(law).__mro__}


def _size(law: sp.Basic) -> int:
    return len(_sets(law)) if "JointDistribution" in _kinds(law) else 1


def _sets(law: sp.Basic) -> tuple[sp.Set, ...]:
    family = family_of(law)
    whole = _SUPPORTS[family](*law.args) if family in _SUPPORTS else law.set
    if not isinstance(whole, sp.Set):
        raise SymEIFError(f"This {family} law has no fixed number of variables. Give its size as a number.")
    return whole.flatten().sets if isinstance(whole, sp.ProductSet) else (whole,)


def table_of(law: sp.Basic) -> dict[Any, sp.Expr] | None:
    """The masses of a law whose values are finitely many and known."""
    if "SingleFiniteDistribution" not in _kinds(law) or law.is_symbolic:
        return None
    if not isinstance(table := law.dict, dict | sp.Dict):
        raise SymEIFError(f"The {family_of(law)} law needs numbers as arguments. Give a pair (variable, masses).")
    return dict(table)


def arguments_of(law: sp.Basic) -> tuple[sp.Basic, ...]:
    """Its arguments as they are shown."""
    if family_of(law) == "Bernoulli" and law.args[1:] == (1, 0):
        return law.args[:1]
    return tuple(map(_listed, law.args))


def _listed(argument: sp.Basic) -> sp.Basic:
    if isinstance(argument, sp.MatrixBase):
        return sp.Tuple(*(argument if 1 in argument.shape else (sp.Tuple(*row) for row in argument.tolist())))
    return sp.Tuple(*argument) if isinstance(argument, list) else argument


def kind_of(family: str) -> Any:
    """SymPy's class for a family of one variable, if it has one."""
    modules = (import_module(f"sympy.stats.{kind}_types") for kind in ("crv", "drv", "frv"))
    return next(filter(None, (getattr(module, f"{family}Distribution", None) for module in modules)), None)


def check_arguments(family: str, arguments: tuple[sp.Basic, ...], name: str) -> None:
    """Refuse arguments that SymPy would have refused, had they been numbers from the start."""
    kind = kind_of(family)
    try:
        if kind and all(x.is_number for x in arguments):
            kind.check(*arguments, *((1, 0) if family == "Bernoulli" and len(arguments) == 1 else ()))
    except (ValueError, TypeError) as error:
        raise SymEIFError(
            f"The law of {name}, {family}({listed(arguments)}), has an argument out of range. SymPy says: "
            f"{str(error).strip().rstrip('.')}."
        ) from None


def density_and_supports(law: sp.Basic, variables: tuple[Variable, ...]) -> tuple[sp.Expr, tuple[Any, ...]]:
    """For a law that is no table: its density at the variables, and the values or the two ends of each."""
    family, name = family_of(law), listed(variables)
    if _size(law) != len(variables):
        raise SymEIFError(f"This {family} law is that of {_size(law)} variables, and it was given for {name}.")
    continuous = law.is_Continuous if "JointDistribution" in _kinds(law) else "ContinuousDistribution" in _kinds(law)
    for variable in variables:
        if isinstance(variable, Continuous) != continuous:
            kind = "Continuous" if continuous else "Discrete"
            raise SymEIFError(f"A {family} law needs a {kind} variable, and {variable} is not one.")
    if family in _REFUSED:
        raise SymEIFError(_REFUSED[family].format(name))
    if "SingleFiniteDistribution" in _kinds(law):
        return _counts(law, variables[0])
    supports = tuple(map(_support, _sets(law), variables))
    density = _DENSITIES[family](*variables, *law.args) if family in _DENSITIES else law.pdf(*variables)
    if isinstance(density, sp.Lambda):
        density = density(*variables)
    density = density.replace(lambda part: getattr(part, "is_MatrixExpr", False), lambda part: part.as_explicit())
    return expression(density, f"The density of {name}"), supports


def _support(values: sp.Set, variable: Variable) -> Any:
    if isinstance(values, sp.Interval):
        if isinstance(variable, Continuous):
            return sp.Tuple(exact(values.start), exact(values.end))
    elif not variables_of(values) and not isinstance(variable, Continuous):
        if values.is_finite_set:
            return tuple(sorted(map(exact, values)))
        if values in (sp.S.Naturals0, sp.S.Naturals, sp.S.Integers) or abs(getattr(values, "step", 0)) == 1:
            return sp.Tuple(values.inf, values.sup)
    raise SymEIFError(
        f"The support of {variable}, {values}, is neither an interval of a continuous variable nor a run of "
        f"integers. Give a pair ({variable}, density), with a Piecewise that is zero off the support."
    )


def _counts(law: sp.Basic, x: Variable) -> tuple[sp.Expr, tuple[Any, ...]]:
    """A finite law whose size is a symbol or a variable."""
    family, k = family_of(law), sp.Dummy(integer=True)
    if family == "RobustSoliton":
        raise SymEIFError(f"A {family} law needs numbers for its arguments. Give a pair ({x}, masses).")
    mass = law.pmf(k)
    mass = mass.args[0].expr if isinstance(mass, sp.Piecewise) else mass
    count, support, possible = x, sp.Tuple(law.low, law.high), sp.true
    if family == "Hypergeometric":
        total, marked, drawn = law.args
        possible = (x <= marked) & (x <= drawn) & (drawn - x <= total - marked)
    elif family == "Binomial" and law.args[2:] != (1, 0):
        n, _, success, failure = law.args
        count = sp.floor((x - n * failure) / (success - failure) + sp.S.Half)
        possible = (count >= 0) & (count <= n) & (abs(count * (success - failure) + n * failure - x) < _ROUNDING)
        ends = n * success, n * failure
        support = x.values if is_finite(x) else sp.Tuple(sp.Min(*ends), sp.Max(*ends))
    return sp.Piecewise((mass.xreplace({k: count}), possible), (0, True)), (support,)


_ROUNDING = sp.Rational(1, 10**9)  # two values of a discrete variable are further apart than this


def _uniform_sum(x: Variable, n: sp.Expr) -> sp.Expr:
    if not n.is_Integer:
        raise SymEIFError(f"The UniformSum law of {x} needs a whole number of terms, not {n}.")
    near = sp.Min(x, n - x)  # the density is symmetric, and the terms cancel less on this side
    terms = ((-1) ** k * sp.binomial(n, k) * (near - k) ** (n - 1) * Indicator(near > k) for k in range((n + 1) // 2))
    return sp.Add(*terms) / sp.factorial(n - 1)


def _noncentral_beta(x: Variable, a: sp.Expr, b: sp.Expr, shift: sp.Expr) -> sp.Expr:
    k = sp.Dummy("k")
    term = (shift * x / 2) ** k * sp.gamma(a + b + k) / (sp.factorial(k) * sp.gamma(a + k) * sp.gamma(b))
    series = sp.Sum(term, (k, 0, sp.oo)) if shift != 0 else term.subs(k, 0)
    return sp.exp(-shift / 2) * x ** (a - 1) * (1 - x) ** (b - 1) * series


def _hermite(x: Variable, first: sp.Expr, second: sp.Expr) -> sp.Expr:
    j = sp.Dummy("j")
    term = first ** (x - 2 * j) * second**j / (sp.factorial(x - 2 * j) * sp.factorial(j))
    return sp.exp(-first - second) * sp.Sum(sp.Piecewise((term, 2 * j <= x), (0, True)), (j, 0, sp.oo))


# The same densities as SymPy's, in a form that suits the integrator.
_DENSITIES: dict[str, Callable[..., sp.Expr]] = {
    "Uniform": lambda x, left, right: 1 / (right - left),
    "UniformSum": _uniform_sum,
    "BetaNoncentral": _noncentral_beta,
    "Hermite": _hermite,
}
