import pytest

from edlmpc_ros import ConfigError
from edlmpc_ros.scenario.scenario import config_folder, find_scenario, load_scenario

BODY = """  ros__parameters:
    sample_time: 1e-3
    outputs: [y]
    inputs: [u]
    model.equations: ["y[k] = u[k-1]"]
"""


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "file.yaml"
        path.write_bytes(text.encode(encoding))
        return load_scenario(path, **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_marks_and_line_ends_change_nothing(load, encoding):
    text = "# caf\xe9\n" + find_scenario("example3_constrained").read_text()
    assert load(text.replace("\n", "\r\n"), encoding) == load(text)


@pytest.mark.parametrize(
    "key", ["edlmpc_controller", "/**/edlmpc_controller", "/ns/edlmpc_controller", "/**", "/*"]
)
def test_node_keys(load, key):
    values = load(f"{key}:\n{BODY}").controller
    assert (values["sample_time"], values["outputs"]) == (0.001, ("y",))


def test_a_shared_section_may_hold_other_nodes_parameters_but_no_typo(load):
    shared = (
        f"/**:\n{BODY}    steps: 5\n    horizon: 3\n    robot_name: x\n    use_sim_time: true\n"
    )
    scenario = load(shared)
    assert (scenario.controller["horizon"], scenario.plant["steps"]) == (3, 5)
    with pytest.raises(ConfigError, match="did you mean 'noise_filter'"):
        load(shared + "    noise_fliter: 0.5\n")


def test_two_controllers_need_a_choice(load):
    text = "".join(f"/{ns}/edlmpc_controller:\n{BODY}    horizon: {n}\n" for ns, n in ("a3", "b4"))
    assert load(text, node="b/edlmpc_controller").controller["horizon"] == 4
    with pytest.raises(ConfigError, match="--node"):
        load(text)


def test_integers_mixed_lists_and_empty_lists(load):
    lines = "    horizon: 5.0\n    weights.move: [1, 1.1]\n"
    lines += "    limits: {input_max: 50, move_max: [], output_max: null}\n"
    values = load(f"edlmpc_controller:\n{BODY}{lines}").controller
    assert (values["horizon"], values["weights.move"]) == (5, (1.0, 1.1))
    assert (values["limits.input_max"], values["limits.move_max"]) == ((50.0,), (float("inf"),))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("    weights: {mvoe: 1}", "7: unknown parameter 'weights.mvoe'.*'weights.move'"),
        ("    horizon: [1, 2", r"\d: broken YAML.*from line 7"),
        ("\thorizon: 2", "7: broken YAML.*tabs"),
        ("    horizon: \x07", "7: broken YAML"),
        ("    outputs: [z]", "7: outputs: is already set on line 4"),
        ("    horizon: ten", "7: horizon: expected a whole number"),
        ("    horizon:\xa03\n    method: explicit", r"\d: broken YAML.*no-break space"),
        ("plant_simulatr:\n  ros__parameters: {}", " has the key .* 'plant_simulator'"),
        ("    noise_filter: 0,5", "7: noise_filter: expected a number"),
        ("    model.a: [[1, 0], [0, 1]]", "7: model.a: .*flat lists"),
        ("    model.a: [&x 1, *x]", "7: .*aliases"),
        ("    model.a: " + "[" * 9000, "7: .*nest"),
        ("    horizon: !!python/object/apply:os.getpid [a, b]", "7: horizon: expected a whole"),
        ("other:\n  ros_parameters: {}", "8: expected 'ros__parameters'"),
    ],
    ids=lambda text: text[:30],
)
def test_errors_name_the_file_and_line(load, line, cause):
    with pytest.raises(ConfigError, match=f"file.yaml:{cause}"):
        load(f"edlmpc_controller:\n{BODY}{line}\n")


@pytest.mark.parametrize("path", sorted(config_folder().glob("*.yaml")), ids=lambda path: path.stem)
def test_a_written_file_reads_back_the_same(load, path):
    original = load_scenario(path)
    copy = load(original.to_text("a comment"))
    assert (copy.controller, copy.plant) == (original.controller, original.plant)
