"""Estimates from censored data: against lifelines and statsmodels on real data, and against the truth on draws."""

import lifelines
import numpy as np
import pytest
import statsmodels.api as sm
import sympy as sp
from hazard_problems import (
    HALF,
    A,
    D,
    J,
    W,
    X,
    Z,
    beta,
    confounded,
    cox,
    followed,
    g,
    gamma,
    h,
    regression,
    s,
    survival,
    two_groups,
    u,
)
from lifelines import datasets
from lifelines.utils import restricted_mean_survival_time
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.duration.survfunc import CumIncidenceRight
from sympy import Eq, exp, stats

from symeif import (
    Continuous,
    Discrete,
    E,
    Law,
    Model,
    NoConvergence,
    Pr,
    Root,
    SymEIFError,
    Undefined,
    derive,
    hazard,
    logit,
    one_step,
    tmle,
)

ROSSI = {Z: "week", D: "arrest"}
LOGISTIC = LogisticRegression(C=100)
TREATED = E(survival(1, W, Eq(A, 1)))


@pytest.fixture(scope="module")
def rossi():
    return datasets.load_rossi()


@pytest.fixture(scope="module")
def breast():
    return datasets.load_gbsg2().rename(columns={"time": "Z", "cens": "D"})


def near(result, truth, errors=3):
    return np.all(np.abs(result.estimate - truth) < errors * result.std_error)


@pytest.mark.parametrize("week", [10, 26.5, 52])
@pytest.mark.parametrize("method", [one_step, tmle])
def test_marginal_survival_is_kaplan_meier_with_greenwoods_error(rossi, week, method):
    curve = sm.SurvfuncRight(rossi.week, rossi.arrest)
    place = np.searchsorted(curve.surv_times, week, "right") - 1
    result = method(survival(week), Model(Z, D), rossi, columns=ROSSI)
    assert result.estimate == pytest.approx(curve.surv_prob[place], abs=5e-4)
    assert result.std_error == pytest.approx(curve.surv_prob_se[place], rel=0.01)


def test_the_restricted_mean_and_the_median_are_those_of_the_kaplan_meier_curve(breast):
    curve = lifelines.KaplanMeierFitter().fit(breast.Z, breast.D)
    both = [sp.Integral(survival(s), (s, 0, 1825)), Root(survival(s) - HALF, s, start=1)]
    result = one_step(both, Model(Z, D), breast)
    assert near(result, [restricted_mean_survival_time(curve, 1825), curve.median_survival_time_], 0.2)


def test_cox_coefficients_are_the_partial_likelihoods_with_robust_errors(rossi):
    model, names = (
        regression(h(Z) * exp(beta * X + gamma * Continuous("age")), beta, gamma, h, given=(X, Continuous("age"))),
        ["fin", "age"],
    )
    fit = lifelines.CoxPHFitter().fit(rossi[["week", "arrest", *names]], "week", "arrest", robust=True)
    result = one_step([beta, gamma], model, rossi, columns={**ROSSI, X: "fin"})
    assert result.estimate == pytest.approx(fit.params_.to_numpy(), rel=1e-3)
    assert result.std_error == pytest.approx(fit.standard_errors_.to_numpy(), rel=0.025)


def test_stratified_cox_and_breslows_baseline(rossi):
    table, columns = rossi[["week", "arrest", "fin", "wexp"]], {**ROSSI, A: "fin", X: "wexp"}
    fit = sm.PHReg(table.week, table[["fin"]], table.arrest, strata=table.wexp, ties="efron").fit()
    model = regression(h(Z, X) * exp(beta * A), beta, h, given=(X, A))
    result = one_step([beta, sp.Integral(h(u, 0), (u, 0, 52))], model, table, columns=columns)
    own = table[table.wexp == 0]
    risks = np.exp(fit.params[0] * own.fin)
    breslow = sum(1 / risks[own.week >= week].sum() for week in own.week[own.arrest == 1])
    assert result.estimate == pytest.approx([fit.params[0], breslow], rel=0.02)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # statsmodels divides by zero at the last time
def test_cumulative_incidence_is_aalen_and_johansens():
    data = Law(stats.Exponential(Z, 2), (J, {0: 0.25, 1: 0.5, 2: 0.25})).sample(600, 0)
    psi = sp.Integral(survival(s, event=J > 0) * hazard(Z, Eq(J, 1)).subs(Z, s), (s, 0, 1))
    curve, result = CumIncidenceRight(data[Z], data[J]), one_step(psi, Model(Z, J), data)
    place = np.searchsorted(curve.times, 1) - 1
    assert result.estimate == pytest.approx(curve.cinc[0][place], abs=2e-3)
    assert result.std_error == pytest.approx(curve.cinc_se[0][place], rel=0.02)


def test_weights_count_as_repeated_rows_and_clusters_undo_the_repeats(rossi):
    counts = 1 + rossi.index.to_numpy() % 3
    repeated, columns = rossi.loc[rossi.index.repeat(counts)].reset_index(), {**ROSSI, X: "fin"}
    weighted = one_step(beta, cox(), rossi, columns=columns, weights=counts)
    clustered = one_step(beta, cox(), repeated, columns=columns, clusters="index")
    assert (weighted.estimate, weighted.std_error) == pytest.approx((clustered.estimate, clustered.std_error), rel=0.01)


@pytest.mark.slow
def test_discrete_times_give_the_life_table_and_pooled_logistic_regression(rossi):
    quarter = Discrete("quarter", [1, 2, 3, 4])
    data = rossi.assign(quarter=(rossi.week + 12) // 13, D=rossi.arrest, X=rossi.fin)
    psi = sp.prod(1 - hazard(quarter, Eq(D, 1)).subs(quarter, k) for k in (1, 2, 3))
    curve, result = sm.SurvfuncRight(data.quarter, data.D), one_step(psi, Model(quarter, D), data)
    assert (result.estimate, result.std_error) == pytest.approx((curve.surv_prob[2], curve.surv_prob_se[2]))

    rows = [
        (x, *(np.arange(1, 5) == k), d and k == q)
        for x, q, d in zip(data.X, data.quarter, data.D)
        for k in range(1, q + 1)
    ]
    rows = np.array(rows, dtype=float)
    rule = Eq(logit(hazard(quarter, Eq(D, 1), [X])), h(quarter) + beta * X)
    result = one_step(beta, Model(X, quarter, D, restrictions=[rule], unknowns=[beta, h]), data)
    assert result.estimate == pytest.approx(sm.Logit(rows[:, -1], rows[:, :-1]).fit(disp=0).params[0], rel=1e-4)


@pytest.mark.slow
def test_a_parametric_hazard_is_fitted_by_maximum_likelihood_and_reaches_past_the_data(breast):
    fit = lifelines.WeibullFitter().fit(breast.Z, breast.D)
    model = regression(beta * gamma * (beta * Z) ** (gamma - 1), beta, gamma, given=())
    result = one_step([gamma, survival(4000)], model, breast)
    assert near(result, [fit.rho_, fit.survival_function_at_times(4000).item()], 0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psi", "model", "truth"),
    [
        (beta, regression(h(Z) + beta * X, beta, h), 1),
        (sp.Integral(g(u), (u, 0, 1)), regression(h(Z) + g(Z) * X, g, h), 1),
        (E(survival(1, X)), cox(), (np.exp(-1) + np.exp(-2)) / 2),
        (Root(E(survival(s, X)) - HALF, s, start=1), Model(X, Z, D), np.log((1 + 5**0.5) / 2)),
    ],
    ids=["additive", "Aalen", "survival under Cox", "adjusted median"],
)
def test_other_parameters_are_near_the_truth_with_the_bound_for_variance(psi, model, truth):
    result = one_step(psi, model, two_groups().sample(2000, 1), classifier=LOGISTIC)
    assert near(result, truth)
    assert 2000 * result.std_error**2 == pytest.approx(
        float(derive(psi, model).bound(two_groups(), digits=3)), rel=0.25
    )


@pytest.fixture(scope="module")
def informative():
    """W shortens both survival and follow-up. A fifth of the rows are also censored at the time 1/2 exactly."""
    law = Law(stats.Uniform(W, 0, 1), stats.Bernoulli(A, (1 + 2 * W) / 4), *followed(exp(3 * W - 2), exp(3 * W - 2)))
    data = law.sample(4000, 0)
    cut = (np.arange(4000) % 5 == 0) & (data[Z] > 0.5)
    return {**data, Z: np.where(cut, 0.5, data[Z]), D: np.where(cut, 0, data[D])}


TRUTH = np.exp(-np.exp(3 * (np.arange(1000) + 0.5) / 1000 - 2)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("method", [one_step, tmle])
@pytest.mark.parametrize("wrong", [{"lambda": 0.3}, {"G": DummyClassifier()}], ids=["failure", "censoring"])
def test_a_counterfactual_survives_one_wrong_hazard(informative, method, wrong):
    options = {"classifier": LOGISTIC, "nuisances": wrong, "folds": 2}
    result = method(TREATED, Model(W, A, Z, D), informative, **options)
    assert near(result, TRUTH, 2)
    assert abs(result.estimate - TRUTH) < 0.04  # where the wrong hazard alone is off by 0.23


@pytest.mark.parametrize("options", [{"regressor": LinearRegression()}, pytest.param({}, marks=pytest.mark.slow)])
def test_a_regressor_or_the_default_fits_hazards(informative, options):
    result = one_step(TREATED, Model(W, A, Z, D), informative, folds=2, **options)
    assert near(result, TRUTH)
    assert f"D=1 | W, A=1): {'LinearRegression' if options else 'the default'}" in str(result)


def test_known_nuisances_give_the_mean_of_the_eif():
    law, psi, model = confounded(), E(survival(HALF, X, Eq(A, 1))), Model(X, A, Z, D)
    known = {"lambda": lambda x, z: 3 + 3 * x, "G": lambda x, t: np.exp(-3.5 * (1 + x) * t), "pi": (1 + X) / 3}
    data = law.sample(1000, 0)
    result, exact = one_step(psi, model, data, nuisances=known), one_step(psi, model, data, law=law)
    assert (result.estimate, result.std_error) == pytest.approx((exact.estimate, exact.std_error), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psi", "model", "error", "message"),
    [
        (survival(60), Model(Z, D), Undefined, "Positivity fails.*ends at 52"),
        (sp.Integral(survival(s), (s, 0, sp.oo)), Model(Z, D), Undefined, "Positivity fails.*at all times"),
        (
            Root(survival(s) - HALF, s, start=1),
            Model(Z, D),
            Undefined,
            "Positivity fails.*level that the curve reaches",
        ),
        (sp.Integral(h(u), (u, 0, 60)), cox(), Undefined, "Positivity fails"),
        (survival(26), cox(), SymEIFError, "hazards given X"),
        (Pr(Z > 26), cox(), SymEIFError, "hazards given X"),
        (beta, regression(h(Z, W) * exp(beta * X), beta, h, given=(W, X)), SymEIFError, "Make strata of W"),
        (beta, regression(h(Z) * exp(beta * A), beta, h, given=(A,)), NoConvergence, "an arm has no events"),
    ],
)
def test_what_cannot_be_estimated_is_refused(rossi, psi, model, error, message):
    data = {Z: rossi.week, D: rossi.arrest, X: rossi.fin, W: rossi.age / 100, A: 1 - rossi.arrest}
    with pytest.raises(error, match=message):
        one_step(psi, model, {v: data[v] for v in model.variables})


def test_follow_up_is_checked_in_the_arm(rossi):
    data = {Z: np.where(rossi.fin, rossi.week / 2, rossi.week), D: rossi.arrest, A: rossi.fin}
    with pytest.raises(Undefined, match="with A = 1 ends at 26"):
        one_step(survival(30, Eq(A, 1)), Model(A, Z, D), data)


def test_the_time_among_the_covariates_is_refused(rossi):
    with pytest.raises(SymEIFError, match="'week'"):
        one_step(
            E(survival(26, Continuous("V"))),
            Model(Continuous("V"), Z, D),
            rossi,
            columns={**ROSSI, Continuous("V"): ["age", "week"]},
        )


@pytest.mark.parametrize(
    ("horizon", "change", "message"),
    [(0.001, np.asarray, "events"), (3.5, np.asarray, "Few at risk"), (2, np.ceil, "Heavy ties")],
)
def test_weak_data_get_a_caution(horizon, change, message):
    data = Law(*followed(1)).sample(400, 0)
    with pytest.warns(UserWarning, match=message):
        one_step(survival(horizon), Model(Z, D), {Z: change(data[Z]), D: data[D]})
