description: A three-link arm reaches past a post for a part, and carries it under a lamp to the tray.
dynamics:
  ode: {q1: w1, q2: w2, q3: w3}
inputs: {w1: [-1, 1], w2: [-1, 1], w3: [-1, 1]}
bounds: {q1: [0, 3], q2: [-2.4, 2.4], q3: [-2.4, 2.4]}
define:
  elbow_x: cos(q1)
  elbow_y: sin(q1)
  wrist_x: elbow_x + 0.8*cos(q1 + q2)
  wrist_y: elbow_y + 0.8*sin(q1 + q2)
  tip_x: wrist_x + 0.6*cos(q1 + q2 + q3)
  tip_y: wrist_y + 0.6*sin(q1 + q2 + q3)
regions:
  pick: {shape: disc, over: [tip_x, tip_y], center: [0.9, 1.8], radius: 0.2}
  tray: {shape: box, tip_x: [-2, -1.5], tip_y: [0.3, 0.7]}
  tip_post: &post {shape: disc, over: [tip_x, tip_y], center: [1.8, 1.2], radius: 0.35}
  wrist_post: {<<: *post, over: [wrist_x, wrist_y]}
  tip_lamp: &lamp {shape: disc, over: [tip_x, tip_y], center: [-0.7, 2], radius: 0.45}
  wrist_lamp: {<<: *lamp, over: [wrist_x, wrist_y]}
  elbow_bench: {shape: box, elbow_y: [-inf, -0.2]}
  wrist_bench: {shape: box, wrist_y: [-inf, -0.2]}
  tip_bench: {shape: box, tip_y: [-inf, -0.2]}
formula: >-
  F[0,5] G[0,0.5] pick & G[9,10] tray
  & G[0,10](!tip_post & !wrist_post & !tip_lamp & !wrist_lamp
  & !tip_bench & !wrist_bench & !elbow_bench)
start: {q1: 0.2, q2: 0, q3: 0}
dt: 0.1
