"""What the benchmark measures. Each function is run in a process of its own, so that the caches are cold."""

import functools
import json
import math
import re
import resource
import runpy
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import sympy as sp
from sympy import Eq, Rational, stats

import symeif as se
from symeif import examples

from . import plain

sys.path.insert(0, str(Path(__file__).parent.parent))
import general_cases  # noqa: E402
import hidden_cases  # noqa: E402
import survival_cases  # noqa: E402
from cases import CASES  # noqa: E402
from test_large_input import TOO_LARGE  # noqa: E402

WIDER_CASES = {"general": general_cases.CASES, "hidden": hidden_cases.CASES, "survival": survival_cases.CASES}
ANSWERS = json.loads((Path(__file__).parent.parent / "answers.json").read_text())
_GALLERY = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "gallery.py"))
GALLERY = {problem.title: problem for page in _GALLERY["pages"]() for problem in _GALLERY["problems"](page)}
PUBLIC = [getattr(se, name) for name in se.__all__]  # so that no import is timed
PATIENCE = 90
EPSILONS = [f"1e-{k}" for k in range(2, 21, 2)]
LAMBDAS = [f"1e-{k}" for k in range(1, 11)]
CELLS = [("1e-2", "1e-1"), ("1e-10", "1e-5"), ("1e-20", "1e-10")]


def timed(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
    start = clock()
    work()
    return clock() - start


def best(work: Callable[[], Any], times: int = 5) -> float:
    """By the wall clock, since CPU time may tick too slowly for a short call."""
    return min(timed(work, time.perf_counter) for _ in range(times))


def script(name: str) -> dict[str, Any]:
    """Seconds a cell, after what the script computes only once, and the slopes."""
    function, values = getattr(plain, name), []
    plain.unperturbed() if name == "g_computation" else function(*CELLS[0])
    seconds = timed(lambda: values.extend(function(*cell) for cell in CELLS)) / len(CELLS)
    return {"seconds": seconds, "values": [plain.mpf.context.nstr(value, 34) for value in values]}


def study(name: str) -> dict[str, Any]:
    problem, run, found = getattr(examples, name)(), se.study, []
    seconds = timed(lambda: found.append(run(*problem, epsilons=EPSILONS, lambdas=LAMBDAS, digits=30, progress=False)))
    values = [str(found[0][cell]) for cell in CELLS]
    return {"seconds": seconds / 100, "values": values}


def two_cores() -> dict[str, Any]:
    def run(executor: Any) -> None:
        se.study(*CASES["symmetric_centre"](), executor=executor, progress=False)

    with ProcessPoolExecutor(2) as pool:
        parallel = timed(lambda: run(pool), time.perf_counter)
    return {"parallel": parallel, "serial": timed(lambda: run(None), time.perf_counter)}


def tiny_epsilon(name: str) -> dict[str, Any]:
    problem = getattr(examples, name)()
    return {e: best(lambda e=e: se.secant(*problem, epsilon=e, lam=1e-3, digits=30)) for e in ("1e-10", "1e-300")}


def default_study(name: str) -> dict[str, Any]:
    return {"seconds": timed(lambda: se.study(*CASES[name](), progress=False))}


def gallery(title: str, function: str) -> dict[str, Any]:
    found = GALLERY[title].run()
    psi, model, law, at = (found[name] for name in ("psi", "model", "law", "at"))
    if function == "conditions":
        return {"seconds": timed(lambda: se.conditions(psi, model, law, at))}
    formula = se.derive(psi, model).eif
    return {"seconds": timed(lambda: se.verify(formula, psi, model, law))}


def probit_inside_means() -> dict[str, Any]:
    """The law is not linear, so no closed form removes the two outer means."""
    W, A, Y = map(se.Continuous, "WAY")
    law = se.Law(stats.Logistic(W, 0, 1), stats.Normal(A, W / 2, 1), stats.Normal(Y, sp.sin(A) + W, 1))
    derivation = se.derive(se.E(se.E(se.Pr(Y <= 1, given=[W, A]), given=[W]) ** 2), se.Model(W, A, Y))
    return {"seconds": timed(lambda: derivation.evaluate(law, {W: 0.3, A: 0.5, Y: 1}))}


def refusal(count: int, function: str) -> dict[str, Any]:
    """Fifteen digits of a mean over `count` normal variables that enter one by one."""
    variables = [se.Continuous(f"X{k}") for k in range(count)]
    law, psi = se.Law(*(stats.Normal(v, 0, 1) for v in variables)), se.E(se.expit(1 + sum(map(sp.sin, variables))))
    start = time.process_time()
    try:
        if function == "evaluate":
            se.evaluate(psi, law)
        else:
            se.numeric_eif(psi, se.Model(*variables), law, dict.fromkeys(variables, 0))
    except se.LimitExceeded:
        return {"seconds": time.process_time() - start}
    return {"seconds": math.inf}


def advised_limit() -> dict[str, Any]:
    """Whether a secant runs under the limit that its refusal advises."""
    try:
        with se.limits(nodes=100):
            se.secant(*CASES["partially_linear"](), epsilon=1e-8, lam=0.1)
    except se.LimitExceeded as error:
        with se.limits(nodes=float(re.findall(r"nodes=([\d.e+]+)", str(error))[-1])):
            return {"seconds": timed(lambda: se.secant(*CASES["partially_linear"](), epsilon=1e-8, lam=0.1))}
    return {"seconds": math.inf}


def many_covariates(count: int, kind: str) -> dict[str, Any]:
    """The treated mean's bound to 4 digits, with building the law and deriving. The truth is a closed form."""
    W, A, Y = [se.Continuous(f"W{k}") for k in range(count)], se.Binary("A"), se.Continuous("Y")
    regression, variance = (sum(w**2 for w in W) / 2, count / 2) if kind == "squared" else (sum(W), count)
    half, found = math.sqrt(3), []
    truth = 1 + variance + (math.sinh(0.3 * half) / (0.3 * half) if kind == "uniform" else math.exp(0.045)) ** count

    def bound() -> None:
        laws = [stats.Uniform(w, -sp.sqrt(3), sp.sqrt(3)) if kind == "uniform" else stats.Normal(w, 0, 1) for w in W]
        law = se.Law(*laws, stats.Bernoulli(A, se.expit(0.3 * sum(W))), stats.Normal(Y, A + regression, 1))
        found.append(se.derive(se.E(se.E(Y, given=[*W, Eq(A, 1)])), se.Model(*W, A, Y)).bound(law, digits=4))

    return {"seconds": timed(bound), "covers": abs(found[0] - truth) <= found[0].error}


def case(name: str, group: str | None = None) -> dict[str, Any]:
    digits = ANSWERS[name].get("digits", 20)

    def all_four() -> None:
        psi, model, law, at = (WIDER_CASES[group] if group else CASES)[name]()
        derivation = se.derive(psi, model)
        se.numeric_eif(psi, model, law, at, digits=digits)
        se.evaluate(psi, law, model=model, digits=digits)
        derivation.evaluate(law, at, digits=digits)
        derivation.bound(law, digits=min(digits, 12))

    return {"seconds": timed(all_four)}


def visits(count: int, markov: bool, kind: Callable[[str], Any]) -> tuple[Any, se.Model, list[Any], list[Any]]:
    """The G-computation mean under treatment at every visit."""
    states, arms = [kind(f"L{k}") for k in range(count + 1)], [se.Binary(f"A{k}") for k in range(count)]
    treated, psi = [Eq(arm, 1) for arm in arms], states[-1]
    for k in range(count, 0, -1):
        psi = se.E(psi, given=states[:k] + treated[:k])
    memoryless = [
        se.Independent(states[k], states[: k - 1], [states[k - 1], *treated[:k]]) for k in range(2, count + 1)
    ]
    order = [v for pair in zip(states, arms) for v in pair] + states[-1:]
    return se.E(psi), se.Model(*order, restrictions=memoryless if markov else []), states, arms


def derive(count: int, markov: str) -> dict[str, Any]:
    psi, model, _, _ = visits(count, markov == "markov", se.Continuous)
    found = []
    return {"seconds": timed(lambda: found.append(se.derive(psi, model))), "terms": len(found[0].formula.args)}


def chain(count: int) -> dict[str, Any]:
    """The largest array that the numeric route makes for a binary Markov chain."""
    from symeif.integration.engine import Engine

    psi, model, states, arms = visits(count, True, se.Binary)
    factors = [stats.Bernoulli(states[0], 0.4)]
    for before, arm, after in zip(states, arms, states[1:]):
        factors += [
            stats.Bernoulli(arm, Rational(1, 2) + before / 4),
            stats.Bernoulli(after, (1 + before + 2 * arm) / 5),
        ]
    largest, value = [0], Engine.value

    def watched(*args: Any) -> Any:
        found = value(*args)
        largest[0] = max(largest[0], np.size(found.array))
        return found

    Engine.value = watched  # type: ignore[method-assign]
    seconds = timed(lambda: se.numeric_eif(psi, model, se.Law(*factors), dict.fromkeys(model.variables, 1)))
    return {"seconds": seconds, "largest": largest[0], "cells": 2 ** len(model.variables)}


def three_variables(name: str) -> dict[str, Any]:
    X, Y, Z = map(se.Continuous, "XYZ")
    law = se.Law(stats.Normal(X, 0, 1), stats.Normal(Y, X / 2, 1), stats.Normal(Z, X * Y / 4 + Y, 1))
    psi = {
        "covariance": se.E(se.Cov(Y, Z, given=[X])),
        "regression": se.Var(se.E(Z, given=[X, Y])),
        "density": se.E(se.density([X, Y, Z])),
        "probability": se.Pr(X + Y + Z < 1),
    }[name]
    return {"seconds": timed(lambda: se.numeric_eif(psi, se.Model(X, Y, Z), law, {X: 0.3, Y: -0.4, Z: 1}, digits=10))}


def lambdify(name: str) -> dict[str, Any]:
    psi, model, law, _ = CASES[name]()
    derivation, points = se.derive(psi, model), law.sample(1000, seed=0)
    one, function = {v: column[:1] for v, column in points.items()}, derivation.lambdify(law)
    return {"call": [best(lambda at=at: function(at)) for at in (one, points)]}


def megabytes() -> float:
    """The most memory that this process has had. On Linux, `getrusage` would count its parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def large_input(name: str) -> dict[str, Any]:
    def refused() -> None:
        with pytest.raises(se.LimitExceeded):
            TOO_LARGE[name][0]()

    variables = [se.Continuous(f"X{k}", 0, 1) for k in range(20)]
    shared = functools.reduce(lambda e, _: e * (1 - e), range(20), variables[0])
    answered = {"polynomials": lambda: se.polynomials(variables, 2), "shared": lambda: se.E(shared)}
    return {"seconds": timed(answered.get(name, refused))}


def repeated() -> dict[str, Any]:
    """Memory before and after 1,000 calls, each at a new point. As many go first, to fill SymPy's bounded caches."""
    psi, model, law, at = examples.average_density()
    held = []
    for k in range(1, 2001):
        point = dict.fromkeys(at, sp.Rational(k, 2001))
        se.numeric_eif(psi, model, law, point, digits=10)
        se.derive(psi, model).evaluate(law, point)
        if k % 1000 == 0:
            held.append(megabytes())
    return {"held": held}


def run(name: str, *arguments: Any) -> dict[str, Any]:
    """One workload with its peak memory. One that is refused, or takes over `PATIENCE` seconds, takes forever."""

    def stop(*_: Any) -> None:
        raise KeyboardInterrupt

    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0 if name == "repeated" else PATIENCE)
    try:
        result = globals()[name](*arguments)
    except (se.SymEIFError, KeyboardInterrupt) as error:
        print(f"{name}{arguments}: {error!r}", file=sys.stderr)
        result = {"seconds": math.inf}
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return {**result, "megabytes": megabytes()}
