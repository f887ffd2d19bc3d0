description: Reach the exit without leaving three joined halls, from a random start.
dynamics: double_integrator
inputs: {ax: [-1, 1], ay: [-1, 1]}
bounds: {x: [0, 10], y: [0, 8], vx: [-1.5, 1.5], vy: [-1.5, 1.5]}
regions:
  hall1: {shape: box, x: [0.5, 5.5], y: [0.8, 2.6]}
  hall2: {shape: box, x: [4, 5.5], y: [0.8, 7]}
  hall3: {shape: box, x: [4, 9.5], y: [5.4, 7]}
  exit: {shape: disc, center: [8.6, 6.2], radius: 0.6}
formula: "G[0,20](hall1 | hall2 | hall3) & F[0,18] G[0,2] exit"
start: {x: [1, 2], y: [1.3, 2.1], vx: 0, vy: 0}
dt: 0.1
