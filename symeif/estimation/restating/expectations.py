"""Restates expectations so that separately fitted nuisances describe one law, and one in the model.

The one-step estimator corrects the plug-in at that law only. So E[XY] under independence must be E[X]·E[Y], not an
average of products, and E[p(X)] must be the integral of the fitted p², not an average of the fitted p.
"""

from collections.abc import Container, Iterable, Mapping

import numpy as np
import sympy as sp

from ...calculus.derivatives import partial
from ...calculus.expectations import Algebra, Held, at_values, held_values
from ...errors import SymEIFError
from ...language.levels import equalities, level_sets
from ...language.nodes import Density, Indicator, Mean, all_operators, density_node, mean, operators_in, placeholders
from ...language.variables import Discrete, Variable, constants_of, in_order, is_binary, is_finite, variables_of
from ...laws.data.frames import Data
from ...models.blocks import Block
from ...models.model import Model
from ...numbers import exact
from .blocks import needs_restating, stated_mean


def cannot(node: sp.Expr, reason: str) -> SymEIFError:
    return SymEIFError(f"symeif cannot estimate the nuisance {node}: {reason}")


def held_in(node: sp.Expr) -> dict[Variable, sp.Expr]:
    """The discrete variables that a node holds at numbers."""
    return {v: x for v, x in node.moved.items() if isinstance(v, Discrete) and x.is_number}


def levels_of(node: Mean | Density) -> dict[sp.Eq, tuple[sp.Expr, sp.Expr]]:
    """The conditions S = u of E[f | S], each with its S and u. A fit takes S as a feature, and is read at u."""
    if isinstance(node, Density):
        return {}
    found = equalities(node.event, node.given)
    return {part: pair for part, pair in found.items() if constants_of(pair[1]) or part in level_sets(node)}


def condition_of(node: Mean | Density) -> sp.Expr:
    """The indicator of the rows that a node is fitted to."""
    events = sp.And.make_args(node.event) if isinstance(node, Mean) else ()
    return at_values(held_in(node)) * Indicator(sp.And(*(part for part in events if part not in levels_of(node))))


def pattern(node: sp.Expr, held: Held) -> sp.Expr:
    """The node with these variables held, and no other argument moved."""
    return node.func(node.core, *(held.get(slot, slot) for slot in node.core.slots))


def linear_split(node: Mean) -> sp.Expr:
    """E[Y − βA | W] as E[Y | W] − β·E[A | W], which needs no new fit for each β."""
    constants = constants_of(node.integrand)
    if not constants or not variables_of(node) or node.event != sp.true or node.integrand.has(Indicator):
        return node
    if any(constants_of(partial(node.integrand, s)) for s in constants):
        return node
    return Algebra().expect(node.integrand, node.given, held_in(node))


def binary_split(node: Mean, arms: Container[Variable]) -> sp.Expr:
    """E[f(A, W) | W] for a binary A as a weighted sum, so that one classifier serves every f.

    If f holds nuisances, A must be one of the `arms`: to sum over every covariate would double the work at each visit.
    """
    random = in_order(variables_of(node.integrand) - set(node.given))
    if len(random) != 1 or not is_binary(random[0]) or node.event != sp.true or not variables_of(node):
        return node
    if random[0] not in arms and any(random[0] in inner.free_symbols for inner in operators_in(node.integrand)):
        return node
    held = held_in(node)
    chance = mean(at_values({random[0]: sp.S.One}), node.given, held)
    one, zero = (node.integrand.xreplace({**held, random[0]: value}) for value in (sp.S.One, sp.S.Zero))
    return chance * one + (1 - chance) * zero


def chain_rule(node: Density) -> sp.Expr:
    """A density with its discrete variables as probabilities, one at a time."""
    first = next((v for v in node.of if isinstance(v, Discrete)), None)
    if first is None or node.wrt:
        return node
    held = held_in(node)
    if len(node.of) == 1:
        return mean(at_values({first: held[first]}), node.given, held)
    rest = density_node([v for v in node.of if v != first], (*node.given, first))
    return (density_node([first], node.given) * rest).xreplace(held)


def freely(node: sp.Expr) -> sp.Expr:
    """Restates a node with no regard to the model."""
    if not isinstance(node, Mean) or node.wrt:
        return chain_rule(node) if isinstance(node, Density) else node
    return new if (new := linear_split(node)) != node else binary_split(node, ())


class Restater:
    """Call it on a `pattern`. `loose` collects those that it had to leave outside the model.

    `functionals` are the parameter and the model's equations: expectations are taken under the densities in them.
    """

    def __init__(self, model: Model, data: Data, functionals: sp.Tuple, arms: set[Variable]) -> None:
        self.model, self.data, self.arms, self.algebra = model, data, arms, model.algebra()
        found = {density_node(n.of, n.given) for n in all_operators(functionals) if isinstance(n, Density)}
        fitted = [p for p in found if p.given or not all(isinstance(v, Discrete) for v in p.of)]
        self.densities = sorted(fitted, key=lambda p: (-len(p.core.slots), str(p)))
        self.blocks = {v: block for block in model.blocks for v in block.variables}
        self.loose: set[sp.Expr] = set()

    def __call__(self, node: sp.Expr) -> sp.Expr:
        if (reduced := self.algebra.reduce(node)) != node:
            return self.model.defined(reduced)
        if not isinstance(node, Mean) or node.wrt:
            return freely(node)
        for rule in self._under_density, self._in_model, lambda n: binary_split(n, self.arms), linear_split:
            if (new := rule(node)) != node:
                return new
        return node

    def _under_density(self, node: Mean) -> sp.Expr:
        given, used = set(node.given), variables_of(node.integrand) | variables_of(node.event)
        for p in self.densities:
            if given <= set(p.given) and not used <= set(p.given):
                if node.event != sp.true:
                    return _without_event(node, {})
                if (
                    given == set(p.given)
                    and held_values(node.integrand).keys() & set(p.of)
                    and isinstance(node.integrand, Indicator)
                ):
                    continue  # it is the fitted mass itself
                total = mean(node.integrand, (*p.given, *p.of)) * p
                for v in p.of:
                    if v not in self.data.numbers:
                        raise cannot(
                            p, f"{v} is {self.data.source(v)}, and must be one number a row to integrate over."
                        )
                    total = self._total(total, v)
                return mean(total, given, held_in(node))
        return node

    def _total(self, f: sp.Expr, v: Variable) -> sp.Expr:
        """The sum or integral of f over the range in which the data give v a density."""
        values = self.data.values(v)
        if isinstance(v, Discrete):
            return sp.Add(*(f.xreplace({v: value}) for value in map(exact, np.unique(values))))
        # In the coordinate u the bulk of the data has many nodes, however far the outliers lie.
        low, middle, high = np.percentile(values, [25, 50, 75])
        u, scale, margin = sp.Dummy(v.name, real=True), high - low or values.std(), 3 * values.std()
        if not scale:
            raise cannot(density_node([v]), f"{self.data.source(v)} is the same in every row.")
        ends = np.clip([values.min() - margin, values.max() + margin], float(v.space.inf), float(v.space.sup))
        body = f.xreplace({v: exact(middle) + exact(scale) * sp.sinh(u)}) * exact(scale) * sp.cosh(u)
        return sp.Integral(body, (u, *map(exact, np.arcsinh((ends - middle) / scale))))

    def _parents(self, v: Variable, held: Held) -> set[Variable]:
        block = self.blocks[v]
        return {*block.depends_on(held)[0], *block.variables[: block.variables.index(v)]}

    def _ancestors(self, variables: Iterable[Variable], held: Held, stop: set[Variable]) -> set[Variable]:
        found: set[Variable] = set()
        frontier = set(variables) - stop
        while frontier:
            found |= frontier
            frontier = set().union(*(self._parents(v, held) for v in frontier)) - found - stop
        return found

    def _in_model(self, node: Mean) -> sp.Expr:
        given, held = set(node.given), held_in(node)
        random = (variables_of(node.integrand) | variables_of(node.event)) - given
        hidden = self._ancestors(random, held, given)
        backward = bool(hidden & self._ancestors(given, held, set()))
        if backward:
            hidden = self._ancestors(random | given, held, set()) - given
            hidden |= {v for v in given if self._parents(v, held) & hidden}
        # A condition that is independent of something hidden leaves it the margin's law, and not that of its own rows.
        blind = in_order({v for v in given if hidden & set(self.blocks[v].history) - self._parents(v, held)})
        restricted = any(needs_restating(self.blocks[v]) for v in hidden)
        if not restricted and (not blind or backward or node.event != sp.true):
            return node
        if v := next((v for v in blind if is_finite(v) and v not in held and v in self.data.numbers), None):
            cells = ({v: exact(value)} for value in np.unique(self.data.values(v)).tolist())
            return sp.Add(*(at_values(cell) * node.xreplace(cell) for cell in cells))
        if node.event != sp.true or (backward and not variables_of(node)):
            return _without_event(node, {} if variables_of(node) else held)
        last = max((self.blocks[v] for v in hidden), key=self.model.blocks.index)
        if not backward and not hidden <= set(last.variables):
            return mean(self.algebra.expect(node.integrand, {*given, *last.history}, held), given, held)
        if backward or (new := self._over_block(node, last, held)) is None:
            self.loose.update([node] * restricted)
            return node
        return new

    def _over_block(self, node: Mean, block: Block, held: Held) -> sp.Expr | None:
        """An expectation over one restricted factor, all of whose parents are given."""
        f, parents = node.integrand.xreplace(held), set(block.depends_on(held)[0])
        if block.explicit:
            return None if (total := stated_mean(block, f, held)) is None else self.model.defined(total)
        others = in_order(variables_of(f) - parents - set(block.variables))
        if not others:
            return node
        towered = (
            node if isinstance(f, Mean) and set(others) <= {*node.given} else self.algebra.expect(f, node.given, held)
        )
        for new in binary_split(node, block.variables), towered:
            if new != node:
                return new
        if not all(isinstance(v, Discrete) for v in parents):
            return None
        copies: Mapping[sp.Symbol, Variable] = dict(zip(placeholders(f.free_symbols), others))
        return mean(f.xreplace({v: t for t, v in copies.items()}), parents, held).xreplace(copies)


def _without_event(node: Mean, released: Held) -> sp.Expr:
    """The node as a ratio of expectations that are conditional neither on its event nor on the values `released`."""
    inside = Indicator(node.event) * at_values(released)
    given = [v for v in node.given if v not in released]
    return mean(node.integrand * inside, given, held_in(node)) / mean(inside, given, held_in(node))
