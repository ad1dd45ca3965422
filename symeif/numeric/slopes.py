"""`secant` and `pathwise_derivative`: the slope at an ε and a λ that the user chooses."""

from typing import Any

from ..language.parameters import Parameter
from ..language.variables import PointLike
from ..laws.kernels import Kernel, Smooth, read_epsilon, read_lam
from ..laws.law import Law
from ..models.model import Model
from ..numbers import NumberLike
from .problem import Problem
from .stochastic import simulated_secant


def secant(
    psi: Parameter,
    model: Model,
    law: Law,
    at: PointLike,
    *,
    epsilon: NumberLike,
    lam: NumberLike,
    kernel: Kernel = None,
    smooth: Smooth = None,
    digits: int = 15,
    draws: int | None = None,
    seed: Any = None,
) -> Any:
    """The slope (Ψ(P*) − Ψ(P)) / ε, where P* is the KL projection of `perturb(law, at, ...)`, correct to `digits`.

    The kernel is uniform by default, or the simplest smooth one if the problem differentiates a density or a
    regression. With `draws`, a `Tilt` is fitted to that many simulated draws, and the result has a Monte Carlo `error`.

    >>> from sympy import Eq, stats
    >>> from symeif import Continuous, E, density
    >>> X = Continuous("X", 0, 1)
    >>> model = Model(X, restrictions=[Eq(E(X), 0.375)])
    >>> secant(E(density(X)), model, Law(stats.Beta(X, 3, 5)), {X: 0.6}, epsilon=1e-6, lam=1e-2)
    -0.962047425128211
    """
    epsilon, lam = read_epsilon(epsilon), read_lam(lam)
    problem = Problem(psi, model, law, at, kernel, smooth, digits)
    if draws is not None:
        return simulated_secant(problem, problem.point(at), epsilon, lam, draws, seed)
    return problem.numbers(problem.secants(problem.point(at), lam, epsilon)(epsilon))


def pathwise_derivative(
    psi: Any, model: Model, law: Law, at: Any, *, lam: Any, kernel: Kernel = None, smooth: Any = None, digits: int = 15
) -> Any:
    """The derivative of ε ↦ Ψ(P*) at ε = 0, which is the EIF averaged over the kernel. There is no ε to choose.

    >>> from sympy import stats
    >>> from symeif import Continuous, E
    >>> X = Continuous("X")
    >>> pathwise_derivative(E(X**2), Model(X), Law(stats.Normal(X, 0, 1)), {X: 2}, lam=0.3)
    3.03
    """
    lam = read_lam(lam)
    problem = Problem(psi, model, law, at, kernel, smooth, digits)
    return problem.numbers(problem.derivative(problem.point(at), lam))
