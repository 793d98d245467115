"""What the launch files share. Only they import this, since it needs launch_ros.

`ros2 launch` runs on the system's Python, which may lack the solvers that the nodes have in a
virtual environment. So nothing else of the package is imported here.
"""

import os
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

_PACKAGE = "edlmpc_ros"
_NAMESPACE = "namespace"
# Time for the simulator to draw its plots after Ctrl-C.
_STOP_SECONDS = "30"
# To launch, any exit code but 0 is a death, and `edlmpc` answers Ctrl-C with 130. A shell in
# between can answer with 0 even while Python is still starting. Its background job ignores SIGINT,
# so the stop arrives once, though both the terminal and launch may send it.
_STOP_CLEANLY = """trap 'trap "" INT TERM; kill $!; wait; exit 0' INT TERM; "$@" & wait $!"""


def example(name: str, has_constrained: bool = False) -> LaunchDescription:
    """Describe a shipped scenario's two nodes. The launch ends when either does."""

    def nodes(context: Any) -> list[Node]:
        constrained = has_constrained and IfCondition(LaunchConfiguration("constrained")).evaluate(
            context
        )
        scenario = f"{name}_constrained" if constrained else name
        out = LaunchConfiguration("out").perform(context) or f"edlmpc_out/{scenario}"
        file = os.path.join(get_package_share_directory(_PACKAGE), "config", f"{scenario}.yaml")
        folder = ParameterValue(os.path.abspath(os.path.expanduser(out)), value_type=str)
        return [_node("edlmpc_controller", file), _node("plant_simulator", file, {"out": folder})]

    arguments = [_argument("out", "", "Folder for log.csv and the plots; default edlmpc_out/NAME")]
    if has_constrained:
        arguments.append(_argument("constrained", "false", "Use the paper's limits"))
    return _description(arguments, nodes)


def controller() -> LaunchDescription:
    """Describe the controller alone, with a user's parameter file."""

    def nodes(context: Any) -> list[Node]:
        file = os.path.expanduser(LaunchConfiguration("params_file").perform(context))
        if not os.path.isfile(file):
            # launch_ros would only warn, and start the node without it.
            raise RuntimeError(f"params_file: {file} is not a file")
        parameters: list[Any] = [{"autostart": True}, file]
        if LaunchConfiguration("autostart").perform(context):
            chosen = IfCondition(LaunchConfiguration("autostart")).evaluate(context)
            parameters.append({"autostart": chosen})
        return [_node("edlmpc_controller", *parameters, ends_launch=False)]

    arguments = [
        _argument("params_file", None, "The controller's parameter file"),
        _argument("autostart", "", "Configure and activate; default as in the file, else true"),
    ]
    return _description(arguments, nodes)


def simulation() -> LaunchDescription:
    """Describe a user's parameter file against the simulator. `edlmpc launch` does the work."""

    def process(context: Any) -> list[ExecuteProcess]:
        file, out, namespace, node = (
            LaunchConfiguration(name).perform(context)
            for name in ("params_file", "out", _NAMESPACE, "node")
        )
        if not namespace.startswith("/"):
            # What an including launch file has pushed.
            pushed = context.launch_configurations.get("ros_namespace", "")
            namespace = f"{pushed.rstrip('/')}/{namespace}"
        command = [ExecutableInPackage("edlmpc", _PACKAGE), "launch"]
        command += [f"--namespace={namespace}", f"--node={node}"]
        command += [f"--out={os.path.expanduser(out)}"] if out else []
        return [
            ExecuteProcess(
                cmd=["sh", "-c", _STOP_CLEANLY, "sh", *command, "--", os.path.expanduser(file)],
                name="edlmpc",
                output="screen",
                on_exit=_on_exit("edlmpc launch", ends_launch=True),
                sigterm_timeout=_STOP_SECONDS,
            )
        ]

    arguments = [
        _argument("params_file", None, "A parameter file; its plant_simulator section is optional"),
        _argument("out", "", "Folder for log.csv and the plots; default edlmpc_out/NAME"),
        _argument("node", "", "The controller's name, if the file has several"),
    ]
    return _description(arguments, process)


def _argument(name: str, default: str | None, description: str) -> DeclareLaunchArgument:
    return DeclareLaunchArgument(name, default_value=default, description=description)


def _description(arguments: list[Any], nodes: Any) -> LaunchDescription:
    namespace = _argument(_NAMESPACE, "", "Namespace of the nodes")
    return LaunchDescription([*arguments, namespace, OpaqueFunction(function=nodes)])


def _on_exit(executable: str, ends_launch: bool) -> Any:
    def on_exit(event: Any, context: Any) -> Any:
        if context.is_shutdown:
            return None
        if event.returncode == 2 or (ends_launch and event.returncode):
            # The only way to make launch itself exit with an error.
            raise RuntimeError(f"{executable} ended with exit code {event.returncode}")
        return Shutdown(reason=f"{executable} has finished") if ends_launch else None

    return on_exit


def _node(executable: str, *parameters: Any, ends_launch: bool = True) -> Node:
    return Node(
        package=_PACKAGE,
        executable=executable,
        namespace=LaunchConfiguration(_NAMESPACE),
        parameters=list(parameters),
        output="screen",
        on_exit=_on_exit(executable, ends_launch),
        sigterm_timeout=_STOP_SECONDS,
    )
