"""Hearing the URDF on the latched topic `robot_description`."""

import os
from time import monotonic
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.robots.arm.build import needs_description, whole_text
from edlmpc_ros.scenario.parameter import Values

_PATIENCE_SECONDS = 10.0


def description(node: Any, values: Values) -> Values:
    """Return the URDF as a parameter's value. It may wait for the topic.

    A file is read here once, so that a later edit of it cannot slip in with a live change.
    """
    if not needs_description(values):
        return {"model.description": values["model.description"] or whole_text(values)}
    topic = node.resolve_topic_name("robot_description")
    # The node's own executor is busy with this very call.
    listener = rclpy.create_node(
        f"_edlmpc_description_{os.getpid()}",
        context=node.context,
        use_global_arguments=False,
        enable_rosout=False,
        start_parameter_services=False,
    )
    executor, deadline = (
        SingleThreadedExecutor(context=node.context),
        monotonic() + _PATIENCE_SECONDS,
    )
    heard: list[Any] = []
    try:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        listener.create_subscription(String, topic, heard.append, latched)
        executor.add_node(listener)
        while not heard and monotonic() < deadline:
            executor.spin_once(timeout_sec=0.1)
    finally:
        executor.shutdown()
        listener.destroy_node()
    if not heard or not heard[0].data.strip():
        raise ConfigError(
            f"model.file: is not given, and no URDF came on {topic} in {_PATIENCE_SECONDS:g} s; "
            "is robot_state_publisher running?"
        )
    return {"model.description": heard[0].data}
