"""Finds the `sympy.stats` twin of a frozen `scipy.stats` distribution. SciPy itself is never imported."""

from collections.abc import Callable
from typing import Any

import sympy as sp

from ...errors import SymEIFError
from ...numbers import exact

# By SciPy's name: SymPy's name and arguments, from SciPy's shapes at location 0 and scale 1.
_STANDARD: dict[str, Callable[..., tuple[Any, ...]]] = {
    "arcsine": lambda: ("Arcsin", 0, 1),
    "beta": lambda a, b: ("Beta", a, b),
    "betaprime": lambda a, b: ("BetaPrime", a, b),
    "burr": lambda c, d: ("Dagum", d, c, 1),
    "chi": lambda df: ("Chi", df),
    "chi2": lambda df: ("Gamma", df / 2, 2),
    "cosine": lambda: ("RaisedCosine", 0, sp.pi),
    "exponnorm": lambda k: ("ExGaussian", 0, 1, 1 / k),
    "f": lambda dfn, dfd: ("FDistribution", dfn, dfd),
    "fisk": lambda c: ("LogLogistic", 1, c),
    "gennorm": lambda beta: ("ExponentialPower", 0, 1, beta),
    "gompertz": lambda c: ("Gompertz", 1, c),
    "gumbel_l": lambda: ("Gumbel", 1, 0, True),
    "gumbel_r": lambda: ("Gumbel", 1, 0),
    "halfnorm": lambda: ("Chi", 1),
    "invgamma": lambda a: ("GammaInverse", a, 1),
    "invgauss": lambda mu: ("GaussianInverse", mu, 1),
    "invweibull": lambda c: ("Frechet", c),
    "irwinhall": lambda n: ("UniformSum", n),
    "levy": lambda: ("Levy", 0, 1),
    "lognorm": lambda s: ("LogNormal", 0, s),
    "loguniform": lambda a, b: ("Reciprocal", a, b),
    "lomax": lambda c: ("Lomax", c, 1),
    "maxwell": lambda: ("Maxwell", 1),
    "moyal": lambda: ("Moyal", 0, 1),
    "nakagami": lambda nu: ("Nakagami", nu, 1),
    "pareto": lambda b: ("Pareto", 1, b),
    "powerlaw": lambda a: ("PowerFunction", a, 0, 1),
    "rayleigh": lambda: ("Rayleigh", 1),
    "reciprocal": lambda a, b: ("Reciprocal", a, b),
    "semicircular": lambda: ("WignerSemicircle", 1),
    "t": lambda df: ("StudentT", df),
    "trapezoid": lambda c, d: ("Trapezoidal", 0, c, d, 1),
    "triang": lambda c: ("Triangular", 0, 1, c),
    "truncpareto": lambda b, c: ("BoundedPareto", b, 1, c),
    "wald": lambda: ("GaussianInverse", 1, 1),
    "bernoulli": lambda p: ("Bernoulli", p),
    "betabinom": lambda n, a, b: ("BetaBinomial", n, a, b),
    "binom": lambda n, p: ("Binomial", n, p),
    "geom": lambda p: ("Geometric", p),
    "hypergeom": lambda total, marked, drawn: ("Hypergeometric", total, marked, drawn),
    "logser": lambda p: ("Logarithmic", p),
    "nbinom": lambda n, p: ("NegativeBinomial", n, p),
    "poisson": lambda mu: ("Poisson", mu),
    "randint": lambda low, high: ("DiscreteUniform", range(low, high)),
    "skellam": lambda first, second: ("Skellam", first, second),
    "yulesimon": lambda alpha: ("YuleSimon", alpha),
    "zipf": lambda a: ("Zeta", a),
    "expon": lambda: ("Exponential", 1),
    "gamma": lambda a: ("Gamma", a, 1),
    "weibull_min": lambda c: ("Weibull", 1, c),
}
# Those for which SymPy has a location and a scale too, which come first here.
_PLACED: dict[str, Callable[..., tuple[Any, ...]]] = {
    "cauchy": lambda loc, scale: ("Cauchy", loc, scale),
    "laplace": lambda loc, scale: ("Laplace", loc, scale),
    "logistic": lambda loc, scale: ("Logistic", loc, scale),
    "norm": lambda loc, scale: ("Normal", loc, scale),
    "uniform": lambda loc, scale: ("Uniform", loc, loc + scale),
}


def is_scipy(item: Any) -> bool:
    return str(type(item).__module__).startswith("scipy.stats")


def twin(frozen: Any, name: str) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """A `sympy.stats` variable Z, and the location and the scale for which location + scale·Z has the frozen law."""
    from sympy import stats  # which takes a while to load

    kind = type(frozen).__name__
    if kind == "multivariate_normal_frozen":
        mean, covariance = (exact(sp.Matrix(x.tolist())) for x in (frozen.mean, frozen.cov))
        return stats.MultivariateNormal("Z", mean, covariance), sp.S.Zero, sp.S.One
    if not hasattr(frozen, "dist") and hasattr(frozen, "freeze"):
        raise SymEIFError(f"The SciPy law of {name} has no arguments yet. Call it, as in scipy.stats.norm(0, 1).")
    family = getattr(getattr(frozen, "dist", None), "name", kind)
    if family not in _STANDARD and family not in _PLACED:
        raise SymEIFError(
            f"symeif has no formula for SciPy's {family}, the law of {name}. Give its density as a SymPy expression, "
            f"in a pair ({name}, density)."
        )
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args)), **frozen.kwds}
    *shapes, loc, scale = (exact(given[key], f"The {key} of SciPy's {family}") for key in names)
    try:
        if scale.is_positive is False:
            raise ValueError("The scale must be positive.")
        if family in _PLACED:
            (maker, *arguments), loc, scale = _PLACED[family](loc, scale), sp.S.Zero, sp.S.One
        else:
            maker, *arguments = _STANDARD[family](*shapes)
        return getattr(stats, maker)("Z", *arguments), loc, scale
    except (ValueError, TypeError) as error:
        raise SymEIFError(f"The law of {name}, SciPy's {family}, has an argument out of range. {error}") from None
