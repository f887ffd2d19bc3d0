# Figures from the stlpy benchmarks (Kurtz and Lin), here in continuous time.
description: Fetch two keys before passing their doors, with little time to spare.
dynamics: double_integrator
inputs: {ax: [-0.5, 0.5], ay: [-0.5, 0.5]}
bounds: {x: [0, 15], y: [0, 10], vx: [-2, 2], vy: [-2, 2]}
regions:
  goal: {shape: box, x: [14.1, 14.9], y: [4.1, 5.9]}
  w1: {shape: box, x: [8, 15.01], y: [-0.01, 4]}
  w2: {shape: box, x: [8, 15.01], y: [6, 10.01]}
  w3: {shape: box, x: [3.5, 5], y: [-0.01, 2.5]}
  w4: {shape: box, x: [-0.01, 2.5], y: [4, 6]}
  w5: {shape: box, x: [3.5, 5], y: [7.5, 10.01]}
  door1: {shape: box, x: [12.8, 14], y: [3.99, 6.01]}
  door2: {shape: box, x: [11.5, 12.7], y: [3.99, 6.01]}
  key1: {shape: box, x: [1, 2], y: [1, 2]}
  key2: {shape: box, x: [1, 2], y: [8, 9]}
formula: "G[0,25](!w1 & !w2 & !w3 & !w4 & !w5) & (!door1 U[0,25] key1) & (!door2 U[0,25] key2) & F[0,25] goal"
start: {x: 6, y: 1, vx: 0, vy: 0}
dt: 0.1
