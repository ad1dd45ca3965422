"""Right formulas, written by hand, and their mutants, in problems whose constants lie far from 0 and 1."""

import random
from fractions import Fraction
from typing import NamedTuple

from .finite_problems import number
from .judging import Verdict, attempt, run, unanswered

HEAD = """T, Z, (X, Y), (A, D) = Continuous("T", 0), Continuous("Z", 0), map(Continuous, "XY"), map(Binary, "AD")
b, c, t, u = symbols("b c t u")"""

# A function of z, another spelling of it, and what it is to many digits where z is near 0 or far below it.
SMOOTH = [
    ("expit(-{})", "(1 - tanh({}/2))/2", "1"),
    ("tanh({})", "(2*expit(2*{}) - 1)", "(-1)"),
    ("erf({})", "(1 - erfc({}))", "(-1)"),
    ("exp(-{}**2)", "(cosh({0}**2) - sinh({0}**2))", "0"),
    ("log(1 + exp({}))", "(-log(expit(-{})))", "0"),
    ("1/(1 + {}**12)", "(1 - {0}**12/(1 + {0}**12))", "1"),
]
ROUGH = [
    ("floor({})", "(-ceiling(-{}))", "Indicator({} > 1)"),
    ("Mod({}, 1)", "({0} - floor({0}))", "{}"),
    ("Min({}, 1)", "({0} + 1 - Abs({0} - 1))/2", "{}"),
    ("Indicator({}**2 < 1)", "Indicator(Abs({}) < 1)", "0"),
]
PLACES = [(65, 1), (2020, 3), (0, 10), (0, 365), (0, "1/10000"), (0, 10**6), (170, 10), ("1/100", "1/10000")]


class Problem(NamedTuple):
    """`right` is the EIF, and no one of the `mutants` is a gradient. `options` are further arguments of `verify`."""

    psi: str
    model: str
    right: str
    mutants: list
    options: str = ""


def _functions(rng, x, shapes):
    """A function of x, its other spelling, and some other functions."""
    (shape, twin, limit), (centre, scale) = rng.choice(shapes), map(Fraction, rng.choice(PLACES))

    def z(centre=centre, scale=scale):
        return f"(({x} - {number(centre)})/{number(scale)})"

    others = [shape.format(z(scale=scale * 6 / 5)), shape.format(z(centre + scale / 3)), limit.format(z())]
    return f"({shape.format(z())})", f"({twin.format(z())})", [f"({other})" for other in others]


def mean(rng):
    """The mean of a function, alone or beside a term of ordinary size."""
    v = rng.choice("TX")
    f, twin, others = _functions(rng, v, SMOOTH + ROUGH)
    plus, model = rng.choice([("", v), (" + Y", f"{v}, Y"), ("*Y + Y**2", f"{v}, Y")])
    right, *mutants = (f"{g}{plus} - E({g}{plus})" for g in (twin, *others))
    return Problem(f"E({f}{plus})", model, right, mutants)


def weighted_effect(rng):
    f, twin, others = _functions(rng, "T", SMOOTH + ROUGH[2:])
    m, pi = "E(Y, given=[T, Eq(A, 1)])", "E(A, given=[T])"
    right, *mutants = (f"{g}*A*(Y - {m})/{pi} + {f}*{m} - psi" for g in (twin, *others))
    return Problem(f"E({f}*{m})", "T, A, Y", right, mutants)


def function_of_a_mean(rng):
    """By the delta method, with the mean a functional or a family's unknown."""
    centre, scale = map(number, map(Fraction, rng.choice(PLACES)))
    families = [("E(X)", "X"), ("b", f"X, restrictions=[stats.Normal(X, b, {scale})], unknowns=[b]")]
    m, model = rng.choice(families)
    z = f"(({m} - {centre})/{scale})"
    f, slope = rng.choice([(f"expit({z})", f"1/(4*cosh({z}/2)**2)"), (f"tanh({z})", f"1/cosh({z})**2")])
    plus = rng.choice([0, 1])
    right, *mutants = (f"({k}*{slope}/{scale} + {plus})*(X - {m})" for k in (1, -1, 2))
    return Problem(f"{f} + {plus}*{m}", model, right, mutants)


def survival(rng):
    """In the exponential family, at random laws or at one where it is tiny, with a horizon that may come from `at`."""
    horizon = number(Fraction(rng.choice([365, 2020, 40, "1/10000"])))
    law = f", Law(stats.Exponential(T, {rng.choice([1, 3])}))" * (rng.random() < 0.4)
    h, at = rng.choice([(horizon, ""), ("c", f", at={{c: {horizon}}}")])
    plus = 0 if law else rng.choice([0, 1])
    slopes = [f"{h}*(cosh({h}*b/2) - sinh({h}*b/2))**2" if rng.random() < 0.3 and not law else f"{h}*exp(-{h}*b)"]
    slopes += [f"-{h}*exp(-{h}*b)", f"{h}*exp(-6*{h}*b/5)", "0"]
    right, *mutants = (f"({slope} - {plus})*b**2*(T - 1/b)" for slope in slopes)
    model = "T, restrictions=[stats.Exponential(T, b)], unknowns=[b]"
    return Problem(f"exp(-{h}*b) + {plus}*b", model, right, mutants, law + at)


def horizon(rng):
    """A restricted mean, or the Kaplan–Meier curve, up to the limit of an integral."""
    end = Fraction(rng.choice([365, 2020, 12, "1/10000"]))
    ends = number(end), number(end * 6 / 5)
    if rng.random() < 0.6:
        right, *mutants = (f"{g} - E({g})" for g in (*(f"Min(T, {x})" for x in ends), "T"))
        return Problem(f"Integral(Pr(T > u), (u, 0, {ends[0]}))", "T", right, mutants)
    rate, at_risk = "hazard(Z, Eq(D, 1)).subs(Z, u)", "Pr(Z >= u)"
    jump = f"D*Indicator(Z <= {ends[0]})/{at_risk}.subs(u, Z)"
    martingale = f"({jump} - Integral({rate}/{at_risk}, (u, 0, Min(Z, {ends[0]}))))"
    psi = f"exp(-Integral({rate}, (u, 0, {ends[0]})))"
    return Problem(psi, "Z, D", f"-psi*{martingale}", [f"psi*{martingale}", f"-{martingale}"])


def inner_constant(rng):
    """The constant stands inside a root, a kernel or a restriction."""
    k, other = (number(Fraction(x) * y) for x in [rng.choice([100, 2020, "1/10000"])] for y in (1, Fraction(6, 5)))
    kind = rng.choice(["root", "kernel", "restriction"])
    if kind == "root":
        right, *mutants = (f"Max(-{x}, Min({x}, X - psi))/Pr(Abs(X - psi) < {x})" for x in (k, other))
        return Problem(f"Root(E(Max(-{k}, Min({k}, X - t))), t)", "X", right, [*mutants, "X - E(X)"])
    if kind == "kernel":
        kernels = [f"Min((X - t)**2, {x}**2)" for x in (k, other)] + ["(X - t)**2"]
        right, *mutants = (f"2*(E({g}).subs(t, X) - E(E({g}).subs(t, X)))" for g in kernels)
        return Problem(f"E(E({kernels[0]}).subs(t, X))", "X", right, mutants)
    model = f"T, A, Y, restrictions=[stats.Bernoulli(A, (1 + 2*expit(T/{k} - 50))/4)]"
    chances, m = [f"(2 + tanh(T/{k}/2 - 25))/4", "Rational(1, 4)"], "E(Y, given=[T, Eq(A, 1)])"
    right = f"A*(Y - {m})/({chances[0]}) + {m} - psi"
    return Problem(f"E({m})", model, right, [f"A*(Y - {m})/({chances[1]}) + {m} - psi"])


def tiny(rng):
    """At a user's law, with candidates that are Python functions."""
    size = rng.choice(["1e-20", "1e-170", "1e-250"])
    if rng.random() < 0.5:
        functions = [f"lambda x: {k}*{size}*(x - 1)" for k in (1, -1, 0)]
        return Problem(f"{size}*E(X)", "X", functions[0], functions[1:], ", Law(stats.Normal(X, 1, 1))")
    centre = rng.choice([12, 20])
    bell, value = f"exp(-(X - {centre})**2*8)", f"exp(-{centre}**2*Rational(8, 17))/sqrt(17)"
    right = f"lambda x: float(({bell} - {value}).subs(X, Rational(x)))"
    return Problem(
        f"E({bell})", "X", right, ["lambda x: 0.0", f"lambda x: -float({value})"], ", Law(stats.Normal(X, 0, 1))"
    )


FAMILIES = [mean, weighted_effect, survival, function_of_a_mean, mean, horizon, inner_constant, tiny]


def judge(seed, seconds=None):
    """A problem's script, and the verdicts on its right formula and on two mutants. To be undecided is to refuse."""
    rng = random.Random(f"verdict {seed}")
    problem = FAMILIES[seed % len(FAMILIES)](rng)
    candidates = [problem.right, *rng.sample(problem.mutants, min(2, len(problem.mutants)))]
    script = f"{HEAD}\npsi, model = {problem.psi}, Model({problem.model})"
    questions = [f"verify({candidate}, psi, model{problem.options}, seed={seed})" for candidate in candidates]
    verdicts = []
    for k, question in enumerate(questions):
        route, expected = ("mutant", "wrong") if k else ("right formula", "efficient")
        found = attempt(lambda: eval(question, run(script)), seconds)  # noqa: B023
        if isinstance(found, BaseException):
            verdicts.append(unanswered(route, found))
        else:
            outcome = {expected: "right", "undecided": "refused"}.get(found.verdict, "wrong")
            verdicts.append(Verdict(route, outcome, f"{found.verdict}: {found.reason} {question}"))
    return "\n".join([script, *questions]), verdicts
