"""Example 3 of the paper: Example 2 with a known disturbance."""

from launch import LaunchDescription

from edlmpc_ros.ros.launching import example


def generate_launch_description() -> LaunchDescription:
    return example("example3", has_constrained=True)
