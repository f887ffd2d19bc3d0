# Figures from Yu, Tan and Dimarogonas, arXiv:2309.14347.
description: The paper's complex mission, on a unicycle.
dynamics: unicycle
inputs: {v: [-1, 1], omega: [-1, 1]}
bounds: {x: [-5, 5], y: [-5, 5]}
regions:
  mu1: {shape: disc, center: [-2, 2], radius: 1}
  mu2: {shape: disc, center: [1.5, 0.5], radius: 1}
  mu3: {shape: disc, center: [-1, 0], radius: 1.5}
  mu4: {shape: disc, center: [0, 1.5], radius: 1}
  mu5: {shape: box, x: [-3.5, -2.5], y: [-2, -1]}
formula: "G[0,1] F[2,3] mu1 & F[6,7] G[1,2] mu2 & F[13,14](mu3 U[1,4] mu1) & G[0,20] !mu4 & F[15,20] mu5"
start: {x: -2, y: 3.5, theta: 1.5708}
dt: 0.1
