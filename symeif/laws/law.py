"""`Law`: a probability distribution for the observation."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import sympy as sp
from gmpy2 import mpq
from sympy.core.function import AppliedUndef

from ..errors import SymEIFError
from ..integration import graph as g
from ..integration.arithmetic.arrays import Array
from ..integration.graph import Node
from ..language.nodes import density_node
from ..language.variables import (
    Continuous,
    Discrete,
    Variable,
    as_variables,
    check_namesakes,
    flattened,
    in_order,
    listed,
    named,
)
from ..numbers import brief, exact
from ..printing.display import Block, Displayed, Heading, Math, Text, TextTable, latex, plain
from .data.rows import Rows, bandwidths, read_columns
from .distributions.checking import check_factor
from .distributions.factors import Factor, is_factor, read_factor
from .lowering import Lowering
from .measures import Chain, Measure
from .sampling import Sampler, sample_measure


class Law(Displayed):
    """A distribution, as factors in order, each given those before it.

    A factor is a `sympy.stats` variable built on a symeif variable, a pair (variable, density or mass), or a pair
    (variables, joint density). In place of the density, a pair may have a dict of masses, a `sympy.stats` variable
    (a multivariate one too) or a frozen `scipy.stats` distribution.

    >>> from sympy import stats
    >>> from symeif import Binary, Continuous
    >>> X, A = Continuous("X", 0, 1), Binary("A")
    >>> Law((X, 2 * X), stats.Bernoulli(A, X))
    Law of X, A
        p(X) = 2*X
        A | X ~ Bernoulli(X)
    """

    variables: tuple[Variable, ...]
    factors: tuple[Factor, ...] = ()
    atoms: frozenset[Variable] = frozenset()  # continuous variables that have point masses
    notes: tuple[str, ...] = ()
    _valid_digits = 0
    guarded = True  # whether its conditionals are checked for impossible conditions
    lost_digits = 0.0  # the extra precision that a narrow kernel in it needs

    def __init__(self, *factors: Any) -> None:
        if not factors:
            raise SymEIFError("A Law needs at least one factor, such as stats.Normal(X, 0, 1).")
        if len(factors) == 1 and isinstance(factors[0], list | tuple) and all(map(_is_whole, factors[0])):
            factors = tuple(factors[0]) or factors
        self.factors = tuple(map(read_factor, factors))
        self.variables = as_variables([v for factor in self.factors for v in factor.variables], "The Law")
        if calls := sp.Tuple(*(factor.density for factor in self.factors)).atoms(AppliedUndef):
            raise SymEIFError(
                f"A Law is one distribution, and {min(calls, key=str)} has no value. Write the function out. A family "
                "with an unknown function is a restriction of a Model."
            )
        check_namesakes(self.constants, self.variables)
        earlier: set[Variable] = set()
        for factor in self.factors:
            if later := {s for s in factor.free_symbols if isinstance(s, Variable)} - earlier:
                raise SymEIFError(
                    f"The factor of {listed(factor.variables)} depends on {listed(later)}, which no earlier factor "
                    "gives a law. Put the factors in order, each after those it depends on."
                )
            earlier.update(factor.variables)
        if not self.constants:
            self.check(10)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "measure" and name[0] != "_"}

    @cached_property
    def measure(self) -> Measure:
        lower = Lowering()
        return Chain(tuple(factor.measure(lower) for factor in self.factors))

    @property
    def origin(self) -> "Law":
        """The law that this one was perturbed or projected from, or itself."""
        return self

    @property
    def inputs(self) -> Mapping[Node, Node]:
        """The values of the private symbols in its measure."""
        return {}

    @property
    def constants(self) -> tuple[sp.Symbol, ...]:
        """The plain symbols in it, which need values before it can be used."""
        return in_order({s for factor in self.factors for s in factor.free_symbols if not isinstance(s, Variable)})

    def on_atom(self, variable: Variable, point: Mapping[Variable, Node]) -> Node:
        """The indicator that a variable which has a density elsewhere has a point mass at this observation."""
        return g.ZERO

    def refined(self) -> "Law | None":
        """If this law only approximates the one that it stands for, the next approximation."""
        return None

    def settled(self) -> "Law":
        """An approximation that is good enough for float64 work; for most laws, the law itself."""
        return self

    def subs(self, values: Any, value: Any = None) -> "Law":
        """The law with numbers for its plain symbols: `law.subs({a: 1, b: 2})` or `law.subs(a, 1)`."""
        if value is None and not isinstance(values, Mapping | list | tuple | zip):
            raise SymEIFError(f"law.subs needs a value for {values}. Write law.subs({{{values}: 1}}).")
        given = dict(values) if value is None else {values: value}
        if given and all(named(key, self.variables) in self.variables for key in given):
            raise SymEIFError(
                f"law.subs gives values to plain symbols, and {next(iter(given))} is a variable. To condition on it, "
                "use given= in the expression."
            )
        values = {s: exact(x) for key, x in given.items() if (s := named(key, self.constants)) in self.constants}
        return Law(*(factor.xreplace(values) for factor in self.factors)) if values else self

    @cached_property
    def _models(self) -> WeakKeyDictionary[Any, dict[Any, int]]:
        return WeakKeyDictionary()

    def checked_against(self, model: Any) -> dict[Any, Any]:
        """What is known of it in a model: to how many digits it is in it (the key None) or regular for a parameter."""
        return self._models.setdefault(model, {})

    def check(self, digits: int) -> None:
        """Refuse a density that is negative, or whose integral is not one to about `digits` digits."""
        if self.constants:
            raise SymEIFError(f"The law has the symbols {listed(self.constants)}. Give them values with law.subs.")
        done = self._valid_digits
        for k, factor in enumerate(self.factors if done < digits else ()):
            if not done or not factor.family:  # a family's mass is exact once its arguments and support are right
                check_factor(factor, Chain(self.measure.factors[:k]), digits)  # type: ignore[attr-defined]
        self._valid_digits = max(done, digits)

    @staticmethod
    def empirical(data: Any, *variables: Any, columns: Any = None) -> "Law":
        """The law that gives each row of `data` the mass 1/n.

        `data` is a pandas or polars frame, or a mapping of arrays. `variables` may also be one `Model`, and `columns`
        maps them to columns of other names. A continuous variable has no density here, so nothing can be conditional
        on it.

        >>> from symeif import Continuous, Var, evaluate
        >>> X = Continuous("X")
        >>> evaluate(Var(X), Law.empirical({"X": [1, 2, 3, 6]}, X))
        3.5
        """
        return Fitted(read_columns(data, variables, columns), {})

    @staticmethod
    def kde(data: Any, *variables: Any, columns: Any = None, bandwidth: Any = None) -> "Law":
        """A kernel density estimate: each row is a point in the discrete variables and a normal kernel in the others.

        The arguments are those of `empirical`. `bandwidth` is the kernels' standard deviation, as one number or a
        dict; by default it is scale · (4 / ((d + 2) n))^(1 / (d + 4)) for d continuous variables. A kernel is reflected
        at each finite end of its variable. Regressions and densities cost about 100ᵈ·n operations, so keep d to one or
        two.

        >>> from symeif import Continuous, Var, evaluate
        >>> X = Continuous("X")
        >>> evaluate(Var(X), Law.kde({X: [1, 2, 3, 6]}, bandwidth=0.5))
        3.75
        """
        found = read_columns(data, variables, columns)
        return Fitted(found, bandwidths(found, bandwidth))

    def sample(self, n: int, seed: Any = None) -> dict[Variable, Array]:
        """`n` independent draws, as a dict with a NumPy array for each variable, which its name finds too."""
        self.check(10)
        law = self.settled()
        found = sample_measure(law.measure, law.inputs, n, Sampler(seed))
        whole = [v for v in law.variables if isinstance(v, Discrete) and all(x.is_integer for x in v.values or ())]
        return _Draws({v: found[g.symbol(v)].astype(int if v in whole else float) for v in law.variables})

    def _blocks(self) -> Sequence[Block]:
        blocks: list[Block] = [Heading(f"Law of {listed(self.variables)}")]
        for factor in self.factors:
            blocks.append(
                _tabled(factor) or show_factor(factor, [v for v in self.variables if v in factor.free_symbols])
            )
        return [*blocks, *map(Text, self.notes)]


class Fitted(Law):
    """A law made by `Law.empirical` or `Law.kde`. `bandwidth` has each kernel's standard deviation."""

    def __init__(self, columns: Mapping[Variable, Array], bandwidth: Mapping[Variable, sp.Rational]) -> None:
        self.columns, self.bandwidth, self.variables = dict(columns), dict(bandwidth), tuple(columns)
        self.size = len(self.columns[self.variables[0]])
        self.atoms = frozenset(v for v in columns if isinstance(v, Continuous) and v not in bandwidth)

    @cached_property
    def measure(self) -> Measure:
        widths = {g.symbol(v): g.const(mpq(h.p, h.q)) for v, h in self.bandwidth.items()}
        return Rows({g.symbol(v): values for v, values in self.columns.items()}, widths, self.size)

    def _blocks(self) -> Sequence[Block]:
        if not self.bandwidth:
            return [Heading(f"Empirical law of {listed(self.variables)}"), Text(f"{self.size} rows of equal mass.")]
        widths = ", ".join(f"{brief(h)} for {v}" for v, h in self.bandwidth.items())
        return [
            Heading(f"Kernel density estimate of {listed(self.variables)}"),
            Text(f"{self.size} rows. The normal kernels have the standard deviation {widths}."),
        ]


class _Draws(dict[Variable, Array]):
    def __missing__(self, key: Any) -> Array:
        if (variable := named(key, self)) not in self:
            raise KeyError(key)
        return self[variable]


def _is_whole(item: Any) -> bool:
    """Whether an item of a list is a factor, and not the variables that begin a pair."""
    return is_factor(item) and not all(isinstance(x, Variable) for x in flattened(item))


def _tabled(factor: Factor) -> TextTable | None:
    """A small table of masses."""
    finite = not any(isinstance(support, sp.Tuple) for support in factor.supports)
    if factor.family or factor.free_symbols or not finite or math.prod(map(len, factor.supports)) > 32:
        return None
    cells = itertools.product(*factor.supports)
    rows = [(*cell, factor.density.xreplace(dict(zip(factor.variables, cell)))) for cell in cells]
    return TextTable([*map(str, factor.variables), "probability"], rows)


def show_factor(factor: Factor, given: Sequence[Variable]) -> Math:
    if not factor.family:
        return Math(density_node(factor.variables, given), factor.density)
    law, names = factor.description(), ", ".join(map(latex, factor.variables))
    text = f"{listed(factor.variables)}{' | ' + listed(given) if given else ''} ~ {plain(law)}"
    return Math(
        None, (text, names + (r" \mid " + ", ".join(map(latex, given)) if given else "") + r" \sim " + latex(law))
    )
