description: Cross a hall among walkers. Keep clear of them, or stand still.
dynamics: double_integrator
inputs: {ax: [-2, 2], ay: [-2, 2]}
bounds: {x: [0, 12], y: [0, 8], vx: [-1.2, 1.2], vy: [-1.2, 1.2]}
others:
  ada: &walker
    dynamics: single_integrator
    inputs: {vx: [-0.6, 0.6], vy: [-0.6, 0.6]}
    bounds: {x: [0, 12], y: [0, 8]}
    start: {x: [4, 10], y: [1, 7]}
  ben: *walker
  cy: *walker
  dee: *walker
regions:
  goal: {shape: disc, center: [11, 4], radius: 0.5}
  clear: >-
    hypot(x - ada.x, y - ada.y) > 0.6 & hypot(x - ben.x, y - ben.y) > 0.6
    & hypot(x - cy.x, y - cy.y) > 0.6 & hypot(x - dee.x, y - dee.y) > 0.6
  still: hypot(vx, vy) < 0.05
formula: F[0,40] goal & G[0,40](clear | still)
start: {x: 1, y: 4, vx: 0, vy: 0}
dt: 0.1
