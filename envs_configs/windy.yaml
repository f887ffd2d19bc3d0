description: Sail round two headlands in a gusty wind, by way of the buoy, and stay in the harbour.
dynamics: double_integrator
inputs: {ax: [-1, 1], ay: [-1, 1]}
bounds: {x: [0, 12], y: [0, 9], vx: [-1.2, 1.2], vy: [-1.2, 1.2]}
disturbance: {x: 0.03, y: 0.03, vx: 0.15, vy: 0.15}
regions:
  buoy: {shape: disc, center: [3.8, 7.3], radius: 0.9}
  harbour: {shape: box, x: [9.6, 11.6], y: [5.8, 8]}
  cape: {shape: polygon, vertices: [[2.2, 0], [5.4, 0], [4.6, 4.2], [3.8, 5.4], [3, 4.4]]}
  cliff: {shape: polygon, vertices: [[6.4, 9], [7.1, 4.6], [7.9, 3.4], [8.6, 4.6], [9.1, 9]]}
formula: "F[0,9](buoy & F[0,14] G[0,2] harbour) & G[0,25](!cape & !cliff)"
start: {x: 1, y: 1.2, vx: 0, vy: 0}
dt: 0.1
