description: Visit one goal and then the other, around a rock. Both are drawn anew at each reset.
parameters: {first_x: [1, 3], first_y: [1, 9], second_x: [7, 9], second_y: [1, 9]}
dynamics: single_integrator
inputs: {vx: [-1, 1], vy: [-1, 1]}
bounds: {x: [0, 10], y: [0, 10]}
regions:
  first: {shape: disc, center: [first_x, first_y], radius: 0.7}
  second: {shape: disc, center: [second_x, second_y], radius: 0.7}
  rock: {shape: disc, center: [5, 5], radius: 1.2}
formula: "F[0,12](first & F[0,14] second) & G[0,26] !rock"
start: {x: 5, y: 1}
dt: 0.1
