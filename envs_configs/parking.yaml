description: Park a car nose first in the free bay, and stop there.
parameters: {wheelbase: 0.8}
dynamics:
  ode: {x: v*cos(heading), y: v*sin(heading), heading: v*tan(steer)/wheelbase, v: accel}
  angles: [heading]
inputs: {accel: [-1, 1], steer: [-0.6, 0.6]}
bounds: {x: [0, 13], y: [0, 8], v: [-0.8, 1.5]}
regions:
  bay: {shape: box, x: [8.4, 9.6], y: [6, 7.6], heading: [1.32, 1.82], v: [-0.15, 0.15]}
  cars: {shape: box, x: [0, 8], y: [5.6, 8]}
  van: {shape: box, x: [10, 13], y: [5.2, 8]}
  island: {shape: disc, center: [5, 1.6], radius: 1.1}
formula: "F[0,14] G[0,1] bay & G[0,15](!cars & !van & !island)"
start: {x: 1, y: 1.8, heading: 0, v: 0}
dt: 0.1
