"""A printed formula is the published one, and about as short.

Each published formula is written in the derivation's short names. It must be the same function of those, at random
values, and ours may have at most a quarter more leaves.
"""

import random

import pytest
import sympy as sp
from sympy import Eq, Rational
from sympy.core.function import AppliedUndef

import symeif as se
from symeif import Cov, E, Indicator, Model, Pr, Quantile, Var, derive

W, D, X, Y = map(se.Continuous, "WDXY")
Z, A, B = map(se.Binary, "ZAB")
a, b, g = sp.Symbol("a"), sp.Symbol("b"), sp.Function("g")
mu1, mu0, pi = E(Y, given=[W, Eq(A, 1)]), E(Y, given=[W, Eq(A, 0)]), E(A, given=[W])
TRIAL, ARMS = Model(W, A, Y), "(A*(Y - mu_1)/pi - (1 - A)*(Y - mu_0)/(1 - pi))"
low, high = Quantile(Y, 0.1), Quantile(Y, 0.9)


def gap(V):
    return E(V, given=[W, Eq(Z, 1)]) - E(V, given=[W, Eq(Z, 0)])


def log_odds(arm):
    risk = E(E(B, given=[W, Eq(A, arm)]))
    return sp.log(risk / (1 - risk))


PUBLISHED = {
    "late": (
        E(gap(Y)) / E(gap(A)),
        Model(W, Z, A, Y),
        "(Z*(Y - mu_Y1 - psi*(A - mu_A1))/pi - (1 - Z)*(Y - mu_Y0 - psi*(A - mu_A0))/(1 - pi) + mu_Y1 - mu_Y0"
        " - psi*(mu_A1 - mu_A0))/m",
    ),
    "overlap_weights": (
        E(pi * (1 - pi) * (mu1 - mu0)) / E(pi * (1 - pi)),
        TRIAL,
        "(A*(1 - pi)*(Y - Q_1) - (1 - A)*pi*(Y - Q_0) + (A - pi)**2*(Q_1 - Q_0 - psi))/m",
    ),
    "variance_of_the_effect": (Var(mu1 - mu0), TRIAL, f"2*(mu_1 - mu_0 - m)*{ARMS} + (mu_1 - mu_0 - m)**2 - psi"),
    "log_odds_ratio": (
        log_odds(1) - log_odds(0),
        Model(W, A, B),
        "(A*(B - mu_1)/pi + mu_1 - kappa_1)/(kappa_1*(1 - kappa_1))"
        " - ((1 - A)*(B - mu_0)/(1 - pi) + mu_0 - kappa_0)/(kappa_0*(1 - kappa_0))",
    ),
    "r_squared": (1 - E((Y - E(Y, given=[W])) ** 2) / Var(Y), Model(W, Y), "((1 - psi)*(Y - m)**2 - (Y - mu)**2)/v_Y"),
    "incremental_propensity": (
        E((2 * pi * mu1 + (1 - pi) * mu0) / (1 + pi)),
        TRIAL,
        "(2*A*(Y - Q_1) + (1 - A)*(Y - Q_0) + 2*pi*Q_1 + (1 - pi)*Q_0)/(1 + pi)"
        " + 2*(Q_1 - Q_0)*(A - pi)/(1 + pi)**2 - psi",
    ),
    "exponential_tilt": (
        E(E(sp.exp(D) * E(Y, given=[W, D]), given=[W]) / E(sp.exp(D), given=[W])),
        Model(W, D, Y),
        "exp(D)*(Y - r)/mu_D + r - psi",
    ),
    "trimmed_mean": (
        E(Y, given=[low < Y, high >= Y]),
        Model(Y),
        "5*(Y*I((Y > q_10) & (Y <= q_90)) + q_10*I(Y <= q_10) + q_90*I(Y > q_90) - (q_10 + q_90)/10)/4 - psi",
    ),
    "effect_on_the_treated": (
        E(mu1 - mu0, given=[Eq(A, 1)]),
        TRIAL,
        "(A*(Y - mu_0 - psi) - (1 - A)*pi*(Y - mu_0)/(1 - pi))/p",
    ),
    "correlation": (
        Cov(X, Y) / sp.sqrt(Var(X) * Var(Y)),
        Model(X, Y),
        "(X - m_X)*(Y - m_Y)/sqrt(v_X*v_Y) - psi*((X - m_X)**2/v_X + (Y - m_Y)**2/v_Y)/2",
    ),
    "skewness": (
        E((Y - E(Y)) ** 3) / Var(Y) ** Rational(3, 2),
        Model(Y),
        "(Y - m_Y)**3/v**(3/2) - 3*(Y - m_Y)/sqrt(v) - 3*psi*(Y - m_Y)**2/(2*v) + psi/2",
    ),
    "expected_shortfall": (E(Y, given=[high < Y]), Model(Y), "q + 10*(Y - q)*I(Y > q) - psi"),
    "mean_deviation_from_the_median": (E(abs(Y - Quantile(Y, 0.5))), Model(Y), "Abs(Y - q) - psi"),
    "assumption_lean_slope": (
        E(Cov(A, Y, given=[W])) / E(Var(A, given=[W])),
        TRIAL,
        "(A - pi)*(Y - mu - psi*(A - pi))/v",
    ),
    "average_wald_ratio": (
        E(gap(Y) / gap(A)),
        Model(W, Z, A, Y),
        "(Z*(Y - mu_Y1 - r*(A - mu_A1))/pi - (1 - Z)*(Y - mu_Y0 - r*(A - mu_A0))/(1 - pi))/(mu_A1 - mu_A0) + r - psi",
    ),
    "adjustment_for_the_propensity": (E(E(Y, given=[pi, Eq(A, 1)])), TRIAL, "A*(Y - mu_W)/pi + mu_W - psi"),
    "partially_linear": (
        b,
        Model(W, A, Y, restrictions=[Eq(E(Y, given=[W, A]), g(W) + b * A)], unknowns=[b, g]),
        "(A - r)*(Y - g - b*A)/(v*m)",
    ),
}


def leaves(expr):
    whole = expr.is_Atom or isinstance(expr, AppliedUndef | Indicator)
    return int(expr is not sp.S.NegativeOne) if whole else sum(map(leaves, expr.args))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_formula_is_the_published_one(name):
    psi, model, text = PUBLISHED[name]
    derivation, rng = derive(psi, model), random.Random(name)
    ours = derivation.formula.replace(lambda x: isinstance(x, AppliedUndef), lambda call: sp.Symbol(call.name))
    symbols = {symbol.name: symbol for symbol in ours.free_symbols}
    published = sp.parse_expr(text, {**symbols, "I": Indicator}, evaluate=False)
    assert published.free_symbols == ours.free_symbols
    assert leaves(derivation.formula) <= 1.25 * leaves(published)
    assert len(derivation.nuisances) <= len(published.free_symbols - set(model.variables)) + 3
    for _ in range(12):
        values = sorted(Rational(rng.randint(1, 999), 1000) for _ in symbols)  # so that q_10 < q_90
        at = dict(zip(sorted(ours.free_symbols, key=str), values)) | {Y: Rational(rng.randint(0, 1200), 1000)}
        at |= {v: sp.Integer(rng.randint(0, 1)) for v in (Z, A, B)}
        assert float(ours.xreplace(at)) == pytest.approx(float(published.xreplace(at)))


def lines(derivation):
    return [" ".join(line.plain().split()) for line in (*derivation._statement.lines, *derivation._statement.where)]


def test_least_squares_has_a_matrix_and_its_inverse():
    derivation = derive(se.Root([E(Y - a - b * X), E(X * (Y - a - b * X))], [a, b], [0, 0]))
    assert lines(derivation)[:3] == [
        "phi = M^-1 x(X)*(Y - psi_2*X - psi_1)",
        "x(X) = (1, X)^T",
        "M = E[x(X) x(X)^T]",
    ]
    assert derivation.assumptions == ["The matrix M is invertible."]


def test_gmm_is_a_sandwich():
    model = Model(W, D, X, Y, restrictions=[Eq(E(z * (Y - a - b * X)), 0) for z in (1, W, D)], unknowns=[a, b])
    assert lines(derive(sp.Matrix([a, b]), model))[:4] == [
        "phi = (G^T Omega^-1 G)^-1 G^T Omega^-1 g(W, D, X, Y)",
        "G = [[1, E[X]], [E[W], E[W*X]], [E[D], E[D*X]]]",
        "g(W, D, X, Y) = (1, W, D)^T*(Y - b*X - a)",
        "Omega = E[g(W, D, X, Y) g(W, D, X, Y)^T]",
    ]


def test_redundant_equations_print_in_a_few_lines_with_a_generalised_inverse():
    J, K = se.Discrete("J", range(3)), se.Discrete("K", range(3))
    derivation = derive(E(J * K), Model(J, K, restrictions=[Eq(Pr(Eq(J, k)), Pr(Eq(K, k))) for k in range(3)]))
    assert lines(derivation)[0] == "phi = J*K - b^T Omega^+ g(J, K) - psi"
    assert len("".join(lines(derivation))) < 200 and "invertible" not in str(derivation.assumptions)


def test_cox_has_a_weighted_mean_and_an_information():
    T, h = se.Continuous("T", 0), sp.Function("h")
    model = Model(X, T, B, restrictions=[Eq(se.hazard(T, Eq(B, 1), [X]), h(T) * sp.exp(b * X))], unknowns=[b, h])
    derivation = derive(b, model)
    assert lines(derivation)[0] == "phi = Integral((X - X_bar(u)) dM(u), 0..oo)/I"
    assert r"\bar{X}" in derivation.latex()


def test_a_survival_function_has_one_name_at_every_time():
    T, (u, s) = se.Continuous("T", 0), sp.symbols("u s")
    survival = sp.exp(-sp.Integral(se.hazard(T, Eq(B, 1)).subs(T, u), (u, 0, s)))
    printed = lines(derive(sp.Integral(survival, (s, 0, 1)) + survival.subs(s, 2), Model(T, B)))
    assert "S(s)" in printed[0] and "S(2)" in printed[0] and "".join(printed).count("exp") == 1


def test_a_multiplier_is_defined_by_its_equations():
    model = Model(D, X, Y, restrictions=[Eq(E(Y - g(X), given=[D]), 0)], unknowns=[g])
    assert lines(derive(E(X * g(X)), model))[:3] == [
        "phi(D, X, Y) = (Y - g(X))*q(D) + X*g(X) - psi",
        "q solves, for some h,",
        "E[q(D) | X] = X",
    ]


def test_the_level_of_a_quantile_with_atoms_is_not_a_probability():
    L = se.Discrete("L", range(4))
    m = E(Y, given=[L])
    derivation = derive(E(m, given=[m <= Quantile(m, 0.6)]))
    assert Pr(m <= Quantile(m, 0.6)) in derivation.nuisances.values() and "5/3" not in str(derivation.formula)
