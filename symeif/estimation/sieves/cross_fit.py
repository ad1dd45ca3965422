"""Cross-fits the unknowns and the multipliers of a general model, and gives the terms that they add to the EIF."""

from collections.abc import Iterator

import numpy as np

from ...errors import NoConvergence, NotIdentified, Undefined
from ...integration.arithmetic.arrays import Array
from ...language.variables import listed
from ...models.constraints import direction_of
from ...progress import Progress
from ..fitting.crossfit import CrossFit
from ..fitting.default_learners import one_thread
from ..fitting.folds import Partition
from .functions import Expanded
from .problem import SieveProblem
from .solve import REJECTED, Linearised, minimised
from .system import NotFinite

_UNREACHED = 0.2  # of a parameter's slopes, beyond which it is not sampling error that keeps the equations from them
_WEAK = 10**0.5  # the t statistic at which a first stage has the usual F of 10


class SieveFit:
    """`functions` has the unknowns of each fold, from its training rows. `terms` then adds to `cautions`."""

    @one_thread()
    def __init__(self, problem: SieveProblem, splits: Partition, progress: Progress) -> None:
        self.problem, self.splits, self.system, self.progress = problem, splits, problem.solution.system, progress
        self.data, self.cautions, self._coefficients = problem.data, list[str](), list[Array]()
        self._unknowns = listed([problem.label(f) for f in self.system.bases])
        for train, _ in splits:
            self._coefficients.append(minimised(self.system, self._weights(train), problem.solution.likeliest)[0])
            progress.update()
        self.functions = {f: Expanded(own) for f, own in problem.fixed.items()}
        self.functions |= self.system.functions(np.array(self._coefficients))

    def _weights(self, rows: Array) -> Array:
        return self.data.weights * np.bincount(rows, minlength=self.data.size)

    def _slopes(self, fit: CrossFit) -> Array:
        """The parameters' derivatives in each coefficient."""
        found, fitted = [], set(fit.nuisances.fitted)
        for f, basis in self.system.bases.items():
            for unit in np.eye(len(basis)):
                moved = fit.calling({direction_of(f): Expanded(None, basis, unit[None])})
                moved.latest = {}  # a regression of a basis function is no nuisance to report
                found.append([moved.number(slope) if slope != 0 else 0.0 for slope in self.problem.slopes[f]])
        for node in set(fit.nuisances.fitted) - fitted:
            del fit.nuisances.fitted[node]
        return np.reshape(found, (-1, len(self.problem.parameters)))

    def _check_defined(self, slopes: Array) -> None:
        if not np.isfinite(slopes).all():
            raise Undefined(
                f"The parameter is undefined at the fit of {self._unknowns}. It may need a function at a category, or "
                "a combination of them, that no row has; or differentiate it in an argument that has few values."
            )

    @one_thread()
    def terms(self, fit: CrossFit, gradients: Array) -> Array:
        """What the multipliers add to the gradients, in each row."""
        slopes, found = self._slopes(fit), np.zeros(gradients.shape)
        self._check_defined(slopes)
        if not np.isfinite(gradients).all():
            return found  # which is reported by its rows
        if self.problem.solution.unreached(slopes).max() > _UNREACHED:
            raise NotIdentified(
                f"In these data the restrictions do not determine the parameter: {self._unknowns} can change it and "
                "leave every moment as it is. An instrument or a proxy needs at least as many values, or columns, as "
                "what it stands in for. Add one, or give the function a parametric form."
            )
        responses, stakes = np.ones(gradients.shape), np.zeros(gradients.shape[1])
        for (train, test), coefficients in zip(self.splits, self._coefficients):
            try:
                fold = Linearised(self.system, coefficients, self._weights(train))
            except NotFinite:
                raise NoConvergence(
                    f"The fit of {self._unknowns} is undefined in held-out rows. Try folds=1."
                ) from None
            found[test] = fold.columns[test] @ fold.multipliers(gradients, slopes)
            for k, (direction, weights) in enumerate(zip(*map(np.transpose, fold.favourable(slopes)))):
                if (stake := slopes[:, k] @ direction) > 0:
                    responses[test, k] = self._change(fold, direction)[test] @ weights / stake
                    stakes[k] += stake / len(self.splits)
            self.progress.update()
        found *= self.problem.corrected
        matters = self.problem.corrected & (stakes > 0.1 * (gradients + found).var(axis=0))
        self.cautions += [*(self._weak(responses[:, matters]) if matters.any() else ()), *self._rejected()]
        return found

    def _change(self, fold: Linearised, direction: Array) -> Array:
        step = 1e-5 / np.abs(direction / fold.units).max()
        return (self.system.columns(fold.coefficients + step * direction) - fold.columns) / step

    def _weak(self, responses: Array) -> Iterator[str]:
        """Move the unknowns so that the parameter rises by one. The correction should fall by one, in held-out rows."""
        means, errors = self.data.average(responses), np.sqrt(np.diag(self.data.covariance(responses)))
        calm = responses.clip(*np.quantile(responses, [0.005, 0.995], axis=0))  # one large weight is no weakness
        unsure = self.data.average(calm) < _WEAK * np.sqrt(np.diag(self.data.covariance(calm)))
        if np.any(weak := unsure | (means + 2 * errors < 0.7)):
            yield (
                f"Weak identification: the moments say little about {self._unknowns} where the parameter needs it. In "
                f"held-out rows the correction undoes {means[weak][0]:.0%} ± {errors[weak][0]:.0%} of an error there, "
                "and should undo all. The estimate may be biased and its interval too narrow. Use stronger instruments "
                "or proxies, or fewer covariates."
            )

    def _rejected(self) -> Iterator[str]:
        if (p := self.problem.solution.p_value()) < REJECTED:
            yield (
                f"The data contradict the model's restrictions: Hansen's test of the spare moments has p = {p:.1g}. "
                "The estimate relies on them. Drop a restriction, or give the unknowns a better start or basis."
            )

    def notes(self) -> Iterator[str]:
        for f, basis in self.system.bases.items():
            if f not in self.problem.fixed and basis.name != "a constant":
                yield f"{self.problem.label(f)}: a sieve of {len(basis)} terms ({basis.name})."
        if any(self.problem.corrected):
            yield f"The multipliers weigh {self.problem.solution.columns.shape[1]} moments."
