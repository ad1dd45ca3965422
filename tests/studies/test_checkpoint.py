"""Checkpoints: nothing is lost, and nothing is mixed up."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from cases import CASES
from stored_problems import PROBLEMS
from sympy import stats

from symeif import Continuous, E, Law, Model, SymEIFError, Var, evaluate, limits, perturb, project, study
from symeif.studies.cells import Job
from symeif.studies.fingerprint import fingerprint

STORED = Path(__file__).parents[1] / "data" / "checkpoints_v1"
EXAMPLE = CASES["average_density_known_mean"]()
GRID = {"epsilons": [1e-3, 1e-6, 1e-9], "lambdas": [0.1, 0.01]}
X = Continuous("X", 0, 1)
UNIFORM = Model(X), Law(stats.Uniform(X, 0, 1)), {X: 0.9}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.fixture
def computed(monkeypatch):
    """The cells that are computed from here on."""
    seen, cells = [], Job.cells

    def counted(job, lam, epsilons, *ahead):
        for cell in cells(job, lam, epsilons, *ahead):
            seen.append(cell)
            yield cell

    monkeypatch.setattr(Job, "cells", counted)
    return seen


@pytest.mark.parametrize("stored", sorted(STORED.rglob("*.jsonl")), ids=lambda stored: stored.stem)
def test_version_1_still_resumes(stored, path, computed):
    shutil.copy(stored, path)
    problem = (PROBLEMS if stored.parent.name == "kinds" else CASES)[stored.stem]()
    assert not study(*problem, epsilons=[1e-6], lambdas=[0.01], digits=8, checkpoint=path).failures
    assert not computed
    assert path.read_bytes() == stored.read_bytes()


def test_a_file_cut_anywhere_resumes(path, computed):
    whole, content = study(*EXAMPLE, **GRID, checkpoint=path).to_csv(), path.read_bytes()
    ends = [k for k, byte in enumerate(content) if byte == ord("\n")]
    for size in (0, 20, ends[0], ends[0] + 1, ends[2] - 5, ends[2], ends[4] + 9, ends[-1] - 1, len(content)):
        path.write_bytes(content[:size])
        computed.clear()
        assert study(*EXAMPLE, **GRID, checkpoint=path).to_csv() == whole
        assert len(computed) == sum(end > size for end in ends[1:])
        assert path.read_bytes() == content


def test_resumed_run_at_53_bits(path):
    options = {"epsilons": [1e-10, 1e-12, 1e-14], "lambdas": [1e-3], "bits": 53, "checkpoint": path}
    whole = study(*CASES["median"](), **options).to_csv()
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:2]))
    assert study(*CASES["median"](), **options).to_csv() == whole


@pytest.mark.slow
def test_a_killed_process_loses_nothing(path, computed):
    code = f"""
import os
from symeif import examples, study
from symeif.studies.cells import Job

def dying(*task, cells=Job.cells):
    for cell, _ in zip(cells(*task), range(2)):
        yield cell
    os._exit(9)

Job.cells = dying
study(*examples.average_density(), **{GRID}, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code], env={**os.environ, "PYTHONHASHSEED": "7"}).returncode == 9
    resumed = study(*EXAMPLE, **GRID, checkpoint=path)
    assert len(computed) == 4
    assert resumed.to_csv() == study(*EXAMPLE, **GRID).to_csv()


def test_another_grid_reuses_the_cells_and_keeps_the_rest(path, computed):
    study(*EXAMPLE, **GRID, checkpoint=path)
    computed.clear()
    study(*EXAMPLE, epsilons=["0.001", 1e-12], lambdas=[sp.Rational(1, 10)], checkpoint=path)
    study(*EXAMPLE, **GRID, checkpoint=path)
    assert len(computed) == 1


def test_a_failed_cell_is_tried_again(path):
    options = {"epsilons": [sp.Rational(1, 10**400)], "lambdas": [0.1], "checkpoint": path}
    with limits(working_digits=300):
        assert study(*EXAMPLE, **options).failures
    assert not study(*EXAMPLE, **options).failures


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"psi": Var(X)}, "parameter"),
        ({"psi": lambda law: evaluate(Var(X), law)}, "parameter"),
        ({"model": Model(X)}, "model"),
        ({"law": Law(stats.Beta(X, 6, 10))}, "law"),
        ({"at": {X: "0.60000000000000000001"}}, "point"),
        ({"kernel": "triangular"}, "kernel"),
        ({"smooth": []}, "kernel"),
        ({"digits": 20}, "digits"),
        ({"bits": 53}, "bits"),
    ],
)
def test_another_problem_is_refused_and_left_untouched(path, change, named):
    options = {**dict(zip(("psi", "model", "law", "at"), EXAMPLE)), "epsilons": 1e-3, "lambdas": 0.1}
    study(**options, checkpoint=path)
    path.write_bytes(content := path.read_bytes() + b'{"epsi')
    with pytest.raises(SymEIFError, match=f"another problem, which differs in its {named}"):
        study(**{**options, **change}, checkpoint=path)
    assert path.read_bytes() == content


def test_a_function_is_known_by_its_slopes(path, computed):
    def moment(k):
        return lambda law: [evaluate(E(X**k), law), evaluate(E(X), law)]

    whole, content = study(moment(2), *UNIFORM, **GRID, checkpoint=path).to_csv(), path.read_bytes()
    computed.clear()
    assert study(moment(2), *UNIFORM, **GRID, checkpoint=path).to_csv() == whole
    assert len(computed) <= 2
    with pytest.raises(SymEIFError, match="another problem"):
        study(moment(3), *UNIFORM, **GRID, checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"my notes", "header"),
        (b"\x89PNG\xff\x00\n", "header"),
        (b"[1, 2]\n", "header"),
        (b'{"format": "symeif study", "version": 2}\n', "version 2"),
    ],
)
def test_other_files_are_left_untouched(path, content, message):
    path.write_bytes(content)
    with pytest.raises(SymEIFError, match=message):
        study(*EXAMPLE, **GRID, checkpoint=path)
    assert path.read_bytes() == content


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(SymEIFError, match="Cannot use the checkpoint"):
        study(*EXAMPLE, **GRID, checkpoint=tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_an_editor(path, computed, encoding):
    whole = study(*EXAMPLE, **GRID, checkpoint=path).to_csv()
    path.write_bytes(path.read_text().replace("\n", " \r\n\r\n").encode(encoding))
    computed.clear()
    assert study(*EXAMPLE, **GRID, checkpoint=path).to_csv() == whole
    assert not computed


def test_a_damaged_line_is_computed_again(path):
    whole = study(*EXAMPLE, **GRID, checkpoint=path).to_csv()
    path.write_text(path.read_text().replace('"-0.', '"-0,', 1))
    with pytest.warns(UserWarning, match="line 2"):
        assert study(*EXAMPLE, **GRID, checkpoint=path).to_csv() == whole


def test_fingerprints_tell_problems_apart_and_survive_rebuilding():
    def laws():
        fitted = [make({X: [0.1, 0.4, last]}) for make in (Law.kde, Law.empirical) for last in (0.8, 0.9)]
        moved = [perturb(EXAMPLE[2], {X: x}, epsilon=0.01, lam=0.1) for x in (0.5, 0.6)]
        return [*fitted, *moved, *(project(law, EXAMPLE[1]) for law in moved)]

    first, second = ([*(fingerprint(build()[:3]) for build in CASES.values()), *map(fingerprint, laws())] for _ in "12")
    assert first == second
    assert len(set(first)) == len(first)


def test_steps_that_were_computed_floats_keep_their_keys(path, computed):
    shutil.copy(STORED.with_name("checkpoint_of_float_steps.jsonl"), path)
    epsilons, lambdas = np.logspace(-7, -6, 4), np.logspace(-2.5, -1.5, 2)
    slopes = study(*PROBLEMS["quantile"](), epsilons=epsilons, lambdas=lambdas, digits=8, checkpoint=path)
    assert not computed and slopes[epsilons[1], lambdas[0]] == slopes.values[1, 0]
