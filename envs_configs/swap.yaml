description: Eight unicycles swap places across a circle, and keep apart.
robots:
  red:
    dynamics: unicycle
    inputs: &speeds {v: [-1, 1], omega: [-1.5, 1.5]}
    bounds: &floor {x: [-5.5, 5.5], y: [-5.5, 5.5]}
    start: {x: 4, y: 0, theta: 3.14}
  blue: {dynamics: unicycle, inputs: *speeds, bounds: *floor, start: {x: 2.83, y: 2.83, theta: -2.36}}
  green: {dynamics: unicycle, inputs: *speeds, bounds: *floor, start: {x: 0, y: 4, theta: -1.57}}
  purple: {dynamics: unicycle, inputs: *speeds, bounds: *floor, start: {x: -2.83, y: 2.83, theta: -0.79}}
  teal: {dynamics: unicycle, inputs: *speeds, bounds: *floor, start: {x: -4, y: 0, theta: 0}}
  brown: {dynamics: unicycle, inputs: *speeds, bounds: *floor, start: {x: -2.83, y: -2.83, theta: 0.79}}
  pink: {dynamics: unicycle, inputs: *speeds, bounds: *floor, start: {x: 0, y: -4, theta: 1.57}}
  olive: {dynamics: unicycle, inputs: *speeds, bounds: *floor, start: {x: 2.83, y: -2.83, theta: 2.36}}
regions:
  west: {shape: disc, center: [-4, 0], radius: 0.6}
  southwest: {shape: disc, center: [-2.83, -2.83], radius: 0.6}
  south: {shape: disc, center: [0, -4], radius: 0.6}
  southeast: {shape: disc, center: [2.83, -2.83], radius: 0.6}
  east: {shape: disc, center: [4, 0], radius: 0.6}
  northeast: {shape: disc, center: [2.83, 2.83], radius: 0.6}
  north: {shape: disc, center: [0, 4], radius: 0.6}
  northwest: {shape: disc, center: [-2.83, 2.83], radius: 0.6}
formula: >-
  F[0,15] red.west & F[0,15] blue.southwest & F[0,15] green.south & F[0,15] purple.southeast
  & F[0,15] teal.east & F[0,15] brown.northeast & F[0,15] pink.north & F[0,15] olive.northwest
  & G[0,15] distance(all) > 0.6
dt: 0.1
