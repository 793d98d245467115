"""The controller alone, with your own parameter file."""

from launch import LaunchDescription

from edlmpc_ros.ros.launching import controller


def generate_launch_description() -> LaunchDescription:
    return controller()
