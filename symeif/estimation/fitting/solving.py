"""Roots, quantiles and a model's unknown numbers, in float64 and from the sample's equations."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np
import sympy as sp
from scipy import optimize

from ...calculus.derivatives import partial
from ...errors import NoConvergence, NotIdentified
from ...integration.arithmetic.arrays import Array
from ...language.nodes import Density, Operator, all_atoms
from ...language.variables import listed
from ...models.model import Model
from ..restating.blocks import estimating_equations

Residual = Callable[[Array], Array]


def _crossing(above: Callable[[float], float], start: float, name: str) -> float:
    """The first float at which a function, which may jump, has changed sign. NaN counts as no change."""
    first = above(start) >= 0
    for step in (sign * 2.0**k for k in range(-4, 200, 2) for sign in ((-1, 1) if first else (1, -1))):
        if (value := above(start + step)) == value and (value >= 0) != first:
            low, high = sorted((start, start + step))
            side = above(high) >= 0
            for _ in range(120):
                if (middle := (low + high) / 2) in (low, high):
                    break
                low, high = (low, middle) if (above(middle) >= 0) == side else (middle, high)
            return high
    raise NoConvergence(f"The equation for {name} has no solution in these data. Check it, and its `start`.")


def solve(residual: Residual, start: Array, name: str, quantile: bool = False) -> Array:
    """A root near `start`; for a `quantile`, the smallest point at which the residual is not negative."""
    if not quantile:
        found = optimize.root(residual, start, tol=1e-12)
        if np.all(np.abs(found.fun) <= 1e-6 * np.abs(residual(found.x * 1.01 + 1e-6))):
            return found.x
    if len(start) > 1:
        raise NoConvergence(
            f"The equations for {name} did not converge in these data. Give a `start` near the answer. If they jump, "
            "as a quantile regression's do, use a smooth fitted law: law=Law.kde(data, model)."
        )
    return np.array([_crossing(lambda t: residual(np.array([t]))[0] + 1e-13 * quantile, start[0], name)])


def solve_linear(matrix: Array, right: Array, name: str) -> Array:
    """Solutions of a stack of linear systems, in which some equations may be redundant."""
    usable = np.isfinite(matrix).all(axis=(-1, -2))[..., None]
    matrix = np.where(usable[..., None], matrix, 0)
    scale = np.ones(right.shape)
    for _ in range(8):  # the entries may be in any units
        sizes = np.abs(matrix * scale[..., :, None] * scale[..., None, :]).max(axis=-1)
        scale /= np.sqrt(np.where(sizes > 0, sizes, 1))
    matrix, right = matrix * scale[..., :, None] * scale[..., None, :], np.where(usable, right * scale, 0)[..., None]
    found = np.linalg.pinv(matrix, rcond=1e-13) @ right
    if np.any(np.abs(matrix @ found - right) > 1e-5 * np.abs(right).max(axis=-2, keepdims=True)):
        raise NotIdentified(f"The linear system for {name} is singular in these data. Remove a redundant term.")
    return np.where(usable, found[..., 0] * scale, np.nan)


def _conditions(model: Model, unknowns: list[sp.Symbol]) -> tuple[sp.Expr, list[sp.Expr]]:
    """A loss whose minimum is near the unknowns, and unconditional equations that they solve."""
    loss, equations = sp.S.Zero, [equation.functional for equation in model.equations]
    for block in model.restricted_blocks:
        own_loss, own = estimating_equations(block, unknowns)
        loss, equations = loss + own_loss, equations + own
    return loss, [equation for equation in equations if equation.free_symbols & set(unknowns)]


def first_estimates(
    model: Model, value: Callable[[sp.Expr, dict[sp.Symbol, float]], float], known: Container[sp.Symbol] = ()
) -> dict[sp.Symbol, float]:
    """Estimates of the unknown numbers at the rate √n, which the one step then makes efficient.

    They solve the likelihood equations and the unweighted moments, by least squares if there are more than enough.
    """
    starts: dict[sp.Symbol, Any] = {s: start for s, start in model.numbers.items() if s not in known}
    defined = {s: start for s, start in starts.items() if start is not None and start.has(Operator)}
    unknowns = [s for s in starts if s not in defined]
    found: dict[sp.Symbol, float] = {}
    if unknowns:
        loss, equations = _conditions(model, unknowns)
        loss, *equations = sp.Tuple(loss, *equations).xreplace(defined)
        logs = np.array([bool(s.is_positive) for s in unknowns])

        def at(x: Array) -> dict[sp.Symbol, float]:
            return {s: np.exp(own) if log else own for s, own, log in zip(unknowns, x, logs)}

        guesses = [
            [float(g * (1 + k / 16) if starts[s] is None else starts[s]) for k, s in enumerate(unknowns)]
            for g in (0, 0.1, 1, -0.5)
        ]
        points = [np.where(logs, np.log(np.abs(guess) + np.equal(guess, 0)), guess) for guess in guesses]
        jumps = any(all_atoms(partial(e, s), Density, sp.DiracDelta) for e in equations for s in unknowns)
        if jumps and len(equations) > 1:
            raise NoConvergence(
                f"The equations for {listed(unknowns)} jump in a sample, so learners cannot solve them. Use a smooth "
                "fitted law: law=project(Law.kde(data, model), model)."
            )

        def residual(x: Array) -> Array:
            return np.array([value(equation, at(x)) for equation in equations])

        name = listed(unknowns)
        best = solve(residual, points[0], name) if jumps else _fit(lambda x: value(loss, at(x)), residual, points, name)
        found = at(best)
    return {**found, **{s: value(start, found) for s, start in defined.items()}}


def _least_squares(residual: Residual, start: Array) -> Any:
    """A fit in which no equation's units count, or None if it does not determine every unknown."""
    slopes = np.abs(optimize.approx_fprime(start, residual)).reshape(-1, len(start))
    if not np.isfinite(slopes).all():
        return None
    units = (slopes / np.maximum(slopes.max(axis=0), 1e-300)).max(axis=1)
    units = np.where(units > 0, units, 1)
    fit = optimize.least_squares(lambda x: residual(x) / units, start, x_scale="jac", xtol=1e-13, ftol=1e-13, gtol=None)
    sizes = np.abs(fit.jac).max(axis=0)
    return fit if fit.success and sizes.all() and np.linalg.matrix_rank(fit.jac / sizes, 1e-9) == len(start) else None


def _fit(loss: Callable[[Array], float], residual: Residual, starts: list[Array], name: str) -> Array:
    """The best solution from several starts, each first moved down the loss."""
    fits = []
    for start in (start for start in starts if np.isfinite(loss(start))):
        near = optimize.minimize(lambda x: np.nan_to_num(loss(x), nan=1e100, posinf=1e100), start).x
        if fit := _least_squares(residual, near):
            fits.append((float(f"{loss(fit.x):.7g}"), np.sum(residual(fit.x) ** 2), fit.x))
        if len(fits) == 2 and np.allclose(fits[0][2], fits[1][2]):
            break
    if not fits:
        raise NoConvergence(
            f"The data do not determine {name}, or the solve needs a better start: Model(..., unknowns={{theta: 2}})."
        )
    return min(fits, key=lambda fit: fit[:2])[2]
