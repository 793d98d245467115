import math

import numpy as np
import pytest

from edlmpc_ros import ConfigError, LinearModel, from_equations
from edlmpc_ros.model.equations.time_formulas import Signal
from support.plants import RandomPlant


def siso(equation):
    return from_equations([equation], ["y"], ["u"], 0.5)


def value(formula, k=3):
    return Signal("reference", [formula], 1, 0.5).rows(k, 1)[0, 0]


@pytest.mark.parametrize(
    "equation",
    [
        "y[k] = 0.8*y[k-2] + u[k-4] + 0.5*u[k-5]",
        "y(k) = 0.8*y(k-2) + u(k-4) + u(k-5)/2",
        "y[k+1] = 0.8*y[k-1] + u[k-3] + 2^-1*u[k-4]",
        "y[k] = 0.8\u00b7y[k\u22122] + u[k-4]\n + sqrt(0.25)*u[k-5]",
    ],
)
def test_orders_and_dead_time_are_derived(equation):
    model = siso(equation)
    assert isinstance(model, LinearModel)
    assert (model.output_order, model.input_order, model.delays.tolist()) == (2, 5, [[4]])
    assert model.coefficients.tolist() == [[0, 0.8, 0, 0, 0, 1, 0.5]]


def test_dead_time_through_another_output():
    model = from_equations(["a[k] = u[k-2]", "b[k] = a[k-3]^2 + v[k-9]"], ["a", "b"], ["u", "v"])
    assert model.delays.tolist() == [[2, math.inf], [5, 9]]


def test_the_papers_power_notation():
    assert siso("y(k) = y^2(k-1) + u^3(k-1)").evaluate(np.array([3.0, 2.0]), 0) == 17


@pytest.mark.parametrize("term", ["sign(y[k-1])", "floor(y[k-1])", "(y[k-1] > 0)", "t", "y[k-1]%2"])
def test_a_flat_or_timed_term_is_not_taken_for_linear(term):
    assert not isinstance(siso(f"y[k] = u[k-1] + {term}"), LinearModel)


def test_k_is_the_index_as_written():
    assert siso("y[k+1] = u[k] + k + t").evaluate(np.zeros(2), 5) == 4 + 2


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("round(2.5) + 10*round(-0.5)", 3 - 10),
        ("-2^2", -4),
        ("-k % 2 + k // 2", 2),
        ("1 if 2 < k <= 3 and not t > 2 else 0", 1),
        ("min(k, 5, 2) + max(t, 0) + clip(9, 0, k)", 6.5),
        ("atan2(1, k) + hypot(k, 4) + pi", math.atan2(1, 3) + 5 + math.pi),
        ("log(k - 5) if k > 5 else 7", 7),
        ("+".join(["k"] * 1500), 4500),
    ],
    ids=lambda item: str(item)[:30],
)
def test_formulas(formula, expected):
    assert value(formula) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("u[k]", "not causal"),
        ("y[k+1] + u[k-1]", "not causal"),
        ("uu[k-1]", "did you mean 'u'"),
        ("sinn(u[k-1])", "did you mean 'sin'"),
        ("u", "needs a time index"),
        ("u[k-1.5]", "whole number"),
        ("u[k-100000]", "limit of 500"),
        ("0.5u[k-1]", r"needs '\*'"),
        ("u[k-1]/0", "divides by zero"),
        ("u[k-1] + rand()", "simulator's disturbance"),
        ("sin(u[k-1], 2)", "takes 1"),
        ("u[k-1] * 9**9**9", "too large"),
        ("u[k-1] * 1" + "0" * 400, "too large"),
        ("__import__('os').getcwd()", "only numbers"),
        ("u[k-1].real", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("[x for x in u]", "only numbers"),
        ("u[k-1] << 2", "not allowed"),
        ("-" * 1500 + "u[k-1]", "nested"),
        ("(" * 500 + "u[k-1]" + ")" * 500, "nested"),
        ("+".join(["u[k-1]"] * 1000), "limit is 2000"),
        ("1" * 30000, "limit is 20000"),
    ],
    ids=lambda text: text[:25],
)
def test_bad_equations_name_the_cause(right, cause):
    with pytest.raises(ConfigError, match=rf"^model.equations\[0\]: .*{cause}"):
        siso(f"y[k] = {right}")


def test_a_draw_belongs_to_its_sample():
    one, other = (Signal("w", ["rand()", "randn()"], 2, 1.0, seed=4) for _ in range(2))
    late = other.rows(9000, 5).copy()
    rows = one.rows(0, 10_000)
    assert np.array_equal(rows[9000:9005], late)
    assert rows.mean(axis=0) == pytest.approx([0.5, 0], abs=0.03)
    assert rows.std(axis=0) == pytest.approx([12**-0.5, 1], abs=0.03)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("distance", [3, 1e-4, 1e-9, 1e-14, 0])
def test_pjm_identity_holds_to_rounding_and_tends_to_the_jacobian(seed, distance):
    plant = RandomPlant(seed)
    model = plant.model()
    previous = plant.rng.normal(size=model.size)
    moved = plant.rng.random(model.size) < 0.8
    current = previous + distance * plant.rng.normal(size=model.size) * moved
    pjm = model.pjm(previous, current)
    change = model.evaluate(current, 0) - model.evaluate(previous, 0)
    assert pjm @ (current - previous) == pytest.approx(change, abs=2e-14)
    assert pjm == pytest.approx(model.jacobian(previous), abs=3 * distance + 1e-9)


def test_pjm_of_example_2_is_the_corrected_printed_one():
    from edlmpc_ros.scenario.scenario import load_scenario

    model = load_scenario("example2").model()
    old, change = np.random.default_rng(0).normal(size=(2, 12))
    square = 2 * old[2:4] + change[2:4]
    cubic = 0.4 * (3 * old[10:] ** 2 + 3 * old[10:] * change[10:] + change[10:] ** 2)
    expected = np.zeros((2, 12))
    expected[:, 2:4] = [[1, 0.7], [0.5, 1.3]] * square
    expected[:, 8:] = [[1, 0.5, cubic[0], 0.5], [0.4, 1.2, 0.2, cubic[1]]]
    assert model.pjm(old, old + change) == pytest.approx(expected, abs=1e-13)
