# For Gymnasium's Pendulum-v1, from any start. The bound on speed keeps clear of the simulator's clip at 8.
dynamics:
  next:
    theta: "theta + 0.05*(omega + 0.05*(15*sin(theta) + 3*torque))"
    omega: "omega + 0.05*(15*sin(theta) + 3*torque)"
  angles: [theta]
inputs: {torque: [-2, 2]}
bounds: {omega: [-7.9, 7.9]}
disturbance: 0.0001  # its observations are rounded to float32
regions:
  upright: {shape: box, theta: [-0.3, 0.3], omega: [-1, 1]}
formula: "F[0,8] G[0,2] upright"
start: {theta: [-pi, pi], omega: [-1, 1]}
dt: 0.05
