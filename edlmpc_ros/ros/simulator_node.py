"""The node `plant_simulator`."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from rclpy.clock import Clock as NodeClock
from rclpy.clock import ClockType
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

from edlmpc_ros.errors import ConfigError, RunError
from edlmpc_ros.loop.lockstep import LOCKSTEP, LOCKSTEP_DISTURBED
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.settings import MAX_HORIZON
from edlmpc_ros.ros.messages import (
    Link,
    links,
    profiles,
    sensor_links,
    to_nanoseconds,
    to_stamp,
    trajectory,
)
from edlmpc_ros.ros.parameters import NodeParameters
from edlmpc_ros.ros.robot_topics import TaskTopics, description
from edlmpc_ros.ros.writers import Writer
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.parameter_file import read_sections, values_for
from edlmpc_ros.scenario.preset import preset_for
from edlmpc_ros.scenario.scenario import Scenario
from edlmpc_ros.scenario.schema import CONTROLLER, SIMULATOR
from edlmpc_ros.simulation.log import RunLog
from edlmpc_ros.simulation.plant import build_plant
from edlmpc_ros.simulation.report import Progress, finish
from edlmpc_ros.units import nanoseconds

_REPEAT_SECONDS = 0.05
_PATIENCE_SECONDS = 10.0
# /clock ticks this often in a sample, so that a timer can fire between two samples.
_CLOCK_TICKS = 4
_USUAL_PREVIEW = 50
_KEPT_TRACES = 100
# A row of a free run waits this long for its trace, which a busy machine delays.
_TRACE_SECONDS = 0.2
# A controller's topics are discovered one by one, so its first command may precede its trace's.
_DISCOVERY_SECONDS = 1.0


class _Trace(NamedTuple):
    """What the controller told of one step."""

    stamp: int
    values: dict[str, float]
    status: str


_NO_TRACE = _Trace(-1, {}, "")


class SimulatorNode(Node):
    """A plant on the measurement, signal and command topics. `options` go to Node.

    In lockstep, sample k is stamped k * sample_time and repeated until it is answered, so neither
    a slow machine nor a lost message changes the run.
    """

    def __init__(self, files: Sequence[Path] = (), **options: Any) -> None:
        super().__init__(SIMULATOR.node, **options)
        self.exit_code: int | None = None
        mirrored = partial(self._mirrored, files)
        values = SIMULATOR.complete(NodeParameters(self, SIMULATOR, files, _refuse, mirrored).given)
        self._values, self._lockstep = values, values["lockstep"]
        self._period = nanoseconds(values["sample_time"])
        self._plant = build_plant(values | preset_for(values).part(description)(self, values))
        self._input = self._plant.initial_input.copy()
        self._progress = Progress(values["steps"], self.get_logger().info)
        self._traces = deque([_NO_TRACE], maxlen=_KEPT_TRACES)
        self._unlogged: deque[tuple[int, list[float]]] = deque()
        self._answered: set[str] = set()
        self._sent = self._heard = monotonic()
        self._first_heard = np.inf
        self._ticks = self._samples = self._last_sample = 0
        # rclpy's first log line takes some 50 ms, so it has to come before the timer starts.
        self.get_logger().info("starting in lockstep" if self._lockstep else "starting a free run")
        self._connect(values)
        folder = Path(values["out"]).expanduser() if values["out"] else None
        self._log = RunLog(values, folder, self._plant.hidden_names)

    def close(self) -> None:
        """Write the plots, and say how the run went."""
        self._write_rows(0)
        if self._log.folder:
            self.get_logger().info("the run is over, so the controller times out; drawing plots")
        for line in finish(self._log):
            print(line, flush=True)

    def _mirrored(self, files: Sequence[Path], given: Values) -> Values:
        """Complete values that cannot stand alone from the controller's, as the commands do."""
        if all(given.get(name) for name in ("sample_time", "outputs", "inputs")):
            return given
        name = given.get("controller") or CONTROLLER.node
        node = name if name.startswith("/") else f"{self.get_namespace().rstrip('/')}/{name}"
        controller: Values = {}
        for path in files:
            # The controller itself warns of its doubtful names.
            controller |= values_for(read_sections(path), CONTROLLER, node, lambda doubt: None)
        return Scenario("", controller, given).plant if controller else given

    def _connect(self, values: Values) -> None:
        self._commands = links(values, "command", values["inputs"])
        sensors, signals = sensor_links(values)
        self._writers = _writers(sensors, signals, len(values["outputs"]), self._period)
        self._stamped = hasattr(sensors[0].message_type, "header")
        if self._lockstep:
            if not all(hasattr(link.message_type, "header") for link in sensors + self._commands):
                raise ConfigError("lockstep: needs measurement and command types with a header")
            if not all(hasattr(link.message_type, "header") for link in signals):
                raise ConfigError("lockstep: needs a signal.type with a header")
            for _, writer in self._writers:
                disturbed = values["disturbance.publish"]
                writer.message.header.frame_id = LOCKSTEP_DISTURBED if disturbed else LOCKSTEP
        for link in self._commands:
            for qos in profiles(values, "command"):
                self.create_subscription(link.message_type, link.topic, self._listener(link), qos)
        self._trace_topic = self.create_subscription(
            JointState, f"{values['controller']}/trace", self._on_trace, qos_profile_sensor_data
        ).topic_name
        for prefix, writer in self._writers:
            link, qos = writer.link, profiles(values, prefix)[0]
            writer.publisher = self.create_publisher(link.message_type, link.topic, qos)
        if values["disturbance.publish"]:
            self._disturbance = self.create_publisher(JointTrajectory, "disturbance", 10)
        self._task = preset_for(values).part(TaskTopics)(self, values)
        for _, writer in self._writers:
            if not self._lockstep and hasattr(writer.message, "header"):
                writer.message.header.frame_id = self._task.frame
        steady = NodeClock(clock_type=ClockType.STEADY_TIME)
        if values["clock_rate"]:
            self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        if self._lockstep:
            self.create_timer(_REPEAT_SECONDS, self._repeat, clock=steady)
        elif values["clock_rate"]:
            seconds = values["sample_time"] / _CLOCK_TICKS / values["clock_rate"]
            self.create_timer(seconds, self._tick_clock, clock=steady)
        else:
            self._timer = self.create_timer(values["sample_time"], self._tick)

    def _listener(self, link: Link) -> Any:
        return lambda message: self._on_command(link, message)

    def _on_command(self, link: Link, message: Any) -> None:
        command = link.read(message)
        if not np.isfinite(command).all() or (
            self._lockstep and to_nanoseconds(message.header.stamp) != self._plant.k * self._period
        ):
            return
        self._input[link.channels] = command
        self._answered.add(link.topic)
        self._heard = monotonic()
        self._first_heard = min(self._first_heard, self._heard)
        self._continue_lockstep()

    def _on_trace(self, message: JointState) -> None:
        values = dict(zip(message.name, message.position, strict=False))
        header = message.header
        self._traces.append(_Trace(to_nanoseconds(header.stamp), values, header.frame_id))
        self._continue_lockstep()

    def _continue_lockstep(self) -> None:
        if not self._lockstep or len(self._answered) < len(self._commands):
            return
        stamp = self._plant.k * self._period
        if self._traces[-1].stamp == stamp or self._never_traces():
            self._answered.clear()
            if self._advance(stamp):
                self._publish(stamp + self._period)

    def _never_traces(self) -> bool:
        """Whether the controller is of another kind. One that has merely ended is not."""
        return (
            self._traces[-1] is _NO_TRACE
            and not self.count_publishers(self._trace_topic)
            and monotonic() - self._first_heard > _DISCOVERY_SECONDS
        )

    def _repeat(self) -> None:
        self._continue_lockstep()
        self._complain_if_alone()
        if self._values["clock_rate"]:
            self._tick_clock()
        if monotonic() - self._sent >= _REPEAT_SECONDS:
            self._publish(self._plant.k * self._period)

    def _tick_clock(self) -> None:
        self._ticks += 1
        now = self._ticks * self._period // _CLOCK_TICKS
        self._clock_publisher.publish(Clock(clock=to_stamp(now)))
        if not self._lockstep and self._ticks % _CLOCK_TICKS == 0:
            self._sample(now, 1)

    def _tick(self) -> None:
        """Keep the plant in step with the clock, even if ticks were missed."""
        now = self.get_clock().now().nanoseconds
        due = (
            (now - self._last_sample + self._period // 10) // self._period if self._samples else -1
        )
        if not 0 <= due <= MAX_HORIZON:
            # On the timer's own beat, or one late tick would make every later stamp old.
            late = -(self._timer.time_until_next_call() or 0) % self._period
            self._last_sample, due = now - late - self._period, 1
        if due:
            self._last_sample += due * self._period
            self._sample(self._last_sample, due)

    def _sample(self, stamp: int, steps: int) -> None:
        if self._values["wait_for_controller"] and not self._answered:
            self._complain_if_alone()
        elif self._samples and not all(
            self._advance(stamp - age * self._period) for age in range(steps, 0, -1)
        ):
            return
        self._samples += 1
        self._publish(stamp)

    def _trace_of(self, stamp: int) -> _Trace:
        """Return a sample's own trace. With no stamps to go by, the latest has to do."""
        if not self._stamped:
            return self._traces[-1]
        near = (one for one in reversed(self._traces) if 2 * abs(one.stamp - stamp) < self._period)
        return next(near, _NO_TRACE)

    def _write_rows(self, left: float) -> None:
        while len(self._unlogged) > left:
            stamp, sample = self._unlogged.popleft()
            trace = self._trace_of(stamp)
            self._log.add_sample(sample, trace.values, trace.status)

    def _advance(self, stamp: int) -> bool:
        """Log the present sample, which has this stamp, and move on. Returns whether to go on."""
        if self.exit_code is not None:
            return False
        plant, waits = self._plant, self._stamped and not self._lockstep
        self._unlogged.append((stamp, self._log.sample(plant, self._input)))
        self._write_rows(
            waits * min(_TRACE_SECONDS / self._values["sample_time"], _KEPT_TRACES / 2)
        )
        self._progress(plant.k)
        if 0 < self._values["steps"] <= plant.k:
            self.exit_code = 0
            return False
        try:
            plant.advance(self._input.copy())
        except RunError as error:
            self.get_logger().error(str(error))
            self.exit_code = 1
        return self.exit_code is None

    def _publish(self, stamp: int) -> None:
        plant = self._plant
        # Until the controller has told its horizon, the first preview must cover any.
        unknown = MAX_HORIZON if self._lockstep and not plant.k else _USUAL_PREVIEW
        horizon = int(self._traces[-1].values.get(":horizon", unknown))
        if self._values["disturbance.publish"]:
            rows = plant.disturbance.rows(plant.k, horizon + 1)
            self._disturbance.publish(trajectory(plant.names, rows, stamp, self._period, 0))
        self._task.publish(plant.k, stamp)

        def preview() -> Array:
            outputs = np.tile(plant.measurement, (horizon + 1, 1))
            return np.hstack((outputs, plant.preview(horizon + 1)))

        readings = [*plant.measurement.tolist(), *plant.signals.tolist()]
        for prefix, writer in self._writers:
            writer.publish(readings, stamp, preview if prefix == "signal" else None)
        self._sent = monotonic()

    def _complain_if_alone(self) -> None:
        if monotonic() - self._heard > _PATIENCE_SECONDS:
            self._heard = monotonic()
            slow = self._lockstep and self._values["sample_time"] > _PATIENCE_SECONDS
            advice = " It answers at once only with trigger: measurement." if slow else ""
            self.get_logger().warning(f"waiting for a command; is the controller active?{advice}")


def _writers(
    sensors: list[Link], signals: list[Link], outputs: int, period: int
) -> list[tuple[str, Writer]]:
    """Return a writer for each topic, the signals' first. Their channels follow the outputs."""
    topics, writers = {link.topic: link for link in sensors}, []
    for link in signals:
        link = link._replace(channels=[outputs + channel for channel in link.channels])
        sensor = topics.pop(link.topic, None)
        if sensor:
            link = link._replace(
                channels=sensor.channels + link.channels, paths=sensor.paths + link.paths
            )
        writers.append(("signal", Writer(link, "signal", period, first_step=0)))
    return writers + [("measurement", Writer(link, "measurement")) for link in topics.values()]


def _refuse(changes: Values) -> None:
    raise ConfigError(f"{next(iter(changes))}: the simulator's parameters are fixed at start-up")
