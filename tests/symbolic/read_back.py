"""Reads a printed formula as a referee would: from its lines and its "where" list, and from nothing else."""

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from symeif.language.nodes import Mean, density_node, mean, rewrite, solution
from symeif.language.phrases import Phrase
from symeif.numbers import entries
from symeif.printing.matrices import Inverted, MatrixEntries, MatrixProduct, Shown, Stacked, Transposed


def is_label(x):
    return type(x) is sp.Symbol or isinstance(x, AppliedUndef)


def density_in_words(phrase):
    """From "the derivative in Y of the density of Y given W, A = 0"."""
    groups, into = {"derivative": [], "of": [], "given": []}, None
    for part in phrase.parts:
        if not isinstance(part, str):
            into.append(part)
        elif part.strip(", "):
            into = groups[next(word for word in groups if word in part)]
    held = {x.lhs: x.rhs for x in groups["given"] if isinstance(x, sp.Eq)}
    given = [getattr(x, "lhs", x) for x in groups["given"]]
    return density_node(groups["of"], given, groups["derivative"]).xreplace(held)


class Reader:
    """`definitions` has each name's label and meaning. The model's unknowns and multipliers stay as they are."""

    def __init__(self, derivation, law, at, digits=8):
        self.derivation, self.where, self.digits = derivation, (law, at), digits
        self.definitions, lines = {}, derivation._statement.where
        for k, line in enumerate(lines):
            if not line.indented and line.left is not None:
                self._learn(line.left, line.right, lines[k + 1 :])

    def _define(self, label, meaning):
        assert label.name not in self.definitions, f"{label} is defined twice"
        self.definitions[label.name] = label, meaning

    def _learn(self, left, right, later):
        if isinstance(left, Phrase):  # a matrix, row by row
            label = left.parts[1]
            rows = self.definitions.get(label.name, (label, MatrixEntries()))[1].args
            self.definitions[label.name] = label, MatrixEntries(*rows, *right.args)
        elif isinstance(left, MatrixEntries):
            for k, (label,) in enumerate(left.args):
                self._define(label, MatrixProduct(MatrixEntries.of([sp.eye(len(left.args)).row(k)]), right))
        elif isinstance(right, Phrase) and "solves" in right:
            labels, unknowns = (x.args if isinstance(x, sp.Tuple) else [x] for x in (left, right.parts[1]))
            sides = [right.parts[3].args] if len(labels) == 1 else [(x.left, x.right) for x in later[: len(labels)]]
            start = next(self.derivation.nuisances[x] for x in labels).start  # which root it is, is not printed
            for label, root in zip(labels, solution([a - b for a, b in sides], unknowns, start, "root")):
                self._define(label, root)
        elif is_label(left) and not self._is_restriction(left, right):
            words = isinstance(right, Phrase)
            self._define(left, right if not words else right.parts[0] if "0/0" in right else density_in_words(right))

    def _is_restriction(self, left, right):
        unknowns = {unknown.name for unknown in self.derivation.model.unknowns}
        return left.name in unknowns or (isinstance(right, Phrase) and right.startswith("1{"))

    def _meaning(self, call):
        label, meaning = self.definitions[call.name]
        assert len(call.args) == len(label.args), f"{call} does not match {label}"
        meaning, model = self.read(meaning), self.derivation.model
        known = {*label.args, *model.numbers, *model.constants, *self.derivation.psi.free_symbols}
        loose = {x for x in meaning.free_symbols - known if not hasattr(x, "solver")}
        assert not loose, f"{label} lacks the arguments {loose}"
        return meaning.xreplace(dict(zip(label.args, map(self.read, call.args))))

    def read(self, expr):
        """An expression in operators, or a matrix of them."""
        if is_label(expr) and expr.name in self.definitions:
            return self._meaning(expr)
        if self._has_matrix(expr):
            found = self._matrix(expr)
            return found[0] if getattr(found, "shape", None) == (1, 1) else found

        def rule(part):
            if isinstance(part, sp.Derivative):
                return part.doit(deep=False)
            if isinstance(part, Mean):
                return part.close(part.core.parts, part.moved)
            return self._meaning(part) if is_label(part) and part.name in self.definitions else part

        return rewrite(expr, rule)

    def _has_matrix(self, expr):
        if isinstance(expr, Mean):
            return self._has_matrix(expr.integrand)
        if is_label(expr):
            meaning = self.definitions.get(expr.name, (None, sp.S.One))[1]
            return self._has_matrix(meaning)
        return isinstance(expr, Shown) or ((expr.is_Add or expr.is_Mul) and any(map(self._has_matrix, expr.args)))

    def _block(self, expr):
        found = self.read(expr)
        return found if isinstance(found, sp.MatrixBase) else sp.Matrix([[found]])

    def _matrix(self, expr, size=None):
        if isinstance(expr, MatrixEntries):
            blocks = [[self._block(entry) for entry in row] for row in expr.args]
            heights, widths = (
                [max(x.rows for x in row) for row in blocks],
                [max(x.cols for x in c) for c in zip(*blocks)],
            )
            filled = [[x if any(x) else sp.zeros(h, w) for x, w in zip(row, widths)] for row, h in zip(blocks, heights)]
            return sp.Matrix.vstack(*(sp.Matrix.hstack(*row) for row in filled))
        if isinstance(expr, Stacked):
            blocks = list(map(self._block, expr.args))
            rest = size - sum(x.rows for x in blocks if any(x))
            return sp.Matrix.vstack(*(x if any(x) else sp.zeros(rest, 1) for x in blocks))
        if isinstance(expr, Transposed):
            inner = expr.args[0]
            return (self._matrix(inner, size) if isinstance(inner, Stacked) else self._block(inner)).T
        if isinstance(expr, Inverted):
            numbers = self.numbers(self._block(expr.args[0]))
            inverse = np.linalg.inv(numbers) if expr.power == "-1" else np.linalg.pinv(numbers, 1e-7)
            return sp.Matrix(inverse).applyfunc(sp.Rational)
        if isinstance(expr, MatrixProduct):
            inverses = {x: self._matrix(x) for x in expr.args if isinstance(x, Inverted)}
            size = next((x.rows for x in inverses.values()), None)
            parts = [
                inverses.get(x) or (self._matrix(x, size) if x.has(Stacked) else self._block(x)) for x in expr.args
            ]
            return sp.prod(parts[1:], parts[0])
        if isinstance(expr, Mean):
            return self._block(expr.integrand).applyfunc(mean)
        first, *rest = map(self.read, expr.args)
        return sum(rest, first) if expr.is_Add else sp.prod(rest, first)

    def numbers(self, matrix):
        at_law = self.derivation._at(*self.where, self.digits)
        at_law.eifs, at_law.like = sp.Tuple(*map(at_law._ready, matrix)), sp.Matrix(list(matrix))
        return np.array(entries(at_law.value()), dtype=float).reshape(matrix.shape)

    def value(self):
        """Of the printed formula, with one entry for each of the parameter's."""
        parts = [self._block(line.right) for line in self.derivation._statement.lines]
        return self.numbers(sp.Matrix.vstack(*parts)).ravel()
