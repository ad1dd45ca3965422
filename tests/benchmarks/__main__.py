"""`make bench`: every speed and memory target, side by side in one run. See docs/performance.md.

python -m tests.benchmarks                    every group, with every eighth gallery problem
python -m tests.benchmarks studies refusals   some groups; `whole_gallery` runs only when named
python -m tests.benchmarks --write            also puts the table into docs/performance.md
"""

import argparse
import math
import multiprocessing
import re
import statistics
import subprocess
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

from . import workloads

Row = tuple[str, str, str, bool]
PEAKS: list[float] = []
PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
HEADER = "| work | measured | goal | met |\n| --- | --- | --- | --- |"


def measure(*arguments: Any) -> dict[str, Any]:
    """One workload, in a new process that has imported symeif and done nothing else."""
    # A forked process copies each page that it touches, which would be much of the time of the shortest workloads.
    context = multiprocessing.get_context("spawn" if arguments[0] in ("script", "study") else "forkserver")
    multiprocessing.set_forkserver_preload([workloads.__name__])
    with ProcessPoolExecutor(1, context) as pool:
        result = pool.submit(workloads.run, *arguments).result()
    PEAKS.append(result["megabytes"])
    return result


@cache
def typical(*arguments: Any, runs: int = 3) -> dict[str, Any]:
    return sorted((measure(*arguments) for _ in range(runs)), key=lambda result: result["seconds"])[runs // 2]


def beside_script(name: str, *arguments: Any, runs: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A workload and the script in turns, since a machine's speed drifts: the pair with the median ratio."""
    pairs = [(measure(*arguments), measure("script", name)) for _ in range(runs)]
    return sorted(pairs, key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])[runs // 2]


def time(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def ratio(work: str, mine: float, other: float, most: float) -> Row:
    return work, f"{mine / other:.2f} times ({time(mine)}, {time(other)})", f"at most {most}", mine <= most * other


def cells(work: str, seconds: float, most: float, right: bool = True, cell: float = 0) -> Row:
    """A time in cells of the plain script for Example 1."""
    count = seconds / (cell or typical("script", "average_density")["seconds"])
    measured = f"{count:.{0 if count >= 10 else 1}f} cells ({time(seconds)})" if count < math.inf else "no answer"
    return work, measured, f"at most {most} cells", count <= most and right


def slowest(work: str, seconds: Mapping[Any, float], most: float) -> Row:
    name = max(seconds, key=seconds.__getitem__)
    return cells(f"{work}, the slowest of {len(seconds)} ({name})", seconds[name], most)


def studies() -> Iterator[Row]:
    for number, name, least, runs in ((1, "average_density", 200, 15), (2, "g_computation", 500, 1)):
        study, plain = beside_script(name, "study", name, runs=runs)
        gain = plain["seconds"] / study["seconds"]
        gaps = (abs(Decimal(a) - Decimal(b)) / abs(Decimal(b)) for a, b in zip(study["values"], plain["values"]))
        yield (
            f"a cell of a 10 × 10 study at 30 digits against the script, Example {number}",
            f"{gain:.0f} times faster ({time(study['seconds'])}, {time(plain['seconds'])})",
            f"at least {least}, same digits",
            gain >= least and max(gaps) < Decimal("1e-29"),
        )
        secants = measure("tiny_epsilon", name)
        yield ratio(f"a secant at ε = 1e-300 against 1e-10, Example {number}", secants["1e-300"], secants["1e-10"], 5)


def default_studies() -> Iterator[Row]:
    for name in ("partially_linear", "symmetric_centre", "heteroscedastic_slope"):
        study, plain = beside_script("average_density", "default_study", name, runs=3)
        yield cells(f"the default study of `{name}`", study["seconds"], 25, cell=plain["seconds"])


def cases() -> Iterator[Row]:
    seconds = {f"`{name}`": measure("case", name)["seconds"] for name in workloads.CASES}
    yield slowest("a test case with closed forms", seconds, 10)
    yield cells("the median of those", statistics.median(seconds.values()), 2)
    for group, names in workloads.WIDER_CASES.items():
        yield slowest(f"a {group} test case", {f"`{n}`": measure("case", n, group)["seconds"] for n in names}, 80)


def gallery(step: int = 8) -> Iterator[Row]:
    for function in ("verify", "conditions"):
        seconds = {title: measure("gallery", title, function)["seconds"] for title in list(workloads.GALLERY)[::step]}
        yield slowest(f"`{function}` of a gallery problem", seconds, 20)


def integrals() -> Iterator[Row]:
    work = "`.evaluate` at 15 digits, with a normal distribution function inside two further means"
    yield cells(work, measure("probit_inside_means")["seconds"], 25)
    designs = {
        (10, "linear"): "10 normal covariates",
        (20, "linear"): "20 normal covariates",
        (10, "squared"): "10 normal covariates and their squares",
        (10, "uniform"): "10 uniform covariates",
    }
    for design, words in designs.items():
        found = measure("many_covariates", *design)
        yield cells(f"the treated mean's bound to 4 digits, {words}", found["seconds"], 25, found.get("covers", False))
    for name in ("covariance", "regression", "density", "probability"):
        yield cells(
            f"`numeric_eif`, three continuous variables ({name})", measure("three_variables", name)["seconds"], 25
        )


def refusals() -> Iterator[Row]:
    tries = [(count, function) for count in (5, 6, 8, 12) for function in ("evaluate", "numeric_eif")]
    yield slowest("a refusal", {f"`{f}`, {n} variables": measure("refusal", n, f)["seconds"] for n, f in tries}, 10)
    enough = measure("advised_limit")["seconds"] < math.inf
    yield "the limit that a refusal advises", "enough" if enough else "too low", "enough", enough


def large_input() -> Iterator[Row]:
    yield cells("`polynomials` of degree 2 in 20 variables", measure("large_input", "polynomials")["seconds"], 10)
    yield cells("`E` of an expression with 20 levels of shared parts", measure("large_input", "shared")["seconds"], 10)
    seconds = {name: measure("large_input", name)["seconds"] for name in workloads.TOO_LARGE}
    yield slowest("a refusal of input past a limit", seconds, 10)


def scaling() -> Iterator[Row]:
    for model in ("nonparametric", "markov"):
        five, ten = (typical("derive", count, model) for count in (5, 10))
        work, measured, goal, met = ratio(
            f"`derive`, 10 visits against 5, {model}", ten["seconds"], five["seconds"], 10
        )
        yield work, f"{measured}, {ten['terms']} terms", goal, met and ten["terms"] == 12
    chain = measure("chain", 8)
    measured = f"largest array {chain['largest']}, of {chain['cells']:,} cells ({time(chain['seconds'])})"
    yield (
        "`numeric_eif`, binary Markov chain of 8 visits",
        measured,
        "no joint table",
        chain["largest"] < chain["cells"],
    )
    for name in ("average_density_known_mean", "ate", "g_computation_markov"):
        one, many = measure("lambdify", name)["call"]
        yield ratio(f"a lambdified EIF at 1,000 points against one (`{name}`)", many, one, 10)
    cores = measure("two_cores")
    parallel, serial = cores["parallel"], cores["serial"]
    measured = f"{serial / parallel:.2f} times faster ({time(parallel)}, {time(serial)})"
    yield "a study on two processes against one, by the clock", measured, "faster", parallel < serial


def _importing(statement: str) -> float:
    code = f"import time; start = time.process_time(); {statement}; print(time.process_time() - start)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def resources() -> Iterator[Row]:
    ours, theirs = _importing("import symeif"), _importing("import sympy.stats")
    yield ratio("`import symeif` against `import sympy.stats`", ours, theirs, 1.3)
    early, late = measure("repeated")["held"]
    yield "memory before and after 1,000 repeated calls", f"{early:.1f} MB, {late:.1f} MB", "flat", late < early + 2
    yield "peak memory of any process above", f"{max(PEAKS):.0f} MB", "under 1 GB", max(PEAKS) < 1000


def estimates() -> Iterator[Row]:
    from . import estimation  # which needs the `bench` extra

    yield from estimation.rows()


USUAL = (studies, default_studies, cases, gallery, integrals, refusals, large_input, scaling, resources, estimates)
GROUPS = {**{group.__name__: group for group in USUAL}, "whole_gallery": lambda: gallery(step=1)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    parser.add_argument("--write", action="store_true", help="replace the table in docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}; choose from {', '.join(GROUPS)}")
    if options.write and options.groups:
        parser.error("--write replaces the whole table, so name no group")
    print(HEADER)
    lines, missed = [HEADER], False
    for group in [GROUPS[name] for name in options.groups] or USUAL:
        for work, measured, goal, met in group():
            print(line := f"| {work} | {measured} | {goal} | {'yes' if met else '**no**'} |", flush=True)
            lines += [line] * (group is not estimates)  # those are in docs/estimation.md
            missed |= not met
    if options.write:
        table = re.compile(re.escape(HEADER) + r"(\n\|.*)*")
        PAGE.write_text(table.sub(lambda _: "\n".join(lines), PAGE.read_text("utf-8")), "utf-8")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
