"""An arm whose URDF comes on the latched topic."""

import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from edlmpc_ros import ConfigError
from edlmpc_ros.ros.messages import links
from support.arm import ARM, JOINTS, POSE, URDF, VELOCITIES, arm, gravity_torque
from support.stack import joint_state

pytest.importorskip("pinocchio")


def test_the_topic_gives_the_model_and_a_live_payload_counts_at_the_next_activation(stack):
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    stack.node.create_publisher(String, "/cell/robot_description", latched).publish(
        String(data=URDF)
    )
    stack.start(
        ARM,
        VELOCITIES,
        {"model.description": ""},
        arguments=("-r", "robot_description:=/cell/robot_description"),
    )
    commands, sensor = stack.listen("command"), stack.talk("measurement")

    def send():
        message = joint_state(stack.now(), **dict(zip(JOINTS, POSE, strict=True)))
        message.velocity = [0.0] * 3
        sensor.publish(message)

    def sends(payload):
        wanted = pytest.approx(gravity_torque(0.1, -0.4, payload), abs=1e-3)
        stack.until(lambda: any(list(one.effort) == wanted for one in commands), send, 0.005)

    sends(0)
    assert stack.transition("deactivate")
    assert stack.set("model.payload", 1.5).successful
    assert "model.armature: expected" in stack.set("model.armature", [0.1, 0.2]).reason
    assert stack.transition("activate")
    sends(1.5)


def test_efforts_go_into_no_field_for_positions_or_speeds():
    def fields(kind, *given):
        values = arm({"command.type": [kind], "command.fields": list(given)}).controller
        return {path.text for path in links(values, "command", values["inputs"])[0].paths}

    assert fields("trajectory_msgs/msg/JointTrajectory") == {"effort"}
    for kind, field in (
        ("trajectory_msgs/msg/JointTrajectory", "positions"),
        ("sensor_msgs/msg/JointState", "velocity"),
    ):
        with pytest.raises(ConfigError, match=r"command\.fields: .* but reach_effort is an effort"):
            fields(kind, field)
