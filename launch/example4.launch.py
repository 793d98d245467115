"""Example 4 of the paper: an unknown random disturbance."""

from launch import LaunchDescription

from edlmpc_ros.ros.launching import example


def generate_launch_description() -> LaunchDescription:
    return example("example4")
