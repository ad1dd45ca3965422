"""The splits of the rows that cross-fitting uses, which keep each cluster whole."""

import copy
import warnings
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import KFold

from ...errors import SymEIFError
from ...integration.arithmetic.arrays import Array
from ...laws.data.frames import Data

Split = tuple[Array, Array]  # the training rows, and the held-out rows
Partition = list[Split]  # splits that hold out every row once


def read_folds(folds: Any, repeats: Any, arms: Array, data: Data, seed: int | None) -> list[tuple[Partition, Any]]:
    """A partition and a seed for each repetition of the cross-fitting. A splitter may stratify by `arms`."""
    if not _is_count(repeats) or repeats < 1:
        raise SymEIFError(f"repeats is how many times to cross-fit: a whole number from 1, not {repeats!r}.")
    units = np.arange(data.size) if data.clusters is None else data.clusters
    folds = min(5, int(units.max()) + 1) if folds is None else folds
    if _is_count(folds):
        partitions = [_at_random(int(folds), units, data, s) for s in _seeds(seed, repeats)]
    else:
        splitters = [_reseeded(folds, s, k) for k, s in enumerate(_seeds(seed, repeats))]
        partitions = [part for splitter in splitters for part in _partitions(_splits(splitter, arms, data), data)]
    if repeats > 1 and all(np.array_equal(part[0][1], partitions[0][0][1]) for part in partitions) and data.size > 20:
        raise SymEIFError(
            "Every repetition would have the same folds. With `repeats`, let `folds` be a number above 1, or a "
            "splitter that shuffles."
        )
    counted = data.weights > 0
    partitions = [[(train[counted[train]], test) for train, test in part] for part in partitions]
    return list(zip(partitions, _seeds(seed, len(partitions))))


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _seeds(seed: int | None, count: int) -> list[int | None]:
    """The seed itself, then others that no neighbouring seed leads to."""
    more = np.random.SeedSequence(seed).generate_state(count - 1).tolist() if count > 1 else []
    return [seed, *more]


def _reseeded(folds: Any, seed: int | None, repetition: int) -> Any:
    """A splitter that shuffles by this seed, unless the user's own seed serves the first repetition."""
    if not hasattr(folds, "random_state") or not getattr(folds, "shuffle", True):
        return folds
    if repetition or folds.random_state is None:
        folds = copy.copy(folds)
        folds.random_state = seed
    return folds


def _at_random(count: int, units: Array, data: Data, seed: int | None) -> Partition:
    size, what = int(units.max()) + 1, "rows" if data.clusters is None else "clusters"
    if not 1 <= count <= size:
        raise SymEIFError(f"folds must lie between 1 (no cross-fitting) and the {size} {what}, not {count}.")
    if count == 1:
        return [(np.arange(data.size), np.arange(data.size))]
    fold = np.empty(size, dtype=int)
    for k, (_, test) in enumerate(KFold(count, shuffle=True, random_state=seed).split(fold)):
        fold[test] = k
    return [(np.flatnonzero(fold[units] != k), np.flatnonzero(fold[units] == k)) for k in range(count)]


def _splits(folds: Any, arms: Array, data: Data) -> list[Split]:
    rows, groups = np.arange(data.size), () if data.clusters is None else (data.clusters,)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            pairs = folds.split(rows[:, None], arms, *groups) if hasattr(folds, "get_n_splits") else folds
            return [(rows[train], rows[test]) for train, test in pairs]
    except (TypeError, ValueError, IndexError) as error:
        if "groups" in str(error) and not groups:
            raise SymEIFError(f"{type(folds).__name__} needs the rows' groups. Give them as clusters=.") from None
        raise SymEIFError(
            f"folds must be a number, a scikit-learn splitter, or a list of (train, test) row positions. ({error})"
        ) from None


def _partitions(splits: list[Split], data: Data) -> list[Partition]:
    """Consecutive splits that make one partition each, as those of RepeatedKFold do."""
    found: list[Partition] = [[]]
    counts, faulty = np.zeros(data.size, dtype=int), not splits
    for train, test in splits:
        if counts.all():
            found, counts = [*found, []], 0 * counts
        found[-1].append((train, test))
        counts += np.bincount(test, minlength=data.size)
        faulty |= counts.max() > 1 or bool(np.isin(test, train, kind="table").any())
    if faulty or not counts.all():
        raise SymEIFError("Cross-fitting must hold out every row exactly once, and not train on it then. Use KFold.")
    if (clusters := data.clusters) is not None and any(np.isin(clusters[a], clusters[b]).any() for a, b in splits):
        raise SymEIFError(
            "The folds cut through clusters, so a fit would see rows like those held out. Let `folds` be a number, "
            "GroupKFold or StratifiedGroupKFold."
        )
    return found
