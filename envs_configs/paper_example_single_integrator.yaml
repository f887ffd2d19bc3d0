# Figures from Yu, Tan and Dimarogonas, arXiv:2309.14347.
description: The paper's Example 1. Dwell in mu1, or cross mu2 into mu3.
dynamics: single_integrator
inputs: {vx: [-1, 1], vy: [-1, 1]}
bounds: {x: [-10, 10], y: [-8, 6]}
regions:
  mu1: {shape: disc, center: [-4, -4], radius: 1}
  mu2: {shape: disc, center: [4, 0], radius: 4}
  mu3: {shape: disc, center: [1, -4], radius: 2}
formula: "F[0,15](G[2,10] mu1 | mu2 U[5,10] mu3)"
start: {x: -6, y: 2}
dt: 0.1
