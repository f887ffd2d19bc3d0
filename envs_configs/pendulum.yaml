description: Swing a weak pendulum up within 8 s and balance it for 2 s. Its ODE is in the file.
dynamics:
  ode: {theta: omega, omega: "9.81*sin(theta) + torque"}
  angles: [theta]
inputs: {torque: [-5, 5]}
bounds: {omega: [-8, 8]}
regions:
  upright: {shape: box, theta: [-0.3, 0.3], omega: [-1, 1]}
formula: "F[0,8] G[0,2] upright"
start: {theta: pi, omega: 0}
dt: 0.05
