import json
import math
from pathlib import Path

import numpy as np
import pytest

from edlmpc_ros import (
    Controller,
    LinearModel,
    from_equations,
    from_transfer_functions,
    load_scenario,
)
from edlmpc_ros.identify.equation import Search
from edlmpc_ros.identify.identification import identify
from edlmpc_ros.identify.logs.recording import Recording, Segment
from support.scenarios import respond
from support.sweep import sweep

DATA = Path(__file__).parents[3] / "shared" / "data"
MEASURED = pytest.mark.skipif(
    not DATA.is_dir(), reason="the measured logs are not in ../shared/data"
)


def steps(rng, count, inputs=1, hold=12, binary=True):
    levels = rng.uniform(-1, 1, (count // hold + 1, inputs))
    return (np.sign(levels) if binary else levels).repeat(hold, axis=0)[:count]


def outputs_of(model, u):
    return np.vstack((np.zeros(model.output_count), respond(model, u[:-1])))


def recording(*segments):
    u, y = segments[0]
    names = (tuple(f"{c}{i}" for i in range(x.shape[1])) for c, x in (("u", u), ("y", y)))
    return Recording("made", *names, 0.1, [Segment(*one) for one in segments], [], {})


def write_log(path, u, y):
    rows = np.column_stack((0.1 * np.arange(len(u)), u, y))
    np.savetxt(path, rows, delimiter=",", header="time,u,y", comments="")
    return path


@pytest.mark.parametrize("delay", [1, 4, 37])
def test_a_clean_log_gives_the_exact_model_despite_offsets_and_a_gap(delay):
    plant = LinearModel([1.5, -0.7], [0] * (delay - 1) + [0.1, 0.05])
    u = steps(np.random.default_rng(delay), 900, hold=3)
    y = outputs_of(plant, u)
    found = identify(recording((u[100:500] + 40, y[100:500] - 7), (u[560:] + 40, y[560:] - 7)))
    assert found.model.coefficients == pytest.approx(plant.coefficients, abs=1e-6)
    assert found.comparisons[0].fits[0] > 99.99 and not found.warnings()


@pytest.mark.parametrize("seed", sweep(range(4), 2))
def test_noise_on_the_output_does_not_bias_the_model(seed):
    rng = np.random.default_rng(seed)
    plant = from_transfer_functions(["2*exp(-0.5*s)/((2*s + 1)*(0.7*s + 1))"], (1, 1), 0.1)
    u = steps(rng, 4000, hold=25)
    clean = outputs_of(plant, u)
    y = clean + 0.2 * clean.std() * rng.normal(size=clean.shape)
    found = identify(recording((u, y)))
    step = np.ones((150, 1))
    response = respond(found.model, step) - respond(found.model, 0 * step)
    assert response == pytest.approx(respond(plant, step), abs=0.05)
    assert found.equations[0].order == 2 and found.equations[0].linear
    assert found.noise == pytest.approx(0.2 * clean.std(), rel=0.1)


def test_a_coupled_plant_with_its_dead_times_and_an_input_that_does_nothing():
    texts = ["1/(s + 1)", "-0.5/(s + 1)", "0", "2/(s^2 + s + 2)"]
    plant = from_transfer_functions(texts, (2, 2), 0.1, [0.0, 0.7, 0.0, 0.3])
    rng = np.random.default_rng(0)
    u = steps(rng, 1500, inputs=2)
    figures = identify(
        recording((u, outputs_of(plant, u) + 0.005 * rng.normal(size=u.shape)))
    ).summary()
    assert np.array(figures["gain"]) == pytest.approx(np.array([[1, -0.5], [0, 1]]), abs=0.01)
    assert figures["dead_time"] == [[0, pytest.approx(0.7)], [None, pytest.approx(0.3)]]


def test_an_unstable_plant_logged_under_feedback_is_found_and_flagged():
    rng = np.random.default_rng(0)
    wish, u, y, state = steps(rng, 1000), np.zeros((1000, 1)), np.zeros((1000, 1)), 0.0
    for k in range(1000):
        y[k] = state + 0.002 * rng.normal()
        u[k] = wish[k] - 2 * y[k]
        state = 1.05 * state + 0.1 * u[k]
    found = identify(recording((u, y)))
    assert found.model.coefficients.ravel() == pytest.approx([1.05, 0.1], abs=2e-3)
    assert "unstable" in found.warnings()[0] and json.dumps(found.summary(), allow_nan=False)


def test_a_nonlinear_plant_gets_a_sparse_polynomial_that_holds_on_new_data():
    equation = "y0[k] = 0.7*y0[k-1] + 0.5*u0[k-2] + 0.3*u0[k-2]^2 - 0.15*y0[k-1]*u0[k-2]"
    plant, rng = from_equations([equation], ["y0"], ["u0"]), np.random.default_rng(0)
    u, fresh = (steps(rng, 1200, hold=6, binary=False) for _ in range(2))
    log = recording((u, outputs_of(plant, u) + 0.02 * rng.normal(size=u.shape)))
    check = recording((fresh, outputs_of(plant, fresh)))
    found, linear = (identify(log, Search(kind), check) for kind in ("auto", "linear"))
    assert found.comparisons[1].fits[0] > 99 and linear.comparisons[1].fits[0] < 85
    assert found.equations[0].text.count("e-") + found.equations[0].text.count(")*") < 8


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (lambda u: 2 * u, "moves together"),
        (lambda u: 0 * u, "never changes"),
        (lambda u: (np.arange(len(u)) > 99)[:, None] * 1.0, "only once"),
        (lambda u: np.sin(np.arange(len(u)) / 9)[:, None], "single sine"),
    ],
)
def test_too_little_excitation_is_flagged(second, cause):
    first = steps(np.random.default_rng(0), 300)
    u = np.hstack((first, second(first)))
    y = outputs_of(LinearModel([[[0.8]]], [[[0.2, 0.1]]]), u)
    assert any(
        cause in text for text in identify(recording((u, y)), Search("linear", 1)).warnings()
    )


def test_the_command_writes_a_file_that_the_others_accept(edlmpc, tmp_path):
    rng = np.random.default_rng(0)
    u = steps(rng, 600)
    y = outputs_of(LinearModel([0.9], [0, 0.2]), u) + 0.01 * rng.normal(size=u.shape)
    log = write_log(tmp_path / "log.csv", 5 + u, 20 + y)
    arguments = ("identify", log, "--inputs", "u", "--outputs", "y", "--out", "found.yaml")
    code, out, _ = edlmpc(*arguments)
    assert (
        code == 0
        and "on log.csv (the log that it was fitted to" in out
        and "dead time 0.1 s" in out
    )
    assert (tmp_path / "found_fit.png").exists()
    noise = load_scenario("found.yaml").controller["measurement.noise"]
    assert noise == pytest.approx([0.01], rel=0.15)
    limits = load_scenario("found.yaml").settings().limits
    assert (limits.input_min, limits.input_max) == ((4,), (6,))
    assert json.loads(edlmpc("analyze", "found.yaml", "--json")[1])["peak_sensitivity"] <= 2.001
    assert (
        edlmpc("simulate", "found.yaml", "--set", "reference.expressions=21", "--out", "run")[0]
        == 0
    )
    assert np.loadtxt("run/log.csv", delimiter=",", skiprows=1)[-1, 2] == pytest.approx(
        21, abs=0.05
    )
    assert "--force" in edlmpc(*arguments)[2]
    assert edlmpc(*arguments[:-1], log, "--force")[0] == 2 and log.read_text().startswith(
        "time,u,y"
    )


@pytest.mark.parametrize(
    ("u", "y", "cause"),
    [(np.ones(99), np.arange(99), "no input ever"), (np.arange(99), np.ones(99), "never changes")],
)
def test_a_log_with_nothing_in_it(edlmpc, tmp_path, u, y, cause):
    log = write_log(tmp_path / "log.csv", u, y)
    code, _, err = edlmpc("identify", log, "--inputs", "u", "--outputs", "y", "--out", "x.yaml")
    assert code == 2 and cause in err and not (tmp_path / "x.yaml").exists()


def free_run_fit(path, u, y, start=0, scored=0):
    """Simulate the written file from the first samples, with none of the identification's code."""
    model = load_scenario(path).model()
    simulated, order = y.copy(), model.output_order
    padded = np.vstack((u[:1].repeat(model.input_order, axis=0), u))
    for k in range(max(order, start), len(y)):
        past = np.r_[
            simulated[k - order : k][::-1].ravel(), padded[k : k + model.input_order][::-1].ravel()
        ]
        simulated[k] = model.evaluate(past, k)
    y, simulated = (values[max(order, start, scored) :] for values in (y, simulated))
    return 100 * (1 - np.linalg.norm(y - simulated, axis=0) / np.linalg.norm(y - y.mean(0), axis=0))


@MEASURED
def test_the_tclab_log(edlmpc):
    log = DATA / "tclab_two_heaters.txt"
    names = ("--inputs", "Heater 1", "Heater 2", "--outputs", "Temperature 1", "Temperature 2")
    figures = json.loads(edlmpc("identify", log, *names, "--out", "lab.yaml", "--json")[1])
    rows = np.loadtxt(log, delimiter=",", skiprows=1)
    assert min(figures["fit"]) >= 95 and max(figures["order"]) <= 4
    # Heat cools nothing, so a negative gain is the log's shortness.
    gains, certain = np.array(figures["gain"]), np.array(figures["sign_certain"])
    assert (gains[certain] > 0).all() and certain.diagonal().all()
    assert free_run_fit("lab.yaml", rows[:, 1:3], rows[:, 3:5]).min() >= 95


@MEASURED
def test_the_buck_converters_validation_log(edlmpc):
    check = DATA / "buck_valid.csv"
    options = ("--inputs", "input", "--outputs", "y", "--validate", check, "--out", "buck.yaml")
    figures = json.loads(edlmpc("identify", DATA / "buck_id.csv", *options, "--json")[1])
    rows = np.loadtxt(check, delimiter=",", skiprows=1)
    assert figures["fit"][0] >= 70 and figures["fit_measured_on"] == str(check)
    u, y = rows[:, 1:2], rows[:, 2:]
    # The reported run smooths its first samples, and is scored after 14 of them.
    assert free_run_fit("buck.yaml", u, y, 2, 14) == pytest.approx(figures["fit"], abs=1)
    assert free_run_fit("buck.yaml", u, y) >= 70
    assert edlmpc("simulate", "buck.yaml")[0] == 0


def test_a_stretch_too_short_to_fit_is_noted():
    u = steps(np.random.default_rng(0), 400)
    y = outputs_of(LinearModel([0.8], [0.2]), u)
    assert not identify(recording((u, y))).notes
    assert identify(recording((u, y), (u[:15], y[:15]))).summary()["notes"] == [
        "Left stretches under 20 samples out of the fit: 1."
    ]


def test_a_bag_of_a_turning_base_gives_a_controller_that_crosses_pi(edlmpc):
    rosbag2 = pytest.importorskip("rosbags.rosbag2")
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS2_HUMBLE)
    kinds = {name.split("/")[-1]: kind for name, kind in store.types.items()}
    plant = LinearModel([1.8, -0.8], [0.02])
    u = steps(np.random.default_rng(0), 600, hold=25)
    yaw = 3 + outputs_of(plant, u)[:, 0]
    with rosbag2.Writer(Path("bag"), version=9) as writer:
        still = kinds["Vector3"](0, 0, 0)
        for topic, messages in {
            "/cmd_vel": [kinds["Twist"](still, kinds["Vector3"](0, 0, turn)) for (turn,) in u],
            "/attitude": [kinds["Quaternion"](0, 0, np.sin(a / 2), np.cos(a / 2)) for a in yaw],
        }.items():
            kind = messages[0].__msgtype__
            connection = writer.add_connection(topic, kind, typestore=store)
            for k, message in enumerate(messages):
                writer.write(connection, (10 + k) * 10**8, store.serialize_cdr(message, kind))
    channels = ("--inputs", "turn=/cmd_vel:angular.z", "--outputs", "heading=/attitude:yaw")
    code, out, _ = edlmpc("identify", "bag", *channels, "--out", "base.yaml", "--json")
    assert code == 0 and json.loads(out)["fit"][0] > 99.9

    controller = Controller.from_file("base.yaml")
    assert controller.model.coefficients == pytest.approx(plant.coefficients, abs=1e-5)
    angles = [3.0, 3.0]
    for _ in range(200):
        (turn,) = controller.step([math.remainder(angles[-1], math.tau)], [-3.0]).u
        angles.append(1.8 * angles[-1] - 0.8 * angles[-2] + 0.02 * turn)
    assert angles[-1] == pytest.approx(math.tau - 3, abs=1e-3) and min(angles) >= 3
