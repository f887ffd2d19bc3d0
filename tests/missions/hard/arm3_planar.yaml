# A three-link planar arm with joint speeds as inputs reaches between two posts, then past them.
# No source: all figures are chosen here. Five points on the links are kept clear.
dynamics:
  ode: {q1: w1, q2: w2, q3: w3}
inputs: {w1: [-1, 1], w2: [-1, 1], w3: [-1, 1]}
bounds: {q1: [-3, 3], q2: [-2.6, 2.6], q3: [-2.6, 2.6]}
define:
  elbow_x: cos(q1)
  elbow_y: sin(q1)
  fore_x: elbow_x + 0.4*cos(q1 + q2)
  fore_y: elbow_y + 0.4*sin(q1 + q2)
  wrist_x: elbow_x + 0.8*cos(q1 + q2)
  wrist_y: elbow_y + 0.8*sin(q1 + q2)
  hand_x: wrist_x + 0.3*cos(q1 + q2 + q3)
  hand_y: wrist_y + 0.3*sin(q1 + q2 + q3)
  tip_x: wrist_x + 0.6*cos(q1 + q2 + q3)
  tip_y: wrist_y + 0.6*sin(q1 + q2 + q3)
regions:
  pick: {shape: disc, over: [tip_x, tip_y], center: [0.5, 1.7], radius: 0.1}
  place: {shape: disc, over: [tip_x, tip_y], center: [-1.5, 0.8], radius: 0.1}
  elbow_post0: &post0 {shape: disc, over: [elbow_x, elbow_y], center: [1.2, 1.2], radius: 0.35}
  fore_post0: {<<: *post0, over: [fore_x, fore_y]}
  wrist_post0: {<<: *post0, over: [wrist_x, wrist_y]}
  hand_post0: {<<: *post0, over: [hand_x, hand_y]}
  tip_post0: {<<: *post0, over: [tip_x, tip_y]}
  elbow_post1: &post1 {shape: disc, over: [elbow_x, elbow_y], center: [-0.3, 1.7], radius: 0.35}
  fore_post1: {<<: *post1, over: [fore_x, fore_y]}
  wrist_post1: {<<: *post1, over: [wrist_x, wrist_y]}
  hand_post1: {<<: *post1, over: [hand_x, hand_y]}
  tip_post1: {<<: *post1, over: [tip_x, tip_y]}
formula: >-
  F[0,8](G[0,0.5] pick & F[0,8] G[0,0.5] place)
  & G[0,16.5](!elbow_post0 & !fore_post0 & !wrist_post0 & !hand_post0 & !tip_post0
  & !elbow_post1 & !fore_post1 & !wrist_post1 & !hand_post1 & !tip_post1)
start: {q1: 0, q2: 0, q3: 0}
dt: 0.1
