<!-- A two-link arm in a vertical plane. At zero angles it hangs straight down. -->
<mujoco model="arm">
  <compiler angle="radian"/>
  <option timestep="0.002" integrator="implicitfast"/>
  <default>
    <geom contype="0" conaffinity="0"/>
    <joint type="hinge" axis="0 -1 0"/>
  </default>
  <worldbody>
    <body name="upper_arm" pos="0 0 1">
      <joint name="shoulder" armature="0.1" damping="0.3" frictionloss="0.15"/>
      <geom type="capsule" fromto="0 0 0 0 0 -0.4" size="0.03" mass="2.0"/>
      <body name="forearm" pos="0 0 -0.4">
        <joint name="elbow" armature="0.05" damping="0.15" frictionloss="0.05"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.3" size="0.025" mass="1.0"/>
        <body name="hand" pos="0 0 -0.3">
          <geom type="sphere" size="0.04" mass="0.2"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="shoulder_torque" joint="shoulder" ctrlrange="-15 15"/>
    <motor name="elbow_torque" joint="elbow" ctrlrange="-5 5"/>
  </actuator>
</mujoco>
