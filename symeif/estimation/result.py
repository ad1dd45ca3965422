"""`Estimate`: what `one_step` and `tmle` return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import erfc
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from ..errors import SymEIFError
from ..integration.arithmetic.arrays import Array
from ..laws.data.frames import Data
from ..printing.display import Block, Displayed, Heading, Text, TextTable
from ..printing.figures import optional
from .plots import plot_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_ERROR = (
    "The mixture method finds only the EIF's mean, so it gives no standard error. To take one from another method, "
    'add std_error="symbolic" or std_error="pointwise".'
)
_DRAWS = 200_000  # for a simultaneous interval, whose width they give to about 0.2%


@dataclass(frozen=True)
class Parts:
    """What a method finds, with one column for each entry of the parameter.

    `correction` is what is added to the plug-in, and `values` the EIF at each row if the method has it. `cautions`
    become warnings. `weights` are those of the EIF's residuals, and `estimates` has a row for each repetition.
    """

    plug_in: Array
    correction: Array
    values: Array | None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    clipped: int = 0
    weights: Mapping[sp.Expr, Array] = field(default_factory=dict)
    estimates: Array | None = None
    covariance: Array | None = None

    @classmethod
    def averaged(cls, found: Sequence["Parts"], data: Data) -> "Parts":
        """The mean of some repetitions. Its covariance is their mean one, plus the spread of their estimates."""
        estimates = np.array([parts.plug_in + parts.correction for parts in found])
        spread = estimates - estimates.mean(axis=0)
        covariance = np.mean([data.covariance(np.asarray(parts.values)) for parts in found], axis=0)
        return cls(
            np.mean([parts.plug_in for parts in found], axis=0),
            np.mean([parts.correction for parts in found], axis=0),
            np.mean(np.array([parts.values for parts in found]), axis=0),
            cautions=max((parts.cautions for parts in found), key=len),
            weights=found[0].weights,
            estimates=estimates,
            covariance=covariance + spread.T @ spread / len(found),
        )


class Estimate(Displayed):
    """An estimate with its standard error. For one step, `estimate` = `plug_in` + the mean of `eif_values`.

    For a vector parameter these are arrays, with one row of `eif_values` for each observation. `covariance` is the
    estimate's, and None for the mixture method alone. `estimates` has the estimate of each repetition. `clipped` counts
    the rows at which `clip` changed a nuisance, and `notes` says how the estimate was made and what was warned of.
    """

    def __init__(self, parts: Parts, data: Data, names: Sequence[str] | None, title: str) -> None:
        self._names, self._title = names, f"{title} from {data.size:,} {'weighted ' * data.weighted}rows"
        self._title += "" if data.clusters is None else f" in {data.clusters.max() + 1:,} clusters"
        self.plug_in, self.estimate = self._shaped(parts.plug_in), self._shaped(parts.plug_in + parts.correction)
        estimates = np.atleast_2d(self.estimate) if parts.estimates is None else parts.estimates
        self.estimates: Array = estimates if names else estimates[:, 0]
        self.eif_values: Any = parts.values if names or parts.values is None else parts.values[:, 0]
        self.covariance: Any = None
        if parts.values is not None:
            self.covariance = self._shaped(
                data.covariance(parts.values) if parts.covariance is None else parts.covariance
            )
        self.residual_weights = dict(parts.weights)
        self.clipped, self.notes = parts.clipped, (*parts.notes, *parts.cautions)

    def _shaped(self, values: Array) -> Any:
        return values if self._names else float(values.flat[0])

    @property
    def std_error(self) -> Any:
        """The root of the estimate's variance. None for the mixture method alone."""
        return None if self.covariance is None else self._shaped(np.sqrt(np.diag(np.atleast_2d(self.covariance))))

    def _errors(self) -> Array:
        if self.std_error is None:
            raise SymEIFError(_NO_ERROR)
        return np.atleast_1d(self.std_error)

    def _scores(self, null: Any) -> Array:
        try:
            distances = np.atleast_1d(self.estimate) - np.broadcast_to(np.asarray(null, float), self._errors().shape)
        except (TypeError, ValueError):
            raise SymEIFError(f"null must be a number, or one for each entry of the parameter, not {null!r}.") from None
        return distances / np.where(self._errors() > 0, self._errors(), np.nan)

    def _largest(self) -> Array:
        """Seeded draws of the largest error among the entries, in standard errors."""
        errors = np.where(self._errors() > 0, self._errors(), 1)
        sizes, axes = np.linalg.eigh(np.atleast_2d(self.covariance) / np.outer(errors, errors))
        root, random = axes * np.sqrt(sizes.clip(0)), np.random.default_rng(0)
        batches = (random.normal(size=(_DRAWS // 20, len(errors))) @ root.T for _ in range(20))
        return np.concatenate([np.abs(batch).max(axis=1) for batch in batches])

    def p_value(self, null: Any = 0, simultaneous: bool = False) -> Any:
        """The two-sided p-value of the hypothesis that the parameter is `null`; NaN where the standard error is zero.

        If `simultaneous`, each entry's is adjusted for all the others.
        """
        scores = np.abs(self._scores(null))
        found = np.array([erfc(z / 2**0.5) for z in scores])
        if simultaneous and len(scores) > 1:
            found = np.clip((self._largest()[:, None] > scores).mean(axis=0), found, len(scores) * found)
        return self._shaped(found)

    def interval(self, level: float = 0.95, simultaneous: bool = False) -> tuple[Any, Any]:
        """The ends (lower, upper) of the Wald interval, estimate ± z · std_error.

        If `simultaneous`, z is such that the intervals of a vector's entries cover them all with probability `level`.
        """
        if not isinstance(level, Real) or not 0 < level < 1:
            raise SymEIFError(f"The level must lie strictly between 0 and 1, as 0.95 does, not {level!r}.")
        count = len(self._errors())
        z, most = (-NormalDist().inv_cdf((1 - float(level)) / 2 / k) for k in (1, count))
        if simultaneous and count > 1:
            z = np.clip(np.quantile(self._largest(), float(level)), z, most)
        return self.estimate - z * self.std_error, self.estimate + z * self.std_error

    def summary(self, level: float = 0.95, null: Any = 0, simultaneous: bool = False) -> Any:
        """A pandas frame with a row for each entry: estimate, std_error, z, p_value, lower and upper."""
        lower, upper = self.interval(level, simultaneous)
        columns = {"estimate": self.estimate, "std_error": self.std_error, "z": self._scores(null)}
        columns |= {"p_value": self.p_value(null, simultaneous), "lower": lower, "upper": upper}
        return optional("pandas", "data").DataFrame(columns, index=self._names or ["ψ"])

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Histograms of `residual_weights`, which the EIF multiplies its residuals by. It returns the axes."""
        return plot_weights(self.residual_weights, ax)

    def __float__(self) -> float:
        if self._names:
            raise TypeError("The parameter is a vector: use .estimate")
        return float(self.estimate)

    def _blocks(self) -> Sequence[Block]:
        def shown(values: Any, digits: int) -> list[str]:
            return [f"{x:.{digits}g}" for x in np.atleast_1d(values)]

        columns = {"": list(self._names)} if self._names else {}
        columns["estimate"] = shown(self.estimate, 7)
        if self.std_error is not None:
            columns["standard error"] = shown(self.std_error, 4)
            columns["95% interval"] = [f"[{a}, {b}]" for a, b in zip(*(shown(end, 5) for end in self.interval()))]
        columns["plug-in"] = shown(self.plug_in, 7)
        return [
            Heading(self._title),
            TextTable(list(columns), list(zip(*columns.values()))),
            *map(Text, (*self.notes, *([_NO_ERROR] if self.std_error is None else []))),
        ]
