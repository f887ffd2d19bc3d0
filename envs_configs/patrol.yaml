description: Visit both posts at least every 14 s, from a random start.
dynamics: single_integrator
inputs: {vx: [-1, 1], vy: [-1, 1]}
bounds: {x: [0, 10], y: [0, 8]}
regions:
  west: {shape: disc, center: [2.5, 5], radius: 0.9}
  east: {shape: disc, center: [7.5, 5], radius: 0.9}
  tower: {shape: box, x: [4.4, 5.6], y: [4.2, 6.4]}
formula: "G[0,20](F[0,14] west & F[0,14] east) & G[0,34] !tower"
start: {x: [3, 7], y: [1, 2.5]}
dt: 0.1
