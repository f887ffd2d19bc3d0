description: Red waits for blue to fetch the key, green for red to pull the lever, then all three meet.
robots:
  red:
    dynamics: single_integrator
    inputs: &speeds {vx: [-1, 1], vy: [-1, 1]}
    bounds: &floor {x: [0, 12], y: [0, 10]}
    start: {x: 1, y: 8}
  blue: {dynamics: single_integrator, inputs: *speeds, bounds: *floor, start: {x: 11, y: 5.5}}
  green: {dynamics: single_integrator, inputs: *speeds, bounds: *floor, start: {x: 1, y: 1.2}}
regions:
  key: {shape: disc, center: [10.5, 1.3], radius: 0.7}
  lever: {shape: disc, center: [7.5, 8.8], radius: 0.7}
  camp: {shape: disc, center: [8.5, 5], radius: 1.4}
  door: {shape: box, x: [4, 4.8], y: [6.5, 10]}
  gate: {shape: box, x: [4, 4.8], y: [0, 3.5]}
  wall: {shape: polygon, vertices: [[0, 4.6], [4, 4.6], [4, 3.5], [4.8, 3.5], [4.8, 6.5], [4, 6.5], [4, 5.4], [0, 5.4]]}
formula: >-
  !red.door U[0,6] blue.key & !green.gate U[0,11] red.lever & F[0,18] G[0,1] all.camp
  & G[0,19](all(!wall) & distance(all) > 0.6)
dt: 0.1
