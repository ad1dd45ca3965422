"""Faults of real data get the right value, or a message that names them."""

import re

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from causaldata import nhefs, nsw_mixtape
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sympy import Eq
from threadpoolctl import threadpool_info, threadpool_limits

from symeif import Binary, Continuous, Discrete, E, Indicator, Law, Model, Pr, Quantile, Root, SymEIFError, density
from symeif import progress as progress_module
from symeif.estimation import one_step
from symeif.estimation.fitting import default_learners

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

W, A, Y = Continuous("W"), Binary("A"), Continuous("Y")
MODEL, MU = Model(W, A, Y), E(Y, given=[W, A])
ATE = E(MU.subs(A, 1) - MU.subs(A, 0))
LINEAR = {"regressor": LinearRegression(), "classifier": LogisticRegression(), "folds": 2}

random = np.random.default_rng(0)
w, noise = random.uniform(-1, 1, size=400), random.normal(size=400)
a, site = (random.logistic(size=400) < w).astype(int), random.choice(["north", "south", "west"], 400)
FRAME = pd.DataFrame({"W": w, "A": a, "Y": 2 * a + w + (site == "west") + noise, "site": site})


@pytest.mark.parametrize(
    "source, column, level, value", [(nhefs, "smokeintensity", 0.5, 20), (nsw_mixtape, "re78", 0.1, 0)]
)
def test_a_quantile_at_an_atom_is_the_atom(source, column, level, value):
    data = source.load_pandas().data
    with pytest.warns(UserWarning, match=f"Ties: {np.sum(data[column] == value)} rows.*{column}.*threshold {value},"):
        assert one_step(Quantile(Y, level), Model(Y), data, columns={Y: column}).estimate == value


def test_an_atom_far_from_the_quantile_does_no_harm():
    earnings = np.maximum(noise + 0.6, 0)
    assert one_step(Quantile(Y, 0.75), Model(Y), {Y: earnings}).estimate == pytest.approx(
        np.sort(earnings)[299], abs=0.01
    )


@pytest.mark.slow
def test_other_parameters_name_the_atom():
    data, t = FRAME.assign(Y=np.maximum(FRAME.Y - 2, 0)), sp.Symbol("t")
    with pytest.raises(SymEIFError, match="Y has an atom.*tied at 0"):
        one_step(E(density(Y)), MODEL, data)
    with pytest.raises(SymEIFError, match="Ties: .*threshold 0"):
        one_step(Root(E(Pr(t >= Y, given=[W, Eq(A, 0)])) - 0.5, t), MODEL, data, **LINEAR)
    with pytest.warns(UserWarning, match="Y has an atom.*smooths"):
        one_step(Quantile(Y, 0.8), Model(Y), data[:30], law=Law.kde(data[:30], Y))


def test_a_frame_may_have_variables_for_labels():
    assert one_step(E(Y), Model(Y), pd.DataFrame({Y: noise})).estimate == pytest.approx(noise.mean())


def test_true_is_one():
    found = [one_step(E(MU.subs(A, x) - MU.subs(A, 0), given=[Eq(A, x)]), MODEL, FRAME, **LINEAR) for x in (1, True)]
    assert found[0].std_error == found[1].std_error > 0.05


@pytest.mark.parametrize(
    "dose", [Discrete("D", range(4)), Discrete("D", sp.S.Naturals0), Continuous("D", 0, 3), Continuous("D")]
)
def test_a_dose_is_not_moved_beyond_the_data(dose):
    data = FRAME.assign(D=np.arange(400) % 4)
    with pytest.raises(SymEIFError, match="moves D to 4, (outside its space|where the column 'D' has no data)"):
        one_step(E(E(Y, given=[W, dose]).subs(dose, dose + 1)), Model(W, dose, Y), data, **LINEAR)


def test_a_dose_may_be_moved_where_an_indicator_allows():
    D = Discrete("D", range(4))
    data, mu = FRAME.assign(D=np.arange(400) % 4, Y=np.arange(400) % 4 + noise / 100), E(Y, given=[W, D])
    for psi, value in (mu.subs(D, sp.Min(D + 1, 3)), 9 / 4), (Indicator(D < 3) * mu.subs(D, D + 1), 6 / 4):
        assert one_step(E(psi), Model(W, D, Y), data, **LINEAR).estimate == pytest.approx(value, abs=0.005)


def test_the_result_shows_which_label_is_one():
    data = FRAME.assign(A=pd.Categorical(np.where(a, "drug", "placebo"), ordered=True))
    assert "'drug' is A = 0, 'placebo' is A = 1" in repr(one_step(ATE, MODEL, data, **LINEAR))


@pytest.mark.parametrize("leak", ["Y", "A", "pounds", "arm", "wage"])
def test_the_outcome_or_the_treatment_among_the_covariates(leak):
    data = FRAME.assign(pounds=2.2 * FRAME.Y + 1, wage=np.exp(FRAME.Y), arm=np.where(a, "drug", "placebo"))
    with pytest.raises(SymEIFError, match=f"The column '{leak}', among those of W, also holds"):
        one_step(ATE, MODEL, data, columns={W: ["W", leak]}, **LINEAR)


def test_an_effect_modifier_may_be_among_the_covariates():
    V, options = Continuous("V"), {**LINEAR, "columns": {W: ["W", "site"], "V": "W"}}
    mu = E(Y, given=[W, V, A])
    result = one_step(E(V * (mu.subs(A, 1) - mu.subs(A, 0))), Model(W, V, A, Y), FRAME, **options)
    assert abs(result.estimate) < 3 * result.std_error < 0.3


def test_an_outcome_computed_from_the_covariates():
    with pytest.warns(UserWarning, match="perfect fit.*'Y'"):
        one_step(ATE, MODEL, FRAME.assign(Y=noise, after=noise + w), columns={W: ["W", "after"]}, **LINEAR)


def test_clipping_most_rows_warns():
    with pytest.warns(UserWarning, match=r"clip=0.45 changes \d\d% of the rows"):
        one_step(ATE, MODEL, FRAME, clip=0.45, **LINEAR)


@pytest.mark.parametrize(
    "events, message", [(0, "No events: Y is 0 in all of"), (2, "Few events: Y is 1 in only 2 of")]
)
def test_an_arm_without_events(events, message):
    y = np.where(a, np.cumsum(a) <= events, noise > 0)
    with pytest.warns(UserWarning) as caught:
        one_step(ATE, MODEL, FRAME.assign(Y=y), **LINEAR)
    assert f"{message} the {a.sum()} rows with A = 1" in str(caught[0].message)


def test_a_ratio_to_an_arm_without_events():
    with pytest.raises(SymEIFError, match="divides by zero.*No events: Y is 0 in all of .* with A = 0"):
        one_step(E(MU.subs(A, 1)) / E(MU.subs(A, 0)), MODEL, FRAME.assign(Y=a * (noise > 0)), **LINEAR)


def test_a_treatment_given_as_text_is_told_how_to_be_coded():
    with pytest.raises(SymEIFError, match=re.escape("data['A'].map({'drug': 0, 'placebo': 1})")):
        one_step(ATE, MODEL, FRAME.assign(A=np.where(a, "drug", "placebo")), **LINEAR)


def test_a_risk_below_zero():
    own = {"pi": 0.25, MU: 0.3}  # the weights are twice too large
    with pytest.warns(UserWarning, match=r"-0.\d+ is outside \[0, 1\].*tmle"):
        one_step(E(MU.subs(A, 1)), MODEL, FRAME.assign(Y=noise > 1.5), nuisances=own)


@pytest.mark.slow
def test_the_default_learners_find_a_product_among_many_covariates():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(600, 30))
    treated = rng.logistic(size=600) < 0.7 * x[:, 0] * x[:, 1]
    data = {W: x, A: treated, Y: 2 * treated + 2 * x[:, 0] * x[:, 1] + rng.normal(size=600)}
    result = one_step(ATE, MODEL, data, folds=2, nuisances={"pi": 0.5})
    assert abs(result.estimate - 2) < 3 * result.std_error < 0.35
    assert re.search(
        r"the default learner, which chose .* selected products.*; cross-validated R² 0.7", result.notes[1]
    )


def test_the_default_learners_use_one_thread_and_leave_the_limits_alone(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info()}

    seen, real = set(), default_learners._has_full_cells
    monkeypatch.setattr(default_learners, "_has_full_cells", lambda x: seen.update(threads()) or real(x))
    with threadpool_limits(2):
        before = threads()
        one_step(E(E(Y, given=[W]) ** 2), MODEL, FRAME[:20], folds=2)
        assert (seen, threads()) == ({1}, before)


def test_a_long_fit_shows_a_bar_in_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr(progress_module, "_PATIENCE", 0)
    one_step(ATE, MODEL, FRAME, **LINEAR)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    one_step(ATE, MODEL, FRAME, **LINEAR)
    assert "0/6" in capsys.readouterr().err


class Backwards(LogisticRegression):
    def fit(self, x, y):
        super().fit(x, 1 - y)
        self.classes_ = np.array([1, 0])
        return self


def test_a_classifier_may_order_its_classes_freely():
    plain, backwards = (
        one_step(ATE, MODEL, FRAME, **{**LINEAR, "classifier": c}) for c in (LogisticRegression(), Backwards())
    )
    assert backwards.eif_values == pytest.approx(plain.eif_values)


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [["site"], make_column_selector(dtype_exclude="number")])
@pytest.mark.parametrize("kind", [object, "category"])
def test_a_pipeline_selects_columns_by_name(chosen, kind):
    steps = ColumnTransformer([("site", OneHotEncoder(drop="first"), chosen), ("rest", "passthrough", ["W"])])
    piped = {role: make_pipeline(steps, LINEAR[role]) for role in ("regressor", "classifier")}
    data = FRAME.assign(site=FRAME.site.astype(kind), ignored=noise)
    result = one_step(ATE, MODEL, data, columns={W: ["ignored", "site", "W"]}, folds=2, **piped)
    plain = one_step(ATE, MODEL, data, columns={W: ["site", "W"]}, **LINEAR)
    assert result.eif_values == pytest.approx(plain.eif_values)
    with pytest.raises(SymEIFError, match="frame with the columns 'site'"):
        one_step(ATE, MODEL, data, columns={W: "site"}, **piped)


def test_a_regression_on_an_expression_is_one_on_its_column():
    X = Continuous("X")
    data = {W: w, X: noise, Y: FRAME.Y.to_numpy()}
    result = one_step(E(E(Y, given=[W + X]) ** 2), Model(W, X, Y), data, **LINEAR)
    plain = one_step(E(E(Y, given=[W]) ** 2), Model(W, Y), {**data, W: w + noise}, **LINEAR)
    assert result.eif_values == pytest.approx(plain.eif_values)
