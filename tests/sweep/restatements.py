"""Random problems with hidden variables, of the kinds that the rules restate, against the oracle.

Their coefficients and probabilities vanish in some cells, and their equations are near misses of those that a rule
reads. Each law is typical of its model, so what the oracle identifies there is what the model identifies.
"""

import itertools
import random
import re
from fractions import Fraction

import symeif as se

from . import oracle
from .finite_problems import listed, number, table
from .judging import Verdict, attempt, compared, numbers, run, unanswered

SHOWN = "Eq(Y, A*Y1 + (1 - A)*Y0)"


class Draw:
    """Binary variables but for W, each with a chance that is a table in its parents."""

    def __init__(self, rng):
        self.rng, self.pick = rng, rng.choice
        self.sizes, self.chances = {"W": rng.choice([2, 2, 3])}, {}

    def table(self, parents, values):
        cells = itertools.product(*(range(self.sizes[v]) for v in parents))
        return table(parents, {cell: Fraction(self.pick(values)) for cell in cells})

    def random(self, *parents):
        return self.table(parents, [Fraction(k, 97) for k in range(25, 73)])

    def coefficient(self):
        return self.pick(["1", "W", "(1 - W)", "Indicator(W > 0)", "(1 + W)", self.table(["W"], [0, 1, 1, 2])])

    def add(self, name, chance):
        self.sizes[name], self.chances[name] = 2, chance

    def assigned(self, name, *parents):
        """A switch that depends on its parents alone, and restrictions that say so, or give its chance too."""
        known = self.rng.random() < 0.7
        values = [Fraction(1, 3), Fraction(1, 2), Fraction(3, 5), *[0, 1] * known]
        earlier, chance = [v for v in self.sizes if v not in parents], self.table(parents, values)
        self.add(name, chance if known else self.random(*parents))
        ignorable = f"Independent({name}, {listed(earlier)}, given={listed(parents)})"
        spellings = (
            [f"stats.Bernoulli({name}, {chance})"],
            [ignorable, f"Eq(E({name}, given={listed(parents)}), {chance})"],
        )
        return self.pick(spellings) if known else [ignorable]

    def stratum(self):
        return self.pick([[], [], [f"Eq(W, {self.rng.randrange(2)})"], ["W > 0"]])

    def mean(self, *quantities, given=()):
        weight = self.pick(["1", "1", "1", self.coefficient()])
        return f"E({weight}*({self.pick(quantities)}), given={listed([*self.stratum(), *given])})"

    def treated(self):
        self.add("Y0", self.random("W"))
        self.add("Y1", self.random("W"))
        rules, arm = self.assigned("A", "W"), self.pick([[], [], ["Eq(A, 1)"], ["Eq(A, 0)"]])
        return rules, ["W", "A", SHOWN], self.mean("Y1 - Y0", "Y1", "Y0", given=arm)

    def missing(self):
        self.add("X", self.random("W"))
        self.add("Y1", self.random("W", "X"))
        rules = self.assigned("A", *self.pick(["W", "X", "WX"]))
        return rules, ["W", "X", "A", "Eq(Y, A*Y1)"], self.mean("Y1", "X*Y1")

    def trends(self):
        """E[c·Y0 − d·X | W, A] is the same in both arms, or differs by a known amount."""
        c = self.coefficient()
        d, gap = (
            self.pick([c, c, "1", self.coefficient()]),
            self.pick(["0", "0", f"{c}*Rational(1, 16)", "Rational(1, 20)"]),
        )
        self.add("A", self.random("W"))
        used = f"Indicator(({c})**2 > 0)"
        growth = f"({used}*{self.table(['W'], [Fraction(1, 23), Fraction(1, 29)])})"
        self.add("X", f"({self.random('W')} + A*{growth})")
        self.add("Y0", f"({self.random('W')} + A*({d}*{growth} + {gap})/({c} + 1 - {used}))")
        self.add("Y1", self.random("W", "A"))
        f = f"{c}*Y0 - {d}*X"
        spellings = [
            f"Eq(E({f}, given=[W, A]), E({f}, given=[W]) + ({gap})*(A - E(A, given=[W])))",
            f"Eq(E({f}, given=[W, Eq(A, 1)]), E({f}, given=[W, Eq(A, 0)]) + {gap})",
            f"Eq(E({f}, given=[W, A]) - ({gap})*A, E({f} - ({gap})*A, given=[W]))",
        ]
        arm = self.pick([["Eq(A, 1)"]] * 4 + [[]])
        return [self.pick(spellings)], ["W", "A", "X", SHOWN], self.mean("Y1 - Y0", "Y0", given=arm)

    def tested(self):
        """A test for D that is useless, one-sided or perfect in some cells."""
        self.add("D", self.random("W"))
        false = self.table(["W"], [0, Fraction(1, 5), Fraction(1, 4)])
        gain = self.pick([f"({self.coefficient()})**2*Rational(1, 12)", f"(1 - {false})"])
        self.add("S", f"({false} + D*{gain})")
        return [f"stats.Bernoulli(S, {self.chances['S']})"], ["W", "S"], self.mean("D", "S", "D*S")

    def instrument(self):
        self.add("A0", self.pick([self.random("W"), self.random("W"), "0"]))
        self.add("A1", f"(A0 + (1 - A0)*{self.random('W')})")
        self.add("Y1", self.random("W", "A0", "A1"))
        rules = ["Eq(Pr(A0 > A1), 0)", *["Eq(E(A0), 0)"] * (self.chances["A0"] == "0"), *self.assigned("V", "W")]
        psi = self.pick([self.mean("Y1", given=["A1 > A0"]), self.mean("A1 - A0", "A1*Y1", "A0*Y1", "Y1")])
        return rules, ["W", "V", "Eq(A, V*A1 + (1 - V)*A0)", "Eq(Y, A*Y1)"], psi

    def script(self):
        rules, observed, psi = self.pick(
            [self.treated, self.missing, self.trends, self.trends, self.tested, self.instrument]
        )()
        weights = [self.rng.randint(2, 7) for _ in range(self.sizes["W"])]
        first = table(["W"], {(k,): Fraction(weight, sum(weights)) for k, weight in enumerate(weights)})
        factors = [f"(W, {first})", *(f"({v}, {v}*{p} + (1 - {v})*(1 - {p}))" for v, p in self.chances.items())]
        names = [re.match(r"(?:Eq\()?(\w+)", entry)[1] for entry in observed]
        lines = [f'{v} = Discrete("{v}", range({self.sizes.get(v, 2)}))' for v in dict.fromkeys([*self.sizes, *names])]
        lines += [f"law = Law({', '.join(factors)})", f"psi = {psi}"]
        lines += [f"model = Model({', '.join(self.sizes)}, restrictions={listed(rules)}, observed={listed(observed)})"]
        return "\n".join(lines), names


def problem(seed):
    """A script that defines `psi`, `model`, `law` and `at`; the oracle's answer; and the observation in its order."""
    rng = random.Random(seed)
    while True:
        script, names = Draw(rng).script()
        try:
            answer = oracle.solve(script)
        except oracle.Unusable:
            continue
        observation = rng.choice(answer.observations)
        return (
            f"{script}\nat = {{{', '.join(f'{v}: {number(x)}' for v, x in zip(names, observation))}}}",
            answer,
            observation,
        )


def with_continuous_outcomes(script):
    """The same means, of normal outcomes. A formula in means then has the same values."""
    script = re.sub(r'Discrete\("(Y[01]?)", range\(2\)\)', r'Continuous("\1")', script)
    return re.sub(r"\((Y[01]), \1\*(.*?) \+ \(1 - \1\)\*\(1 - \2\)\)", r"stats.Normal(\1, \2, 1)", script)


def _claimed(route, script, expected, seconds):
    """`derive` must refuse what is not identified. Of the rest, a formula that it prints must have the right values."""
    names = run(script)
    found = attempt(lambda: se.derive(names["psi"], names["model"]), seconds)
    if isinstance(found, BaseException):
        right = expected is None and isinstance(found, se.NotIdentified)
        return Verdict(route, "right") if right else unanswered(route, found)
    if not found.closed_form and (expected is None or not names["model"].is_finite):
        return Verdict(route, "refused", "there is no formula")
    if expected is None:
        return Verdict(route, "wrong", f"{found.formula}, but the parameter is not identified")
    questions = [
        lambda: found.evaluate(names["law"], names["at"], digits=9),
        lambda: found.bound(names["law"], digits=9),
    ]
    return compared(
        route, attempt(lambda: [float(ask()) for ask in questions[: len(expected)]], seconds), expected, 1e-7
    )


def judge(seed, seconds=None):
    script, answer, observation = problem(seed)
    expected = answer.eif and [float(answer.eif[observation]), answer.bound]
    verdicts = [_claimed("derive", script, expected, seconds)]
    if (twin := with_continuous_outcomes(script)) != script:
        verdicts.append(_claimed("derive, with continuous outcomes", twin, expected and expected[:1], seconds))
    if expected:
        found = numbers(script, "[numeric_eif(psi, model, law, at, digits=9).value]", seconds)
        verdicts.append(compared("numeric", found, expected, 1e-7))
    return script, verdicts
