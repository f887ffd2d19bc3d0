description: Cross three lanes of moving traffic to the shop, then catch the moving ferry.
dynamics: single_integrator
inputs: {vx: [-1, 1], vy: [-1, 1]}
bounds: {x: [0, 12], y: [0, 10]}
regions:
  shop: {shape: box, x: [9.6, 11.4], y: [7.4, 9.2]}
  ferry: {shape: disc, center: [10.5, "2.4 + 1.2*sin(0.3*t)"], radius: 0.8}
  bike: {shape: disc, center: [3, "5 + 3.8*sin(0.25*t - 1.2)"], radius: 0.6}
  bus: {shape: box, x: [4.8, 6], y: ["3.6 + 3*cos(0.2*t)", "6.4 + 3*cos(0.2*t)"]}
  car: {shape: disc, center: [7.8, "5 + 3.6*sin(0.22*t - 0.9)"], radius: 0.8}
formula: "F[0,15](shop & F[0,9] G[0,1] ferry) & G[0,25](!bike & !bus & !car)"
start: {x: 1, y: 2}
dt: 0.1
