"""Rewrites a functional of the full data as one of the observed law.

Three rules do it. Where a context reveals a variable, it has its observed name (consistency). A mean given enough
variables is the same at any value of a switch (independence). And a mean is the mean of a conditional mean.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import sympy as sp

from ...calculus.expectations import at_values
from ...language.hazards import Hazard
from ...language.levels import level_sets
from ...language.nodes import Density, Indicator, Mean, Operator, Solution, density_node, mean, rewrite
from ...language.variables import Continuous, Variable, in_order, is_finite, variables_of
from ..reading.equal_means import gathered
from ..reading.graphoid import Variables
from ..reading.kernels import Kernels
from ..reading.moves import Move, mean_in
from ..reading.patterns import Context, NoRule, conditions
from .integrands import check_no_steps, multiplied_out
from .survival import mean_of, rate


class Identifier:
    """Call it on an expression. It raises `NoRule`, or gives one that is equal throughout the model, given positivity.

    `moves` lists the independences used. `weighted` says that some mean had to be written with inverse probabilities.
    `pivots` are the known functions that were divided by.
    """

    def __init__(self, kernels: Kernels, equal_means: Sequence[Move] = ()) -> None:
        self.equal_means = equal_means
        self.kernels, self.prover, self.patterns = kernels, kernels.prover, kernels.patterns
        self.definitions = self.patterns.observation.definitions
        self.moves: list[Move] = []
        self.weighted = False
        self.pivots: list[sp.Expr] = []

    def __call__(self, expr: sp.Basic) -> sp.Basic:
        check_no_steps(expr)
        return rewrite(expr, self._rule)

    def _hidden(self, variables: Iterable[Variable]) -> Variables:
        return frozenset(v for v in variables if v not in self.definitions)

    def _rule(self, node: sp.Basic) -> sp.Basic:
        if not isinstance(node, Operator) or isinstance(node, Solution) or not self._hidden(node.core.variables):
            return node
        held = {v: x for v, x in node.moved.items() if v in node.given and v in self.patterns.switches and x.is_number}
        context = frozenset(held.items())
        if not self.patterns.within(context):
            raise NoRule
        # Arguments go in last, through symbols that no mean can capture.
        levels = {v: sp.Dummy(v.name, real=True) for v in node.core.slots if isinstance(v, Variable) and v not in held}
        levels = {v: t for v, t in levels.items() if v not in self.definitions or v not in node.given}
        given = frozenset(node.given).difference(held)
        if isinstance(node, Mean):
            found = self._conditional_mean(node, given, context, levels)
        elif isinstance(node, Density):
            found = self._density(node, given, context, levels)
        elif isinstance(node, Hazard):
            found = self._hazard(node, given, context, levels)
        else:
            raise NoRule
        for slot in getattr(node, "wrt", ()):
            found = found.diff(levels.get(slot, slot))
        return found.xreplace({levels.get(slot, slot): x for slot, x in node.arguments.items() if slot not in held})

    def _conditional_mean(
        self, node: Mean, given: Variables, context: Context, levels: dict[Variable, sp.Symbol]
    ) -> sp.Expr:
        hidden = self._hidden(given)
        fixed = {v: x for v, x in node.moved.items() if v in hidden and is_finite(v) and x.is_number}
        if hidden - fixed.keys() or level_sets(node):
            used = variables_of(sp.Tuple(node.integrand, node.event)) | given
            weight, context = self._weight(used, given - hidden, context)
            return self._reweighted(node.integrand, weight, given, context, levels, node.event)
        inside, given = Indicator(node.event) * at_values(fixed), given - hidden
        top = self.mean(node.integrand.xreplace(fixed) * inside, given, context)
        return top / self.mean(inside, given, context)

    def _density(self, node: Density, given: Variables, context: Context, levels: dict[Variable, Any]) -> sp.Expr:
        smooth = [v for v in node.of if isinstance(v, Continuous)]
        if not self._hidden(given) and len(smooth) <= 1 and self._hidden(smooth) == {*smooth}:
            f = sp.Mul(*(sp.DiracDelta(v - levels[v]) for v in smooth))
            return self.mean(f * at_values({v: levels[v] for v in node.of if v not in smooth}), given, context)
        weight, context = self._weight(given | {*node.of}, given - self._hidden(given), context)
        local, held = self.patterns.local(context), dict(context)
        names = {v: local.get(v, v) for v in (*node.of, *given)}
        if not all(isinstance(name, Variable) for name in names.values()):
            raise NoRule
        at = {**held, **{name: levels[v] for v, name in names.items() if v in levels}}
        seen = density_node([names[v] for v in node.of], [*(names[v] for v in given), *held]).xreplace(at)
        if variables_of(weight) <= {names[v] for v in given}:
            return seen
        self.weighted = True
        inner, outer = (mean(weight, [*(names[v] for v in part), *held], at) for part in (names, given))
        return seen * inner / outer

    def _hazard(self, node: Hazard, given: Variables, context: Context, levels: dict[Variable, sp.Symbol]) -> sp.Expr:
        time = node.time
        if node.event == sp.true and node.within == sp.true and not self._hidden(given):
            with suppress(NoRule), self._attempt():
                weight, reached = self._weight(frozenset([time]), given, context, clocks=True)
                name = self.patterns.local(reached)[time]
                clock, where = self.patterns.clocks.get(name), [*in_order(given), *conditions(reached)]
                if variables_of(weight) <= given and clock is None:
                    return Hazard.close(
                        (name, sp.true, (*given, *dict(reached)), sp.true), {**dict(reached), name: levels[time]}
                    )
                if variables_of(weight) <= given and clock and clock.racing and self._uncensored(name, given, reached):
                    return rate(clock, levels[time], where)
        closed = node.close(node.core.parts, {**dict(context), **levels})
        return self(closed.definition)

    def _reweighted(
        self,
        f: sp.Expr,
        weight: sp.Expr,
        given: Variables,
        context: Context,
        levels: dict[Variable, sp.Symbol],
        event: sp.Basic,
    ) -> sp.Expr:
        """E[f | given, event] as E[w·f | given, event, context] / E[w | given, event, context]."""
        local = self.patterns.local(context)
        names = {v: local.get(v, v) for v in given}
        if not all(isinstance(name, Variable) for name in names.values()):
            raise NoRule
        at = {**dict(context), **{name: levels[v] for v, name in names.items() if v in levels}}
        slots, f, event = {*names.values(), *dict(context)}, f.xreplace(local), event.xreplace(local)
        if variables_of(weight) <= slots:
            return mean(f, slots, at, event)
        self.weighted = True
        return mean(weight * f, slots, at, event) / mean(weight, slots, at, event)

    def _weight(
        self, used: Variables, given: Variables, context: Context, clocks: bool = False
    ) -> tuple[sp.Expr, Context]:
        """A weight and a context such that reweighting there gives the variables `used` their law, given `given`."""
        names = self.patterns.named(used, context)
        if not (hidden := self._hidden(names) - (self.patterns.clocks.keys() if clocks else set())):
            return sp.S.One, context
        for move in self._moves(hidden, given | (names - self._hidden(names)), context):
            if move.context == context and move.others.isdisjoint(given | names):
                with suppress(NoRule), self._attempt(move):
                    rest, reached = self._weight(used, move.given, move.reached, clocks)
                    return rest / move.chance, reached
        raise NoRule

    @contextmanager
    def _attempt(self, *moves: Move) -> Iterator[None]:
        """Record moves, and forget them if what follows fails."""
        count = len(self.moves)
        self.moves += moves
        try:
            yield
        except NoRule:
            del self.moves[count:]
            raise

    def mean(self, f: sp.Expr, given: Variables, context: Context) -> sp.Expr:
        """E[f | given, context], where `given` are observed."""
        f = f.xreplace({value: name for name, value in self.definitions.items() if value.args})
        f, given = f.xreplace(self.patterns.local(context)), self.patterns.named(given, context)
        known = sp.Mul(*(x for x in sp.Mul.make_args(f) if variables_of(x) <= given))
        if known != 1 and known != f:
            return known * self.mean(
                sp.Mul(*(x for x in sp.Mul.make_args(f) if not variables_of(x) <= given)), given, context
            )
        hidden = self._hidden(variables_of(f))
        if not hidden:
            return self._observed(f, given, context)
        for way in (
            self._by_terms,
            self._by_moves,
            self._by_equal_means,
            self._by_covariates,
            self._expanded,
            self._by_cases,
            self._one_at_a_time,
        ):
            with suppress(NoRule), self._attempt():
                return way(f, hidden, given, context)
        raise NoRule

    def _observed(self, f: sp.Expr, given: Variables, context: Context) -> sp.Expr:
        if not (deltas := f.atoms(sp.DiracDelta)):
            known = sp.Add(*(term for term in sp.Add.make_args(f) if variables_of(term) <= given))
            return known + mean_in(f - known, given, context)
        (delta,) = deltas
        (v,) = variables_of(delta) or [None]
        if v is None or v in given:
            raise NoRule
        (level,) = sp.solve(delta.args[0], v)
        there = density_node([v], {*given, *dict(context)}).xreplace(dict(context))
        return (there * mean_in(f.xreplace({delta: sp.S.One}), given | {v}, context)).xreplace({v: level})

    def _by_terms(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        groups: dict[Variables, list[sp.Expr]] = {}
        for term in sp.Add.make_args(f):
            groups.setdefault(self._hidden(variables_of(term)), []).append(term)
        if len(groups) == 1:
            raise NoRule
        return gathered(sp.Add(*(self.mean(sp.Add(*terms), given, context) for terms in groups.values())))

    def _expanded(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        return self._by_terms(multiplied_out(f), hidden, given, context)

    def _by_covariates(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        """Keep a factor in observed variables outside, while the rest is identified given them."""
        weight, rest = f.as_independent(*hidden, as_Add=False)
        if (wider := given | variables_of(weight)) == given or weight.has(sp.DiracDelta, *self.patterns.switches):
            raise NoRule
        inner = self.mean(rest, wider, context)
        for scale, node in (term.as_coeff_Mul() for term in sp.Add.make_args(inner)):
            if isinstance(node, Mean) and node == mean_in(node.integrand, wider, context):  # the tower rule
                inner += scale * (node.integrand - node)
        return mean_in(weight * inner, given, context)

    def _by_equal_means(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        """The mean of a hidden quantity is that in the arm where it is seen, if an equation says so."""
        for move in (move for move in self.equal_means if move.hidden == hidden):
            seen, unseen = multiplied_out(move.quantity).as_independent(*hidden, as_Add=True)
            weight = sp.cancel(f / unseen)
            if variables_of(weight).union(given, dict(context)) <= move.given | move.others and context != move.reached:
                with self._attempt(move):
                    inner = self.mean(move.quantity, move.given, move.reached)
                    self.pivots.append(sp.denom(weight))
                    return self.mean(weight * (inner - seen), given, context)
        raise NoRule

    def _by_moves(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        visible = given | (variables_of(f) - hidden)
        if hidden <= self.patterns.clocks.keys():
            return self._censored(f, hidden, given, context)
        for move in self._moves(hidden, visible, context):
            with suppress(NoRule), self._attempt(move):
                inner = self.mean(f, move.given, move.reached)
                return inner if move.given <= given else mean_in(inner, given, context)
        raise NoRule

    def _by_cases(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        free = [s for s in self.kernels.order if s in self.patterns.switches and s not in self.patterns.local(context)]
        if not free or not any(self._targets(frozenset([v]), context) for v in hidden):
            raise NoRule
        switch = min(free, key=lambda s: s not in given | variables_of(f))
        total = sp.S.Zero
        for value in self.patterns.values(switch, context):
            inner = self.mean(f, given - {switch}, context | {(switch, value)})
            total += mean_in(at_values({switch: value}), given, context) * inner
        return total

    def _one_at_a_time(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        """Average over some hidden variables with the others held still, where the model makes them independent."""
        for fact in self.prover.known(context):
            first, others = hidden & fact.left, hidden - fact.left
            wider = given | fact.given | (variables_of(f) - hidden)
            if first and others and not self._hidden(wider) and self.prover.holds(first, others, wider, context):
                still = {v: sp.Dummy(v.name, real=True) for v in in_order(others)}
                with suppress(NoRule), self._attempt(Move(first, others, wider, context)):
                    inner = self.mean(f.xreplace(still), wider, context).xreplace({t: v for v, t in still.items()})
                    return mean_in(self.mean(inner, wider, context), given, context)
        raise NoRule

    def _targets(self, hidden: Variables, context: Context) -> list[Context]:
        """The patterns that reveal all these variables, which may have the names of clocks in the context."""
        sources = self.patterns.within(context)[0].sources
        return [pattern.context for pattern in self.patterns.revealing(sources.get(v, v) for v in hidden)]

    def _moves(self, hidden: Variables, visible: Variables, context: Context) -> Iterator[Move]:
        """The proved ways to set a switch to a value at which more of `hidden` can be seen."""
        targets = self._targets(hidden, context)
        for switch in (s for s in self.kernels.order if s in self.patterns.switches and s not in visible):
            rest = frozenset(pair for pair in context if pair[0] != switch)
            near = [target for target in targets if rest <= target] or targets
            wanted, now = {dict(target)[switch] for target in near}, self.patterns.values(switch, context)
            if wanted.issuperset(now) or (rest != context and hidden & self.patterns.clocks.keys()):
                continue
            for value in (x for x in self.patterns.values(switch, rest) if x in wanted):
                for given in self._adjustments(switch, visible, rest, rest | {(switch, value)}):
                    possible = self.patterns.overlap(given, context, rest | {(switch, value)})
                    if possible and self.prover.holds(hidden, [switch], given, rest):
                        yield Move(hidden, frozenset([switch]), given, rest, value)

    def _adjustments(self, switch: Variable, visible: Variables, context: Context, reached: Context) -> list[Variables]:
        """Sets to condition on: the earlier variables that later kernels use, and then those that statements give."""
        order, within = self.kernels.order, self.patterns.within(reached)
        earlier = self.kernels.earlier(switch)
        later = [name for name in order[order.index(switch) :] if name not in self.patterns.switches]
        kernels = {self.kernels.at(name, pattern) for name in later for pattern in within}
        used = frozenset().union(
            *(kernel.parents.union(dict(kernel.context)) for kernel in kernels if not kernel.derived)
        )
        stated = sorted((fact.given for fact in self.prover.known(context) if switch in fact.left), key=len)
        options = (self.patterns.named(visible | part, context) for part in (used & {*earlier}, *stated, {*earlier}))
        return [option for option in dict.fromkeys(options) if not self._hidden(option) and switch not in option]

    def _uncensored(self, name: Variable, given: Variables, context: Context) -> bool:
        clock, rivals = self.patterns.clocks[name], self.kernels.rivals(name)
        if given & {clock.time, *clock.shown} or not self.prover.holds([name], rivals, given, context):
            return False
        self.moves.append(Move(frozenset([name]), frozenset(rivals), given, context))
        return True

    def _censored(self, f: sp.Expr, hidden: Variables, given: Variables, context: Context) -> sp.Expr:
        """The mean of a function of one clock, given variables that make it independent of what censors it."""
        if len(hidden) > 1:
            raise NoRule
        (name,), visible = hidden, given | (variables_of(f) - hidden)
        kernels = {self.kernels.at(name, pattern) for pattern in self.patterns.within(context)}
        used = frozenset().union(*(kernel.parents.union(dict(kernel.context)) for kernel in kernels))
        for part in itertools.chain([used], (fact.given for fact in self.prover.known(context) if name in fact.left)):
            wider = self.patterns.named(visible | part, context)
            if not self._hidden(wider) and self._uncensored(name, wider, context):
                where: Sequence[sp.Basic] = [*in_order(wider), *conditions(context)]
                inner = mean_of(f, self.patterns.clocks[name], where)
                return inner if wider <= given else mean_in(inner, given, context)
        raise NoRule
