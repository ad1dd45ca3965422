"""Chooses the names of nuisances: a letter for the kind of function, and an index that says which one it is."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, singledispatch
from itertools import count
from typing import NamedTuple

import sympy as sp

from ...calculus.expectations import held_values
from ...language.hazards import Hazard
from ...language.levels import as_density
from ...language.nodes import Density, Indicator, Mean, Operator, Solution, digest, operators_in
from ...language.variables import Variable, is_binary, variables_of
from ...printing.operators import as_covariance, ranked
from .patterns import Argument, held_in, inside, nuisances_in, threshold
from .wholes import Whole

# The letters of each kind, best first. The kinds choose in this order.
LETTERS = {
    "density": ("p", "f", "h"),
    "hazard": ("lambda", "h"),
    "survival": ("S", "R"),
    "propensity": ("pi", "g", "e"),
    "regression": ("mu", "Q", "nu"),
    "sequence": ("Q", "mu", "m"),
    "nested": ("m", "eta", "nu"),
    "distribution": ("F", "H", "K"),
    "tail": ("G", "H", "K"),
    "quantile": ("q", "xi"),
    "root": ("theta", "tau", "gamma"),
    "coefficient": ("c", "k", "d"),
    "variance": ("v", "V", "s"),
    "weight": ("w", "omega"),
    "ratio": ("r", "rho"),
    "slope": ("d", "delta"),
    "chance": ("p", "P", "alpha"),
    "mean": ("m", "kappa", "nu"),
    "spread": ("v", "V", "s"),
    "information": ("I", "J"),
}


class Roles(NamedTuple):
    """A problem's variables in time order, and those that something in it is conditional on."""

    order: Sequence[Variable]
    conditions: frozenset[Variable]


@singledispatch
def kind(node: sp.Expr, roles: Roles) -> str:
    """A key of `LETTERS`."""
    return "mean"


@kind.register
def _(node: Hazard, roles: Roles) -> str:
    return "hazard"


@kind.register
def _(node: Whole, roles: Roles) -> str:
    return "survival" if node.is_survival else "information" if isinstance(node.body, sp.Integral | sp.Sum) else "ratio"


@kind.register
def _(node: Density, roles: Roles) -> str:
    return "slope" if node.wrt else "density"


@kind.register
def _(node: Solution, roles: Roles) -> str:
    return node.kind if node.kind in LETTERS else "coefficient"


@kind.register
def _(node: Mean, roles: Roles) -> str:
    f, factors, varies = (
        node.integrand,
        sp.Mul.make_args(node.integrand),
        bool(variables_of(node) or node.has(Argument)),
    )
    if node.wrt:
        return "density" if (parts := as_density(node)) and not parts[1] else "slope"
    if (bound := threshold(node)) and varies:
        return "distribution" if bound[0].lts == bound[1] else "tail"
    if all(isinstance(factor, Indicator) for factor in factors):
        subjects = variables_of(f) - set(node.given)
        assigned = subjects & roles.conditions or not (held_in(node) or roles.order[-1] in subjects)
        return "chance" if not varies else "propensity" if assigned else "regression"
    if as_covariance(node) or (f.is_Pow and f.exp == 2 and f.base.is_Add):
        return "variance" if varies else "spread"
    if not varies:
        return "mean"
    if any(x.is_Pow and x.exp.is_negative and x.has(Operator) for x in factors):
        return "weight"
    return "nested" if any(map(variables_of, operators_in(f))) else "regression"


@lru_cache(maxsize=1024)
def _arms(node: sp.Expr) -> frozenset[tuple[Variable, sp.Expr]]:
    """The values at which a definition holds discrete variables, at any depth."""
    own = held_in(node)
    if isinstance(node, Mean):
        own |= {v: x for v, x in held_values(node.integrand).items() if x.is_number and not is_binary(v)}
    if isinstance(node, Hazard):
        own |= {v: x for v, x in held_values(Indicator(node.event)).items() if x.is_number}
    return frozenset(own.items()).union(*map(_arms, nuisances_in(inside(node))))


@lru_cache(maxsize=1024)
def _subjects(node: sp.Expr) -> frozenset[Variable]:
    """The variables that a nuisance is about."""
    if isinstance(node, Density | Hazard):
        return frozenset(node.of if isinstance(node, Density) else [node.time])
    if parts := ranked(node):
        return _subjects(parts[0])
    body = node.integrand if isinstance(node, Mean) else inside(node)
    inner = list(nuisances_in(body))
    bare = variables_of(body.xreplace({x: sp.Dummy() for x in inner})) - set(getattr(node, "given", ()))
    return bare or frozenset().union(*map(_subjects, inner))


def _averages_functions(node: sp.Expr) -> bool:
    return isinstance(node, Mean) and not node.given and any(map(variables_of, operators_in(node.integrand)))


def _conditions(node: sp.Expr) -> frozenset[Variable]:
    return frozenset(getattr(node, "given", ()))


class Namesakes:
    """Nuisances of one kind, and the ways to tell them apart."""

    def __init__(self, members: Sequence[sp.Expr], order: Sequence[Variable], own_time: bool) -> None:
        self.members, self.order, self.own_time = members, order, own_time

    def _joined(self, variables: frozenset[Variable]) -> str:
        return "".join(v.name.replace("_", "") for v in self.order if v in variables)

    @cached_property
    def arms(self) -> list[str]:
        """For each member, its values of the variables that the members hold at different values."""
        held = [[[x for u, x in _arms(m) if u == v] for m in self.members] for v in self.order]
        split = [row for row in held if len({values[0] for values in row if len(values) == 1}) > 1]
        texts = ("".join(str(row[k][0]) for row in split if len(row[k]) == 1) for k in range(len(self.members)))
        return [text.replace("-", "m").replace("/", "o") for text in texts]

    @cached_property
    def _held(self) -> list[str]:
        """For each member, the values that it holds and some other member does not."""
        shared = frozenset.intersection(*map(_arms, self.members))
        own = ([x for v in self.order for u, x in _arms(m) - shared if u == v] for m in self.members)
        return [str(values[0]) if len(values) == 1 else "?" * len(values) for values in own]

    @cached_property
    def times(self) -> list[str] | None:
        """The visit of each, read from names such as L2 and A2."""
        found = []
        for member in self.members:
            variables = _subjects(member) if self.own_time else _conditions(member)
            stamps = [int(match[0]) for v in variables if (match := re.search("[0-9]+$", v.name))]
            if not stamps:
                return None
            found.append(str(max(stamps)))
        return found if len(set(found)) > 1 else None

    def _tags(self) -> Iterator[list[str]]:
        """Ways to start the members' indices, those that say most first."""
        if self.times:
            yield self._before_arms(self.times)
        yield [""] * len(self.members)
        if percents := self._percents():
            yield self._before_arms(percents)
        if powers := self._powers():
            yield self._before_arms(powers)
        yield from self._variable_tags()

    def _before_arms(self, numbers: Sequence[object]) -> list[str]:
        """With a mark between each number and the arm that follows it."""
        return [f"{number}_" if arm else str(number) for number, arm in zip(numbers, self.arms)]

    def _percents(self) -> list[sp.Expr] | None:
        """The levels of quantiles, if each is a whole percent."""
        percents = [100 * rank[1] for member in self.members if (rank := ranked(member))]
        return percents if len(percents) == len(self.members) and all(x.is_Integer for x in percents) else None

    def _powers(self) -> list[sp.Expr] | None:
        """The orders of several moments of one thing."""
        if len(self.members) == 1 or not all(isinstance(member, Mean) for member in self.members):
            return None
        bases, powers = zip(*(member.integrand.as_base_exp() for member in self.members))
        return list(powers) if len(set(bases)) == 1 and all(k.is_Integer and k > 0 for k in powers) else None

    def _variable_tags(self) -> Iterator[list[str]]:
        """What each member is of, and what it is given beyond what all are."""
        members = self.members
        subjects = [self._joined(_subjects(m)) if len(_subjects(m)) == 1 or self.own_time else "" for m in members]
        nested = [k for k, m in enumerate(members) if _averages_functions(m)]
        if len(nested) == 1 < len(members):  # beside E[W], the mean of a regression of Y is not called after Y
            subjects[nested[0]] = ""
        shared = frozenset.intersection(*map(_conditions, members))
        further = [self._joined(_conditions(m) - shared) for m in members]
        if len(members) > 1 and len(set(subjects)) == 1:
            yield further
        elif all(len(subject) <= 8 for subject in subjects):
            yield subjects
            yield [f"{s}_{more}".strip("_") if subjects.count(s) > 1 else s for s, more in zip(subjects, further)]

    def options(self, letters: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
        """A letter and indices, best first. One nuisance by itself would rather have an index than a strange letter."""
        if len(self.members) == 1:
            yield from ((letter, indices) for letter in letters for indices in list(self._indices())[:-1])
        yield from ((letter, indices) for indices in self._indices() for letter in letters)

    def _indices(self) -> Iterator[list[str]]:
        """Lists of distinct indices, those that say most first."""
        for tags in self._tags():
            found = [tag + arm for tag, arm in zip(tags, self.arms)]
            if len(set(found)) == len(found) and all(re.fullmatch(r"\w*", index, re.ASCII) for index in found):
                yield found
        if len(set(found := self._held)) == len(found) and all(re.fullmatch(r"\w*", x, re.ASCII) for x in found):
            yield found
        if any(self.arms):  # a count must not read as an arm
            yield [f"{chr(97 + self.arms[:k].count(arm) % 26)}{arm}" for k, arm in enumerate(self.arms)]
        yield [str(k + 1) for k in range(len(self.members))]


@lru_cache(maxsize=1024)
def _place(node: sp.Expr) -> tuple[int, int, str, int]:
    """An order among like nodes that is the same in every process, and keeps a solution's components together."""
    depth = max((part.core.depth for part in operators_in(node)), default=0)
    if isinstance(node, Solution):
        return len(variables_of(node)), depth, digest(sp.Tuple(*node.equations)), node.index
    text = str(node) if depth <= 3 and isinstance(node, Operator) else ""
    return len(variables_of(node)), depth, f"{len(text):04}{text}{digest(node)}", 0


def choose_names(
    new: Sequence[sp.Expr],
    named: Mapping[sp.Expr, str],
    roles: Roles,
    free: Callable[[str, sp.Expr], bool],
) -> dict[sp.Expr, str]:
    """Names for the `new` patterns beside those already `named`. `free` says whether a pattern may take a name."""
    families: dict[str, list[sp.Expr]] = {key: [] for key in LETTERS}
    found = dict(named)
    for pattern in sorted([*named, *new], key=_place):
        bar = f"{x.name}_bar" if isinstance(pattern, Whole) and (x := pattern.averaged) is not None else None
        if bar and pattern not in named and free(bar, pattern) and bar not in found.values():
            found[pattern] = bar
        elif not bar or found.get(pattern) != bar:
            families[kind(pattern, roles)].append(pattern)
    chain = families["regression"] + families["nested"]
    if families["nested"] and Namesakes(chain, roles.order, False).times:
        families |= {"regression": [], "nested": [], "sequence": chain}
    for key, members in families.items():
        if not (waiting := [member for member in members if member not in named]):
            continue
        others = {name.split("_")[0] for pattern, name in found.items() if pattern not in members}
        mine = [named[member].split("_")[0] for member in members if member in named]
        letters = [letter for letter in dict.fromkeys([*mine, *LETTERS[key]]) if letter not in others]
        for letter, indices in Namesakes(members, roles.order, key in ("propensity", "density")).options(letters):
            names = {m: f"{letter}_{index}".rstrip("_") for m, index in zip(members, indices) if m in waiting}
            if all(free(name, member) and name not in found.values() for member, name in names.items()):
                found |= names
                break
        for member in (member for member in waiting if member not in found):
            numbered = (f"{LETTERS[key][0]}_{k}" for k in count(1))
            found[member] = next(name for name in numbered if free(name, member) and name not in found.values())
    return {pattern: found[pattern] for pattern in new}
