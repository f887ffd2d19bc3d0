description: Pick up a parcel, drop it off, then dock, from a random start.
dynamics: single_integrator
inputs: {vx: [-1, 1], vy: [-1, 1]}
bounds: {x: [0, 10], y: [0, 8]}
regions:
  pickup: {shape: disc, center: [2, 6], radius: 0.8}
  dropoff: {shape: box, x: [7, 8.6], y: [5.2, 6.8]}
  dock: {shape: disc, center: [8, 1.8], radius: 0.8}
  shelf: {shape: polygon, vertices: [[4.2, 2.5], [5.8, 2.5], [5.8, 4.8], [5, 5.8], [4.2, 4.8]]}
formula: "F[0,10](pickup & F[0,12](dropoff & F[0,10] dock)) & G[0,32] !shelf"
start: {x: [1, 3], y: [1, 2.5]}
dt: 0.1
