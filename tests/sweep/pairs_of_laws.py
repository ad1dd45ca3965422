"""Random problems with two laws in the model, which differ in every factor and every arm, and often in support."""

import itertools
import random
from dataclasses import dataclass
from fractions import Fraction

from . import oracle
from .finite_problems import UNKNOWNS, Draw, listed, number, table

HEAD = """W, (X, Y), (T, Z) = Continuous("W", 0, 1), map(Continuous, "XY"), (Continuous(x, 0) for x in "TZ")
(A, B, D, V), J, K = map(Binary, "ABDV"), Discrete("J", range(3)), Discrete("K", [1, 2, 3])
(b, s, t, u), g = symbols("b s t u"), Function("g")"""


@dataclass(frozen=True)
class Pair:
    """`law` has a slot for each of the `pieces`, which are pairs of a true and a fitted text."""

    head: str
    problem: str
    law: str
    pieces: list
    for_oracle: bool = False

    def law_with(self, wrong):
        """The law with the fitted text in the slots `wrong`, and the true one in the rest."""
        return self.law.format(*(texts[k in wrong] for k, texts in enumerate(self.pieces)))

    def script(self, wrong=()):
        return f"{self.head}\nlaw = {self.law_with(wrong)}\npsi, model = {self.problem}"


class Slots:
    def __init__(self, rng):
        self.rng, self.pick, self.pieces = rng, rng.choice, []

    def slot(self, true, fitted):
        self.pieces.append((true, fitted))
        return f"({{{len(self.pieces) - 1}}})"

    def tenths(self, low, high):
        return self.slot(*(number(Fraction(k, 10)) for k in self.rng.sample(range(low, high + 1), 2)))

    def by_arm(self, v, low, high):
        return f"({v}*{self.tenths(low, high)} + (1 - {v})*{self.tenths(low, high)})"

    def pair(self, psi, model, *factors):
        return Pair(HEAD, f"{psi}, Model({model})", f"Law({', '.join(factors)})", self.pieces)


def finite(slots, kind):
    """A parameter of `finite_problems`, with a table for each factor and arm. In a free model some cells are empty."""
    rng, draw = slots.rng, Draw(slots.rng)
    sizes, (before, last) = draw.sizes, draw.names[-2:]
    parents = {v: list(draw.names[:k]) for k, v in enumerate(draw.names)}
    options, psi = "", draw.parameter([])
    v, *given = rng.sample(draw.names, slots.pick([1, 2, len(draw.names)]))
    empty = [v if kind == "free" and draw.chance(p) else None for p in (0.7, 0.25)]
    if kind == "free" and draw.chance(0.4):  # a weight that is infinite where a cell is empty
        power = slots.pick(["Rational(-1, 2)", "Rational(1, 2)", "(-1)"])
        psi = f"E({slots.pick(['1', draw.statistic()])}*density({v}, given={listed(given)})**{power})"
    if kind in ("independent", "missing"):
        parents[last].remove(other := before if kind == "missing" else slots.pick(parents[last]))
        options = f", restrictions=[Independent({last}, {other}, given={listed(parents[last])})]"
    if kind == "missing":
        options += f", observed=[{', '.join(draw.names[:-1])}, Eq(M, {last}*Indicator({before} > 0))]"
        draw.names = draw.names.replace(before, "")
        psi = draw.parameter([]) if len(draw.names) > 1 else f"Var({last})"

    def rows(v, cells, has_hole):
        entries = {}
        for cell in cells:
            weights = [rng.randint(1, 9) for _ in range(sizes[v])]
            if has_hole and not entries:
                weights[rng.randrange(sizes[v])] = 0
            entries.update({(*cell, k): Fraction(weight, sum(weights)) for k, weight in enumerate(weights)})
        return table(
            [*parents[v], v],
            dict.fromkeys(itertools.product(*(range(sizes[x]) for x in [*parents[v], v])), 0) | entries,
        )

    factors = []
    for v in sizes:
        cells = list(itertools.product(*(range(sizes[x]) for x in parents[v])))
        if kind == "known" and v == before:
            factors.append(f"({v}, {(known := rows(v, cells, False))})")
            options = f", restrictions=[Eq(density({v}, given={listed(parents[v])}), {known})]"
            continue
        arms = [list(arm) for _, arm in itertools.groupby(sorted(cells, key=lambda c: c[-1:]), lambda c: c[-1:])]
        rng.shuffle(arms)
        texts = [slots.slot(*(rows(v, arm, v == x and arm is arms[0]) for x in empty)) for arm in arms]
        factors.append(f"({v}, {' + '.join(texts)})")
    lines = [f'{v} = Discrete("{v}", range({size}))' for v, size in {**sizes, "M": sizes[last]}.items()]
    problem = f"{psi}, Model({', '.join(sizes)}{options})"
    return Pair("\n".join([*lines, UNKNOWNS]), problem, f"Law({', '.join(factors)})", slots.pieces, for_oracle=True)


def hazards(slots):
    """Curves built of the hazards of several causes, arms and conditioning sets, in continuous or discrete time."""
    pick, discrete, covariate = slots.pick, slots.rng.random() < 0.25, slots.rng.random() < 0.3
    time, sets = "K" if discrete else "Z", ["Eq(A, 1)"] * 3 + ["Eq(A, 0)"] * 3 + [""]
    sets += ["V, Eq(A, 1)", "V, Eq(A, 0)", "V, A", "V"] * 2 * covariate

    def rate(cause):
        return f"hazard({time}, {cause}, given=[{pick(sets)}]).subs({time}, {{0}})"

    first, second = rate("Eq(J, 1)"), rate(pick(["Eq(J, 2)", "Eq(J, 2)", "Eq(J, 1)", "J > 0"]))
    total = pick([f"{first} + {second}"] * 3 + [f"{first} + {second}/2", f"(1 + {{0}})*{first}"])

    def curve(rate, end, start=0):
        if discrete:
            return "*".join(f"(1 - ({rate.format(k)})/2)" for k in (1, 2))
        return f"exp(-Integral({rate.format('u')}, (u, {start}, {end})))"

    forms = [curve(total, 1), f"{curve(first, 1)} {pick('-/*')} ({curve(second, pick([1, 2]))})"]
    if discrete:
        forms += [f"{first.format(1)} + (1 - ({total.format(1)})/2)*{first.format(2)}"]
        forms += [f"exp(-Sum({total.format('u')}, (u, 1, 2)))"]
    else:
        forms += [f"Integral({first.format('s')}*{curve(total, 's')}, (s, 0, 1))"] * 2
        forms += [curve(total, 2, 1), f"Integral({curve(total, 's')}, (s, {pick([0, 0, 1])}, 2))"]
        forms += [f"Integral({curve(pick([f's*{first}', f'(s - {{0}})*{first}']), pick(['s', 's', 1]))}, (s, 0, 1))"]
    psi = pick(forms)
    rates = [slots.by_arm("A", 1, 3) if discrete else slots.by_arm("A", 3, 12) for _ in range(3)]
    rates = [f"{x}*(1 - V*{slots.tenths(1, 5)})" if covariate else x for x in rates]
    leaving = f"({' + '.join(rates)})"
    factors = [f"stats.Bernoulli(V, {slots.tenths(2, 8)})"] * covariate
    factors += [f"stats.Bernoulli(A, {slots.by_arm('V', 2, 8) if covariate else slots.tenths(2, 8)})"]
    masses = f"Piecewise(({leaving}, Eq(K, 1)), ((1 - {leaving})*{leaving}, Eq(K, 2)), ((1 - {leaving})**2, True))"
    factors += [f"(K, {masses})" if discrete else f"stats.Exponential(Z, {leaving})"]
    factors += [f"(J, Piecewise(({rates[0]}, Eq(J, 0)), ({rates[1]}, Eq(J, 1)), ({rates[2]}, True))/{leaving})"]
    return slots.pair(f"E({psi})" if "[V" in psi else psi, f"{'V, ' * covariate}A, {time}, J", *factors)


def densities(slots):
    """Functionals of densities, their ratios and their quantiles, with a fit that is wider, narrower or shifted."""
    pick = slots.pick
    p, given, one, zero = "density(T)", *(f"density(T, given=[{x}])" for x in ("A", "Eq(A, 1)", "Eq(A, 0)"))
    forms = [f"-E(log({p}))", f"E({p})", f"E({p}**2)", f"E(1/sqrt({p}))", f"E(T*sqrt({p}))", f"Var(log({p}))"]
    forms += [f"E(log({given}))", f"E(log({given}/{p}))", f"E(log({one}/{zero}), given=[Eq(A, 1)])", f"E({given})"]
    forms += [f"E(sqrt({one}/{zero}), given=[Eq(A, 0)])", f"E({one}, given=[Eq(A, 0)])", f"exp(-E(log({p})))"]
    forms += ["Quantile(T, 0.5)", "Quantile(T, 0.25, given=[Eq(A, 1)])", "E(T, given=[T > Quantile(T, 0.5)])"]
    forms += ["E(Pr(T <= t, given=[Eq(A, 0)]).subs(t, T), given=[Eq(A, 1)])", "E(log(density(A, given=[T])))"]
    forms += ["E(E(A, given=[T])**2)", "E(Var(A, given=[T]))", "E(Abs(T - E(T)))"]
    forms += ["Indicator(E(T) > 2.2)", "E(T)*Indicator(E(A) > 0.45)", f"E(T*{p}.diff(T))"]
    true, fitted = pick([((1, 3), (1, 3)), ((1, 3), (0, 4)), ((1, 3), (1, 5)), ((1, 4), (1, 3)), ((1, 3), (2, 4))])
    low, high = (slots.slot(x, y) if x != y else x for x, y in zip(true, fitted))
    ramp = f"(1 + {slots.by_arm('A', -8, 8)}*(2*T - {low} - {high})/({high} - {low}))/({high} - {low})"
    time = f"(T, Piecewise(({ramp}, (T > {low}) & (T < {high})), (0, True)))"
    return slots.pair(pick(forms), "A, T", f"stats.Bernoulli(A, {slots.tenths(2, 8)})", time)


def regressions(slots):
    """Shifts, slopes and effects with a continuous covariate, in free, restricted and hidden-variable models."""
    pick, m, pi = slots.pick, "E(Y, given=[X])", "E(A, given=[W])"
    if slots.rng.random() < 0.3:
        forms = [
            f"E({m}.subs(X, X + 1))",
            f"E({m}.subs(X, X/2))",
            f"E({m}.diff(X))",
            f"Var({m})",
            f"E(Y*{m}.subs(X, -X))",
        ]
        first = f"stats.Normal(X, {slots.tenths(-5, 5)}, {slots.slot(1, number('6/5'))})"
        second = f"stats.Normal(Y, {slots.tenths(-9, 9)}*X + {slots.tenths(-9, 9)}*X**2, {slots.tenths(8, 14)})"
        return slots.pair(pick(forms), "X, Y", first, second)
    one, zero = (f"E(B, given=[W, Eq(A, {arm})])" for arm in (1, 0))
    forms = [f"E({one} - {zero})", f"E({one} - {zero}, given=[Eq(A, 1)])", f"E({one})/E({zero})", f"Var({one})"]
    forms += [f"E((2*{pi}*{one} + (1 - {pi})*{zero})/(1 + {pi}))", f"E(A*log({pi}))", f"E(log({one}))"]
    psi, options = pick(forms), ""
    chance = f"{slots.tenths(2, 5)} + W*{slots.tenths(0, 4)}"
    kind = pick(["free", "free", "trial", "partially linear", "missing"])
    level = f"{slots.tenths(1, 3)} + W*{slots.tenths(0, 3)}"
    if kind == "trial":
        chance, options = "(1 + W)/3", ", restrictions=[stats.Bernoulli(A, (1 + W)/3)]"
    if kind == "partially linear":
        psi, options = "b", ", restrictions=[Eq(E(B, given=[W, A]), b*A + g(W))], unknowns=[b, g]"
        level += f" + A*{slots.tenths(0, 3)}"
    elif kind == "missing":
        psi = pick(["E(B)", "Cov(W, B)", "E(log(E(B, given=[W])))", "E(log(density(B, given=[W])))"])
        options = ", restrictions=[Independent(A, B, given=[W])], observed=[W, A, Eq(D, A*B)]"
    else:
        level = f"A*({level}) + (1 - A)*({slots.tenths(1, 5)} + W*{slots.tenths(0, 4)})"
    true, fitted = pick([(1, 1), (1, number("1/2")), (number("1/2"), 1)])
    first = (
        f"stats.Uniform(W, 0, {slots.slot(true, fitted)})"
        if true != fitted
        else f"stats.Beta(W, {slots.slot(1, 2)}, 1)"
    )
    return slots.pair(psi, f"W, A, B{options}", first, f"stats.Bernoulli(A, {chance})", f"stats.Bernoulli(B, {level})")


def pair(seed):
    rng = random.Random(f"remainder {seed}")
    if (family := [hazards, None, densities, None, regressions, hazards, None][seed % 7]) is not None:
        return family(Slots(rng))
    kind = rng.choice(["free"] * 4 + ["independent", "known", "missing"])
    while True:
        try:
            found = finite(Slots(rng), kind)
            oracle.Language().run(found.script()).psi({})
        except oracle.Unusable:
            continue
        return found
