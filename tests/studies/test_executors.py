"""Work on an executor gives what a serial run gives, whatever happens to the workers."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import mpmath
import pytest
import sympy as sp
from cases import CASES
from sympy import stats

from symeif import Continuous, E, Law, Model, SymEIFError, Var, density, evaluate, limits, one_step, study, verify

X = Continuous("X", 0, 1)
BETA = Model(X), Law(stats.Beta(X, 3, 5)), {X: 0.6}
GRID = {"epsilons": [1e-3, 1e-8, "1e-40"], "lambdas": [1e-1, 1e-2, 1e-3, 1e-4], "digits": 25}


def log_variance(law):
    return mpmath.log(evaluate(Var(X), law))


def dying(parent, mark, law):
    """`log_variance`, which kills the first worker that calls it."""
    if os.getpid() != parent and not mark.exists():
        mark.touch()
        os._exit(1)
    return log_variance(law)


@contextmanager
def dask_executor():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client.get_executor()


def pool(method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"This system cannot {method}.")
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context(method))


EXECUTORS = {
    "fork": partial(pool, "fork"),
    "spawn": partial(pool, "spawn"),
    "threads": partial(ThreadPoolExecutor, 3),
    "dask": dask_executor,
}


@pytest.fixture(scope="module", params=[pytest.param(k, marks=[pytest.mark.slow] * (k == "dask")) for k in EXECUTORS])
def executor(request):
    with EXECUTORS[request.param]() as running:
        yield running


@pytest.fixture(autouse=True)
def nothing_runs_here_instead():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The executor lost")
        yield


@pytest.mark.parametrize(
    "problem",
    [CASES["average_density_known_mean"](), CASES["ate"](), (sp.Matrix([E(X), Var(X)]), *BETA), (log_variance, *BETA)],
    ids=["example 1", "ate", "vector", "function"],
)
def test_study_is_identical_to_a_serial_one(executor, problem):
    found = study(*problem, **GRID, executor=executor)
    assert not found.failures
    assert found.to_csv() == study(*problem, **GRID).to_csv()
    assert mpmath.mp.dps == 15


def test_study_takes_its_limits_and_precision_along(executor):
    options = {"epsilons": [1e-12, sp.Rational(1, 10**400)], "lambdas": [0.1, 0.01]}
    with limits(working_digits=300):
        found = study(Var(X), *BETA, **options, executor=executor)
        assert len(found.failures) == 2
        assert found.to_csv() == study(Var(X), *BETA, **options).to_csv()
    rounded = partial(study, Var(X), *BETA, **options, bits=53)
    assert rounded(executor=executor).to_csv() == rounded().to_csv()


def test_study_resumes_on_an_executor(executor, tmp_path):
    problem, path = CASES["average_density_known_mean"](), tmp_path / "study.jsonl"
    whole, lines = study(*problem, **GRID, checkpoint=path).to_csv(), path.read_text().splitlines()
    path.write_text("\n".join(lines[:6])[:-7])
    assert study(*problem, **GRID, checkpoint=path, executor=executor).to_csv() == whole
    assert sorted(path.read_text().splitlines()) == sorted(lines)


@pytest.mark.parametrize("kind", ["fork", pytest.param("dask", marks=pytest.mark.slow)])
def test_a_killed_worker_loses_no_cell(kind, tmp_path):
    warnings.filterwarnings("ignore", "The executor lost")
    with EXECUTORS[kind]() as executor:
        found = study(partial(dying, os.getpid(), tmp_path / "died"), *BETA, **GRID, executor=executor)
    assert (tmp_path / "died").exists()
    assert found.to_csv() == study(log_variance, *BETA, **GRID).to_csv()


def test_a_function_that_does_not_pickle_runs_here():
    with pool("fork") as executor, pytest.warns(UserWarning, match="lost 4 of 4 tasks.*pickle"):
        found = study(lambda law: log_variance(law), *BETA, **GRID, executor=executor)
    assert found.to_csv() == study(log_variance, *BETA, **GRID).to_csv()


def test_an_executors_class_is_refused():
    with pytest.raises(SymEIFError, match="ProcessPoolExecutor\\(4\\)"):
        study(Var(X), *BETA, executor=ProcessPoolExecutor)


@pytest.mark.slow
def test_verify_is_identical_to_a_serial_one(executor):
    psi, model, _, _ = CASES["average_density_known_mean"]()
    candidate = 2 * (density(X) - psi)
    found = verify(candidate, psi, model, executor=executor)
    assert found.verdict == "inefficient"
    assert repr(found) == repr(verify(candidate, psi, model))


@pytest.mark.slow
def test_the_pointwise_one_step_is_identical_to_a_serial_one(executor):
    psi, model, law, _ = CASES["average_density_known_mean"]()
    run = partial(one_step, psi, model, law.sample(8, seed=0), law=law, method="pointwise")
    assert list(run(executor=executor).eif_values) == list(run().eif_values)
