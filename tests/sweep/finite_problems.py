"""Random finite problems, as scripts that both symeif and the oracle can run.

A restriction is made true by adding to its right side the known function that it misses by at the law.
"""

import itertools
import random
from fractions import Fraction

import symeif as se

from . import oracle
from .judging import Verdict, compared, numbers, unanswered

UNKNOWNS = 'a, b, t, g, h = Symbol("a"), Symbol("b"), Symbol("t"), Function("g"), Function("h")'


def number(value):
    value = Fraction(value)
    return f"Rational({value.numerator}, {value.denominator})"


def table(names, entries):
    """A function of some variables, from its values."""
    if len(set(entries.values())) == 1:
        return number(next(iter(entries.values())))
    marks = {cell: "".join(f"*Indicator(Eq({v}, {x}))" for v, x in zip(names, cell)) for cell in entries}
    return "(" + " + ".join(number(value) + marks[cell] for cell, value in entries.items() if value) + ")"


def listed(items):
    return f"[{', '.join(items)}]"


class Draw:
    """One attempt at a problem. It raises `oracle.Unusable` if something in it is undefined."""

    def __init__(self, rng):
        self.rng, self.pick, self.sizes = rng, rng.choice, {}
        self.names = self.pick(["WAY", "WAY", "WAY", "XY", "WXAY"])
        factors = [self.factor(name) for name in self.names]
        self.lines = [f'{v} = Discrete("{v}", range({size}))' for v, size in self.sizes.items()]
        self.lines += [UNKNOWNS, f"law = Law({', '.join(factors)})"]
        self.language = oracle.Language()
        self.language.run("\n".join(self.lines))

    def value(self, text):
        return eval(text, self.language.names)

    def chance(self, p):
        return self.rng.random() < p

    def some(self, names, least=0, most=2):
        return sorted(self.rng.sample(list(names), self.rng.randint(min(least, len(names)), min(most, len(names)))))

    def factor(self, name):
        """A variable given some earlier ones: a table, perhaps with a zero, or a binary parent plus noise."""
        parents = [v for v in self.sizes if self.chance(0.7)]
        size = self.sizes[name] = 2 if name == "A" or (len(self.names) == 4 and name != "Y") else self.pick([2, 3, 3])
        shifted = size == 3 and parents and self.sizes[parents[0]] == 2 and self.chance(0.2)
        parents, entries, holes = parents[:1] if shifted else parents, {}, self.chance(0.12)
        noise = [self.rng.randint(1, 4), self.rng.randint(1, 4)]
        for cell in itertools.product(*(range(self.sizes[v]) for v in parents)):
            weights = [self.rng.randint(1, 6) for _ in range(size)]
            if shifted:
                weights = [0] * cell[0] + noise + [0] * (1 - cell[0])
            elif holes and parents:
                weights[self.rng.randrange(size)], holes = 0, False
            entries.update({(*cell, k): Fraction(weight, sum(weights)) for k, weight in enumerate(weights)})
        return f"({name}, {table([*parents, name], entries)})"

    def statistic(self, *needed):
        """A function of the observation that involves the variable in `needed`, if there is one."""
        v = needed[0] if needed else self.pick(self.names)
        w = self.pick([other for other in self.names if other != v])
        forms = [
            v,
            v,
            v,
            f"{v}**2",
            f"{v}*{w}",
            f"({v} - 2*{w})",
            f"Indicator({v} > 0)",
            f"Indicator({v} <= {w})",
            f"{v}/(1 + {w})",
        ]
        return self.pick(forms)

    def conditions(self, names):
        """A `given` list in some variables: themselves, one of them held at a value, or an expression in two."""
        names = list(names)
        if names and self.chance(0.2):
            names[-1] = self.pick([f"Eq({names[-1]}, 1)", f"Eq({names[-1]}, 0)", f"{names[-1]} > 0"])
        elif len(names) == 2 and self.chance(0.15):
            names = [self.pick(["{} + {}", "{}*{}", "Indicator({} <= {})"]).format(*names)]
        return listed(names)

    def functional(self, given, depth=1):
        """A function of the law and of the variables `given`."""
        others = [v for v in self.names if v not in given]
        v, w, bar = self.pick(others[-2:]), self.pick(others), f", given={self.conditions(given)}" * bool(given)
        kind = self.pick(["mean"] * 4 + ["chance", "variance", "covariance"] + ["nested", "nested", "copy"] * depth)
        if kind == "nested" and len(others) > 1:
            inner = self.functional(sorted({*self.some(given, 1), others[0]}), depth - 1)
            inner = self.pick(
                ["{}", "{}", "({})**2", f"{w}*({{}})", f"({{}}).subs({others[0]}, 1)*(1 + {w})", f"({v} - {{}})**2"]
            ).format(inner)
            return f"E({inner}{bar})"
        if kind == "copy":
            inner = self.pick(
                [
                    f"Pr({v} <= t)",
                    f"E(({v} - t)**2, given={listed(self.some(set(self.names) - {v}, 1, 1))})",
                    f"density({v}{bar})",
                ]
            )
            return f"E({inner}.subs(t, {self.pick(self.names)})*(1 + {w}){bar})"
        if kind == "chance":
            return f"Pr({self.pick([f'Eq({v}, 1)', f'{v} > 0'])}{bar})"
        if kind == "variance":
            return f"Var({self.statistic(v)}{bar})"
        return f"Cov({v}, {self.statistic(w)}{bar})" if kind == "covariance" else f"E({self.statistic(v)}{bar})"

    def unknown(self, names):
        """An expression in unknown numbers or functions, of some of these variables."""
        v, w, f = self.pick(names or "1"), self.pick(names or "1"), self.pick("gh")
        forms = ["a", f"a + b*{v}", f"b*(1 + {v})"]
        forms += [
            f"{f}({v})",
            f"{f}({v})",
            f"g({v}) + h({w})",
            f"g({v}) + a*{w}",
            f"{f}({v} + {w})",
            f"g({v}) - g({w})/2",
            f"(1 + {w})*h({v})",
        ] * bool(names)
        return self.pick(forms)

    def equation(self):
        """Two sides that are equal at the law."""
        given, kind = self.some(self.names[:-1]), self.rng.random()
        left = self.functional(given)
        if kind < 0.12:
            left = f"density({self.names[-1]}, given={self.conditions(given)})"
        elif kind < 0.27:
            left = f"E({self.names[-1]} - ({self.unknown(self.some(self.names[:-1], 1))}), given={listed(given)})"
        free = list(self.value(left).free)
        right = self.pick([None, None, self.unknown(free), self.unknown(free), self.unknown(free)])
        if self.chance(0.15):
            right = self.pick(["", "a*"]) + self.functional(self.some(given), 0)
        if right == left:
            raise oracle.Unusable("an equation says nothing")
        gap = self.value(f"{left} - ({right or 0})")
        known = table(gap.free, {tuple(p[v] for v in gap.free): gap(p) for p in self.language.points()})
        return left, known if right is None else right if known == number(0) else f"{right} + {known}"

    def spelled(self, left, right):
        """An equation in one of several spellings, or a weaker one that follows from it."""
        v = self.pick(self.value(f"{left} - ({right})").free or "1")
        forms = ["Eq({0}, {1})"] * 5 + ["Eq({1}, {0})", "Eq({0} - ({1}), 0)", "Eq(2*{0} + 1, {0} + 1 + {1})"]
        forms += [
            "Eq({2}*{0}, {2}*({1}))",
            "Eq((1 + {2})*({0} - ({1})), 0)",
            "Eq(1/(50 + {0}), 1/(50 + {1}))",
            "Eq(({0} + 50)/(50 + {1}), 1)",
        ]
        return self.pick(forms).format(left, right, v)

    def independence(self):
        """An independence that holds at the law, if a few tries find one."""
        for _ in range(12):
            v, w, *others = self.rng.sample(self.names, len(self.names))
            given = self.some(others)
            left = self.pick([v, v, v, f"{v} - {w}", f"Indicator({v} > 0)", f"{v} + {self.pick(others or '1')}"])
            right = self.pick([w, listed([w, *(x for x in others if x not in given)])])
            held = [f"Eq({x}, 1)" if self.chance(0.15) else x for x in given]
            text = f"Independent({left}, {right}, given={listed(held)})"
            if not any(self.language.gaps([self.value(text)])):
                return [text]
        return []

    def restrictions(self):
        found = []
        for _ in range(self.pick([0, 1, 1, 2, 2, 2, 3, 3])):
            if self.chance(0.3):
                found += self.independence()
                continue
            left, right = self.equation()
            found.append(self.spelled(left, right))
            if self.chance(0.2):  # and one that is redundant, or nearly so
                mean = f"Eq(E((1 + {self.pick(self.names)})*({left} - ({right}))), 0)"
                found.append(self.pick([mean, self.spelled(left, right)]))
        self.rng.shuffle(found)
        return found

    def parameter(self, unknowns):
        v, w = self.rng.sample(self.names, 2)
        if unknowns and self.chance(0.55):
            u = self.pick(unknowns)
            return self.pick([u, u, f"{u}*E({v})"] if u in "ab" else [f"{u}(1)", f"{u}(1) - {u}(0)", f"E({u}({v}))"])
        first, inner = self.functional([], 2), self.functional([w])
        forms = [first] * 4 + [
            f"{first}/E(1 + {v})",
            f"exp({first}/4)",
            f"E({v}*{inner})",
            f"E({inner}.subs({w}, {v}))",
        ]
        forms += [f"Root(E({inner} - t - {v}*t**3/50), t)", f"E({v}*Root({inner} - 2*t - exp(t/4), t))"]
        return self.pick(forms)

    def observed(self):
        """The entries of `observed=`: some variables are seen only in part, or not at all."""
        v = self.pick(self.names)
        rest = [other for other in self.names if other != v]
        w = self.pick(rest)
        if len(rest) > 1 and self.chance(0.15):
            return rest
        self.lines.append('M, N = Discrete("M", range(5)), Discrete("N", range(5))')
        if self.chance(0.25):  # any map of two variables
            cells = itertools.product(range(self.sizes[v]), range(self.sizes[w]))
            codes = {cell: self.rng.randrange(5) if any(cell) else 0 for cell in cells} | {(1, 1): 4}
            return [*(x for x in rest if x != w), f"Eq(M, {table([v, w], codes)})"]
        if len(rest) > 1 and self.chance(0.3):  # one of two is seen, as potential outcomes are; or each is masked
            u, *kept = (x for x in rest if x != w)
            first, second = f"{v}*Indicator({w} > 0)", f"{u}*Indicator({self.pick([f'{w} <= 0', f'{w} > 0'])})"
            return [w, *kept, *self.pick([[f"Eq(M, {first} + {second})"], [f"Eq(M, {first})", f"Eq(N, {second})"]])]
        seen = self.pick([f"{v}*Indicator({w} > 0)", f"{v}*Indicator({w} > 0)", f"Indicator({v} > 0)", f"{v} + {w}"])
        return [*(x for x in rest if not (seen == f"{v} + {w}" and x == w)), f"Eq(M, {seen})"]

    def problem(self, hidden):
        """The script, and the names of what is observed."""
        restrictions = self.restrictions()
        unknowns = sorted(set(compile(listed(restrictions), "", "eval").co_names) & set("abgh"))
        observed = self.observed() if hidden else None
        options = f"restrictions={listed(restrictions)}, unknowns={listed(unknowns)}"
        options += f", observed={listed(observed)}" if observed else ""
        lines = [f"model = Model({', '.join(self.names)}, {options})", f"psi = {self.parameter(unknowns)}"]
        return "\n".join(self.lines + lines), [x.removeprefix("Eq(")[0] for x in observed or self.names]


def problem(seed):
    """A script that defines `psi`, `model`, `law` and `at`; the oracle's answer; and the observation in its order."""
    rng = random.Random(seed)
    hidden, unidentified = seed % 5 == 4, rng.random() < 0.25
    while True:
        try:
            script, names = Draw(rng).problem(hidden)
            answer = oracle.solve(script)
        except oracle.Unusable:
            continue
        if unidentified if answer.eif is None else answer.bound > 1e-9 or rng.random() < 0.2:
            observation = rng.choice(answer.observations)
            return (
                f"{script}\nat = {{{', '.join(f'{v}: {x}' for v, x in zip(names, observation))}}}",
                answer,
                observation,
            )


def _beyond_the_law(route, refusal, script, answer):
    """A refusal of what has an EIF at this law is right if that needs empty cells, ties or open unknowns."""
    undecided = False
    for solve in (oracle.solve_nearby, oracle.solve_otherwise):
        try:
            other = solve(script)
        except oracle.Unusable:
            undecided = True
            continue
        if other.eif is None or (solve is oracle.solve_otherwise and abs(other.bound - answer.bound) > 1e-7):
            return Verdict(route, "right")
    return Verdict(route, "refused", str(refusal)) if undecided else unanswered(route, refusal)


def judge(seed, seconds=None):
    """A finite problem's script, and each route's verdict against the oracle."""
    script, answer, observation = problem(seed)
    questions = {
        "symbolic": "[(d := derive(psi, model)).evaluate(law, at, digits=9), d.bound(law, digits=9)]",
        "numeric": "[numeric_eif(psi, model, law, at, digits=9).value]",
    }
    verdicts = []
    for route, question in questions.items():
        found = numbers(script, question, seconds)
        if answer.eif is not None and isinstance(found, se.NotIdentified):
            verdicts.append(_beyond_the_law(route, found, script, answer))
        elif answer.eif is not None:
            verdicts.append(compared(route, found, [float(answer.eif[observation]), answer.bound], 1e-7))
        elif isinstance(found, se.NotIdentified):
            verdicts.append(Verdict(route, "right"))
        elif isinstance(found, BaseException):
            verdicts.append(unanswered(route, found))
        else:
            verdicts.append(Verdict(route, "wrong", f"{found}, but the parameter is not identified"))
    return script, verdicts
