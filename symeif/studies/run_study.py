"""`study`: the secant slopes over a grid of ε and λ."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from ..errors import NotDifferentiable
from ..language.parameters import Parameter
from ..language.variables import PointLike
from ..laws.kernels import Kernel, Smooth
from ..laws.law import Law
from ..models.model import Model
from ..numeric.automatic import check_differentiable
from ..parallel import check_executor, completed
from ..progress import Progress
from .cells import Cell, Job, Key, column
from .grid import GridValue, Scales, read_grid
from .result import Study


def study(
    psi: Parameter,
    model: Model,
    law: Law,
    at: PointLike,
    *,
    epsilons: Any = None,
    lambdas: Any = None,
    digits: int = 15,
    kernel: Kernel = None,
    smooth: Smooth = None,
    bits: int | None = None,
    executor: Executor | None = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Study:
    """The slope (Ψ(P*) − Ψ(P)) / ε of `secant` for every ε and λ, each correct to `digits`.

    The default grid is 10 × 10 and placed by the law's density at the point. A cell that fails keeps its reason, and
    the rest go on. `bits=53` rounds every operation as float64 does, so that the slopes are no longer correct.
    `executor` is any `concurrent.futures.Executor`, and gets one task for each λ. `checkpoint` is a file that takes
    the cells as they finish, and from which the same call resumes. `progress` forces the bar on or off.

    >>> from sympy import Eq, stats
    >>> from symeif import Continuous, E, density
    >>> X = Continuous("X", 0, 1)
    >>> model = Model(X, restrictions=[Eq(E(X), 0.375)])
    >>> slopes = study(E(density(X)), model, Law(stats.Beta(X, 3, 5)), {X: 0.6})
    >>> slopes.plateau(3).value, slopes[1e-6, 1e-2]
    (-0.963, -0.962047425128211)
    """
    check_executor(executor)
    job = Job(psi, model, law, at, kernel, smooth, digits, bits)
    scales = Scales.of(job)
    rows, columns = read_grid(job, scales, epsilons, lambdas)
    saved = None
    if checkpoint is not None:
        from .checkpoint import resume

        saved = resume(checkpoint, job)
    cells = dict(saved.cells) if saved else {}
    rising = sorted(rows, key=lambda epsilon: epsilon.shown)
    left = {lam: todo for lam in columns if (todo := [e for e in rising if (e.text, lam.text) not in cells])}
    total = len(rows) * len(columns)
    bar = Progress("study", "cell", total, total - sum(map(len, left.values())), progress)
    with bar, closing(_computed(job, left, executor)) as computed:  # type: ignore[type-var]
        for key, cell in computed:
            cells[key] = cell
            if saved:
                saved.save(key, cell)
            bar.update()
    return Study(job, scales, rows, columns, [[cells[e.text, lam.text] for lam in columns] for e in rows], _doubt(job))


def _computed(
    job: Job, left: Mapping[GridValue, Sequence[GridValue]], executor: Executor | None
) -> Iterator[tuple[Key, Cell]]:
    keys = [[(epsilon.text, lam.text) for epsilon in todo] for lam, todo in left.items()]
    tasks: list[tuple[Any, ...]] = [(job, lam.exact, [e.exact for e in todo]) for lam, todo in left.items()]
    if executor is None:  # here a column comes cell by cell and may bring the next ones, and from a worker all at once
        tasks = [(*task, [lam for _, lam, todo in tasks[k + 1 :] if todo == task[2]]) for k, task in enumerate(tasks)]
    for k, cells in completed(Job.cells if executor is None else column, tasks, executor):
        yield from zip(keys[k], cells)


def _doubt(job: Job) -> str | None:
    """Why the slopes are not an EIF even if they settle at this point."""
    try:
        check_differentiable(job.problem, job.point)
    except NotDifferentiable as error:
        return str(error)
    return None
