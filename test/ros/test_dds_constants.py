"""Parameters whose names the user chooses."""

import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import ListParameters

from edlmpc_ros.scenario.scenario import load_scenario
from support.scenarios import LAG
from support.stack import Lockstep

PLANT = {
    "sample_time": 0.1,
    "outputs": ["a"],
    "inputs": ["u"],
    "model.equations": ["a' = x - a", "x' = (gain*u - x)/lag"],
    "model.constants.gain": 1,
    "model.initial_state.x": 0.5,
    "autostart": False,
}


def test_constants_are_declared_set_and_dumped(stack, tmp_path):
    stack.start(PLANT, arguments=["-p", "model.constants.lag:=2"])
    assert stack.set("model.constants.gain", 3).successful
    assert "expected a number" in stack.set("model.constants.gain", "much").reason
    assert "has no value" in stack.set("model.constants.gain", "").reason
    assert not stack.set("model.constants.other", 1.0).successful
    names = stack.call(ListParameters, "edlmpc_controller/list_parameters").result.names
    values = {name: stack.get(name) for name in names}
    values = {name: v.tolist() if hasattr(v, "tolist") else v for name, v in values.items()}
    dump = tmp_path / "dump.yaml"
    dump.write_text(yaml.safe_dump({"/edlmpc_controller": {"ros__parameters": values}}))
    model = load_scenario(dump).model()
    assert (model.constants, model.initial_state.tolist()) == ({"gain": 3, "lag": 2}, [0, 0.5])
    assert "ignores it" not in stack.output()


def test_constraints_and_their_constants_are_live(stack):
    values = {"model.constants.most": 0.5, "constraints": "torque <= most"}
    stack.start(LAG, values, {"reference.expressions": "9", "safety.timeout": 60})
    plant, reports = Lockstep(stack), stack.listen("/diagnostics", DiagnosticArray)

    def reported(name):
        return [v.value for m in reports for s in m.status for v in s.values if v.key == name]

    assert plant.step(0.0) == 0.5
    stack.until(lambda: "constraints[0]" in reported("active limits"))
    assert reported("solver")[-1] == "stage-wise QP"
    assert stack.set("model.constants.most", 0.25).successful and plant.step(0.0) == 0.25
    refused = stack.set("constraints", ["torque >= 1", "torque <= most"])
    assert "constraints[0] 'torque >= 1' and constraints[1]" in refused.reason
    assert stack.set("constraints", ["torque^2 <= 4"]).successful
    assert plant.step(0.0) == pytest.approx(2, abs=1e-4)
    assert stack.set("constraints", "").successful and plant.step(0.0) > 5
    stack.until(lambda: reported("solver")[-1] == "gain")
