"""Random nested parameters in one or two continuous variables: copies, quantiles, roots, shifts, levels and ranks."""

import random

from .judging import compared, numbers, unanswered

HEAD = """A, D, U = Discrete("A", range(2)), Discrete("D", range(2)), Continuous("U", 0, 1)
X, Y, s, t, u = Continuous("X"), Continuous("Y"), Symbol("s"), Symbol("t"), Symbol("u")"""
ARM = "stats.Bernoulli(A, 0.4)"
UNIT = "(U, (2 + (1 + A)*U)/(2 + (1 + A)/2))"
# Each family has a law, a point, its continuous variable, a level in (0, 1), and an outcome.
FAMILIES = [
    (f"Law({ARM}, {UNIT})", "U: 0.3", "U", "U", "A"),
    (f"Law({ARM}, {UNIT}, stats.Bernoulli(D, (1 + A + U**2)/4))", "U: 0.3, D: 1", "U", "U", "D"),
    (f"Law({ARM}, stats.Normal(X, A/2, 1), stats.Bernoulli(D, 1/(1 + exp(A - X/2))))", "X: 0.3, D: 1", "X", "D", "D"),
]
PAIR = (f"Law({ARM}, {UNIT}, stats.Normal(Y, U - A, 1))", "U: 0.3, Y: 0.5", "U", "U", "Y")
# Quadrature is exact here, so that a kink which it misses leaves a wrong value and no sign of one.
LINEAR = (f"Law({ARM}, (U, 1), stats.Bernoulli(D, (1 + 2*U)/4))", "U: 0.3, D: 1", "U", "U", "D")


class Draw:
    def __init__(self, rng, family):
        self.pick = rng.choice
        self.law, self.point, self.x, self.unit, self.y = family

    def given(self):
        return self.pick(["", "", ", given=[A]", ", given=[Eq(A, 1)]"])

    def constant(self):
        """A number, or a function of the arm."""
        x, given = self.x, self.given()
        return self.pick(
            [
                f"E({x}{given})",
                f"Quantile({x}, 0.4{given})",
                f"Var({x}{given})",
                f"Root(E({x} - t - t**3{given}), t)",
                f"Pr({x} > 0.5{given})",
            ]
        )

    def level(self):
        """A function of the observation that stays inside (0, 1)."""
        u = self.unit
        return self.pick(
            [f"(1 + 2*{u})/4", f"(1 + {u}**2 + A)/4", "(1 + A)/4", f"(1 + {u} + E(A))/4", f"(1 + {u}*A)/3"]
        )

    def argument(self):
        x = self.x
        return self.pick([x, f"{x}/2", f"{x} - {self.constant()}/4", f"({x} + A)/2", f"{x}*E(A)", self.constant()])

    def condition(self):
        x = self.x
        return self.pick([f"{x} + A/2", f"{x}*A", f"({x} - 0.4)**2", f"Indicator({x} > {self.constant()})"])

    def function(self):
        """A function of the law and the observation."""
        x, y, given = self.x, self.y, self.given()
        inside = f"{x} + 0.5" if x == "X" else self.pick([f"{x}/2", f"1 - {x}", f"({x} + A)/2"])
        forms = [
            lambda: f"Pr({x} <= s{given}).subs(s, {self.argument()})",
            lambda: f"E(({x} - s)**2*(1 + {y}){given}).subs(s, {self.argument()})",
            lambda: f"E(Max({x}, s){given}).subs(s, {self.argument()})",
            lambda: f"E(({x} - {self.constant()})*Indicator({x} <= s){given}).subs(s, {self.argument()})",
            lambda: f"Quantile({x}, s{given}).subs(s, {self.level()})",
            lambda: f"Quantile({x}, s, given=[A]).subs(s, {self.level()}).subs(A, {self.pick([0, 1, '1 - A'])})",
            lambda: f"Quantile({x}, s, given=[Eq(A, 0)]).subs(s, (1 + 2*Pr({x} <= u{given}).subs(u, {x}))/4)",
            lambda: f"Root(Pr({x} <= t{given}) - s, t, 0.5).subs(s, {self.level()})",
            lambda: f"Root(E(Max({x} - t, 0){given}) - s*t, t, 0.3).subs(s, {self.level()})",
            lambda: (
                f"Root([Pr({x} <= t{given}) - s, E({x}*Indicator({x} > t)) - u], [t, u], [0.5, 0])[1]"
                f".subs(s, {self.level()})"
            ),
            lambda: f"Integral(Quantile({x}, s{given}), (s, 0.2, {self.pick(['0.7', '(2 + A)/4', '0.5 + E(A)/2'])}))",
            lambda: f"Integral(Pr({x} <= s{given})**2, (s, 0, {self.pick(['1', self.level()])}))",
            lambda: f"E({y}, given=[{x}]).subs({x}, {inside})",
            lambda: f"density({x}{given}).subs({x}, {self.pick([x, inside])})",
            lambda: f"E({y}, given=[{self.condition()}])",
            lambda: f"Indicator({x} > {self.constant()})",
            lambda: f"({x} - {self.constant()})",
        ]
        return self.pick(forms)()

    def ranking(self):
        """A parameter that ranks or thresholds a regression within a group, whose level sets ε then moves."""
        group, other = self.pick([("Eq(D, 0)", "Eq(D, 1)"), ("Eq(D, 1)", "Eq(A, 1)"), ("Eq(A, 0)", "Eq(D, 0)")])
        m = f"E(D, given={self.pick([f'[{self.x}]', f'[{self.x}]', f'[{self.x}, Eq(A, 1)]'])})"
        rank = f"Pr({m} < s, given=[{group}]).subs(s, {m})"
        forms = [
            f"E({rank}, given=[{other}])",
            f"E({rank}**2*(1 + A))",
            f"E(E(Max({m}, s), given=[{group}]).subs(s, {m}), given=[{other}])",
            f"E(Pr({m} < s, given=[{group}]).subs(s, (1 + {self.x})/3), given=[{other}])",
            f"E(Max({m} - 0.45, 0), given=[{group}])",
            f"Integral(Pr({m} < s, given=[{group}])**2, (s, 0, 1))",
        ]
        return self.pick(forms)

    def parameter(self):
        f, weight = self.function(), self.pick(["1", "1", "A", "(1 - A)", self.x, self.y])
        forms = [f"E({weight}*{f})"] * 3 + [
            f"E(({f})**2{self.pick(['', ', given=[Eq(A, 0)]'])})",
            f"E(E({f}, given=[A])**2)",
        ]
        forms += [
            f"E(E({f}, given=[A]).subs(A, 1)*{self.x})",
            f"Root(E({weight}*{f}) - t - t**3, t)",
            f"E({f}*{self.function()})",
        ]
        return self.pick(forms)


def problem(seed):
    """A script that defines `psi`, `model`, `law`, `kernel` and `points`, with one point in each arm."""
    rng = random.Random(seed)
    ranks, family = seed % 4 == 1, {1: LINEAR, 5: FAMILIES[1], 7: PAIR}.get(seed % 8)
    draw = Draw(rng, family or rng.choice(FAMILIES))
    lines = [
        HEAD,
        f"law = {draw.law}",
        "model = Model(*law.variables)",
        f"psi = {draw.ranking() if ranks else draw.parameter()}",
    ]
    lines += [f"kernel = {'uniform' if family is LINEAR else None!r}"]
    return "\n".join([*lines, f"points = [{{A: arm, {draw.point}}} for arm in (0, 1)]"])


def judge(seed, seconds=None):
    """A nested parameter's script, and whether the routes agree on it in every arm."""
    script = problem(seed)
    symbolic = numbers(
        script, "[d.evaluate(law, at, digits=5) for d in [derive(psi, model)] for at in points]", seconds
    )
    numeric = numbers(
        script, "[numeric_eif(psi, model, law, at, digits=5, kernel=kernel).value for at in points]", seconds
    )
    routes = {"symbolic": symbolic, "numeric": numeric}
    failures = [unanswered(route, found) for route, found in routes.items() if isinstance(found, BaseException)]
    return script, failures or [compared("both", symbolic, numeric, 5e-5)]
