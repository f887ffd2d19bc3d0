# Figures from the stlpy benchmarks (Kurtz and Lin), here in continuous time.
description: Dwell in one of two places, then reach the goal.
dynamics: double_integrator
inputs: {ax: [-0.5, 0.5], ay: [-0.5, 0.5]}
bounds: {x: [0, 10], y: [0, 10], vx: [-1, 1], vy: [-1, 1]}
regions:
  goal: {shape: box, x: [7, 8], y: [8, 9]}
  one: {shape: box, x: [1, 2], y: [6, 7]}
  two: {shape: box, x: [7, 8], y: [4.5, 5.5]}
  wall: {shape: box, x: [3, 5], y: [4, 6]}
formula: "F[0,15](G[0,5] one | G[0,5] two) & G[0,20] !wall & F[0,20] goal"
start: {x: 2, y: 2, vx: 0, vy: 0}
dt: 0.1
