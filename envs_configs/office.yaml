description: Fetch from the printer and bring it to the desk, on a generated floor plan, with slip and a sensor error.
dynamics: unicycle
inputs: {v: [-0.5, 1], omega: [-1.5, 1.5]}
sensor_error: {x: 0.03, y: 0.03, theta: 0.02}
disturbance: "0.02*abs(v)"
regions:
  wall: {shape: map, file: office.png, resolution: 0.05, grow: 0.2}
  printer: {shape: disc, center: [14.8, 10.6], radius: 0.6}
  desk: {shape: disc, center: [6.5, 2], radius: 0.6}
formula: "F[0,55](printer & F[0,40] desk) & G[0,95] !wall"
start: {x: 1.2, y: 1.2, theta: 0}
dt: 0.2
