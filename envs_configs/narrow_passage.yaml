# Figures from the stlpy benchmarks (Kurtz and Lin), here in continuous time.
description: Thread a narrow gap to either of two goals.
dynamics: double_integrator
inputs: {ax: [-0.5, 0.5], ay: [-0.5, 0.5]}
bounds: {x: [0, 10], y: [0, 10], vx: [-1, 1], vy: [-1, 1]}
regions:
  goal1: {shape: box, x: [7, 8], y: [8, 9]}
  goal2: {shape: box, x: [9.5, 10.5], y: [1.5, 2.5]}
  w1: {shape: box, x: [2, 5], y: [4, 6]}
  w2: {shape: box, x: [5.5, 9], y: [3.8, 5.7]}
  w3: {shape: box, x: [4.6, 8], y: [0.5, 3.5]}
  w4: {shape: box, x: [2.2, 4.4], y: [6.4, 11]}
formula: "F[0,25](goal1 | goal2) & G[0,25](!w1 & !w2 & !w3 & !w4)"
start: {x: 3, y: 3.6, vx: 0, vy: 0}
dt: 0.1
