"""Example 1 of the paper: a linear plant follows a ramp."""

from launch import LaunchDescription

from edlmpc_ros.ros.launching import example


def generate_launch_description() -> LaunchDescription:
    return example("example1")
