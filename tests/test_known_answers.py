import general_cases
import hidden_cases
import mpmath
import pytest
import survival_cases
from cases import ANSWERS, CASES
from support import assert_digits

import symeif as se

ALL = CASES | general_cases.CASES | hidden_cases.CASES | survival_cases.CASES


@pytest.mark.parametrize("name", ALL)
def test_both_routes_give_the_published_answer(name):
    psi, model, law, at = ALL[name]()
    want, derivation = ANSWERS[name], se.derive(psi, model)
    digits = want.get("digits", 20)  # fewer where the answer solves an integral equation
    numeric = se.numeric_eif(psi, model, law, at, digits=digits)
    assert_digits(se.evaluate(psi, law, model=model, digits=digits), want["value"], digits)
    assert_digits(derivation.evaluate(law, at, digits=digits), want["eif"], digits)
    assert_digits(numeric.value, want["eif"], digits)
    assert_digits(derivation.bound(law, digits=min(digits, 12)), want["bound"], min(digits, 12))
    with mpmath.workdps(40):
        assert abs(numeric.value - mpmath.mpf(want["eif"])) <= numeric.error + abs(numeric.value) * 1e-29
    assert_digits(derivation.lambdify(law, digits=digits // 2)(at), want["eif"], min(digits // 2, 10) - 1)
    assert "phi" in repr(derivation) and r"\varphi" in derivation.latex()


EXAMPLE_1, EXAMPLE_2 = "average_density_known_mean", "g_computation_markov"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "epsilon", "lam", "slope"),
    [  # from plain scripts with mpmath's quad and findroot
        (EXAMPLE_1, 1e-3, 1e-1, "-0.9178719770434837411689"),
        (EXAMPLE_1, 1e-3, 1e-6, "497.0970415697838535778"),
        (EXAMPLE_1, 1e-6, 1e-2, "-0.9620474251282110795301"),
        (EXAMPLE_1, 1e-30, 1e-10, "-0.9625420979020979020486"),
        (EXAMPLE_1, "1e-1000", "1e-30", "-0.9625420979020979020979"),
        (EXAMPLE_2, 1e-4, 1e-1, "7.020781067320673313389"),
        (EXAMPLE_2, 1e-8, 1e-2, "7.250527093808684202511"),
        (EXAMPLE_2, 1e-30, 1e-10, "7.250632173769108906303"),
    ],
)
def test_reference_secants(name, epsilon, lam, slope):
    assert_digits(se.secant(*CASES[name](), epsilon=epsilon, lam=lam, digits=22), slope, 21)


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "slope"), [(1, "8.899578237455926904584"), (0.1, "7.265822503425962506995")])
def test_reference_derivatives(lam, slope):
    assert_digits(se.pathwise_derivative(*CASES[EXAMPLE_2](), lam=lam, digits=22), slope, 21)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_derivative_tends_to_the_eif(name):
    assert_digits(se.pathwise_derivative(*CASES[name](), lam=1e-9, digits=10), ANSWERS[name]["eif"], 9)
