# Figures: Franka Panda link offsets from petercorke/robotics-toolbox-matlab (mdl_panda), joint and speed limits from its URDF,
# acceleration limits from RobotLocomotion/drake (franka_description). The tool, scene, formula and timing are chosen here.
# Joint speeds are the inputs. Five points on the arm are kept clear of two balls.
dynamics:
  ode: {q1: w1, q2: w2, q3: w3, q4: w4, q5: w5, q6: w6, q7: w7}
inputs:
  w1: [-2.175, 2.175]
  w2: [-2.175, 2.175]
  w3: [-2.175, 2.175]
  w4: [-2.175, 2.175]
  w5: [-2.61, 2.61]
  w6: [-2.61, 2.61]
  w7: [-2.61, 2.61]
bounds:
  q1: [-2.8973, 2.8973]
  q2: [-1.7628, 1.7628]
  q3: [-2.8973, 2.8973]
  q4: [-3.0718, -0.0698]
  q5: [-2.8973, 2.8973]
  q6: [-0.0175, 3.7525]
  q7: [-2.8973, 2.8973]
define:
  # Each joint turns two of a link's unit vectors: a points out, b to the side and c along it.
  a2x: cos(q2)*cos(q1)
  a2y: cos(q2)*sin(q1)
  a2z: -sin(q2)
  c2x: sin(q2)*cos(q1)
  c2y: sin(q2)*sin(q1)
  c2z: cos(q2)
  a3x: cos(q3)*a2x - sin(q3)*sin(q1)
  a3y: cos(q3)*a2y + sin(q3)*cos(q1)
  a3z: cos(q3)*a2z
  b3x: -sin(q3)*a2x - cos(q3)*sin(q1)
  b3y: -sin(q3)*a2y + cos(q3)*cos(q1)
  b3z: -sin(q3)*a2z
  a4x: cos(q4)*a3x + sin(q4)*c2x
  a4y: cos(q4)*a3y + sin(q4)*c2y
  a4z: cos(q4)*a3z + sin(q4)*c2z
  c4x: cos(q4)*c2x - sin(q4)*a3x
  c4y: cos(q4)*c2y - sin(q4)*a3y
  c4z: cos(q4)*c2z - sin(q4)*a3z
  a5x: cos(q5)*a4x + sin(q5)*b3x
  a5y: cos(q5)*a4y + sin(q5)*b3y
  a5z: cos(q5)*a4z + sin(q5)*b3z
  # The way that the tool points. The last joint turns about it, and moves no point.
  tool_x: sin(q6)*a5x - cos(q6)*c4x
  tool_y: sin(q6)*a5y - cos(q6)*c4y
  tool_z: sin(q6)*a5z - cos(q6)*c4z
  elbow_x: 0.0825*a3x + 0.316*c2x
  elbow_y: 0.0825*a3y + 0.316*c2y
  elbow_z: 0.0825*a3z + 0.316*c2z + 0.333
  wrist_x: elbow_x - 0.0825*a4x + 0.384*c4x
  wrist_y: elbow_y - 0.0825*a4y + 0.384*c4y
  wrist_z: elbow_z - 0.0825*a4z + 0.384*c4z
  fore_x: wrist_x - 0.19*c4x
  fore_y: wrist_y - 0.19*c4y
  fore_z: wrist_z - 0.19*c4z
  flange_x: wrist_x + 0.088*(cos(q6)*a5x + sin(q6)*c4x) + 0.107*tool_x
  flange_y: wrist_y + 0.088*(cos(q6)*a5y + sin(q6)*c4y) + 0.107*tool_y
  flange_z: wrist_z + 0.088*(cos(q6)*a5z + sin(q6)*c4z) + 0.107*tool_z
  tip_x: flange_x + 0.103*tool_x
  tip_y: flange_y + 0.103*tool_y
  tip_z: flange_z + 0.103*tool_z
regions:
  pick: {shape: ball, over: &tip [tip_x, tip_y, tip_z], center: [0.5, -0.35, 0.1], radius: 0.04}
  place: {shape: ball, over: *tip, center: [0.5, 0.35, 0.1], radius: 0.04}
  down: tool_z < -0.95
  table: {shape: box, tip_z: [-inf, 0.02]}
  tip_ball0: &ball0 {shape: ball, over: *tip, center: [0.5, 0, 0.15], radius: 0.2}
  flange_ball0: {<<: *ball0, over: [flange_x, flange_y, flange_z]}
  wrist_ball0: {<<: *ball0, over: [wrist_x, wrist_y, wrist_z]}
  fore_ball0: {<<: *ball0, over: [fore_x, fore_y, fore_z]}
  elbow_ball0: {<<: *ball0, over: [elbow_x, elbow_y, elbow_z]}
  tip_ball1: &ball1 {shape: ball, over: *tip, center: [0.45, 0.3, 0.55], radius: 0.16}
  flange_ball1: {<<: *ball1, over: [flange_x, flange_y, flange_z]}
  wrist_ball1: {<<: *ball1, over: [wrist_x, wrist_y, wrist_z]}
  fore_ball1: {<<: *ball1, over: [fore_x, fore_y, fore_z]}
  elbow_ball1: {<<: *ball1, over: [elbow_x, elbow_y, elbow_z]}
formula: >-
  F[0,3](G[0,0.3](pick & down) & F[0,3] G[0,0.3](place & down))
  & G[0,6.3](!table & !elbow_ball0 & !fore_ball0 & !wrist_ball0 & !flange_ball0 & !tip_ball0
  & !elbow_ball1 & !fore_ball1 & !wrist_ball1 & !flange_ball1 & !tip_ball1)
start: {q1: 0, q2: -0.785, q3: 0, q4: -2.356, q5: 0, q6: 1.571, q7: 0.785}
dt: 0.05
