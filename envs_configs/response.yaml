description: Inspect the site twice, and report to base within 10 s of being there.
dynamics: unicycle
inputs: {v: [-1, 1], omega: [-1.5, 1.5]}
bounds: {x: [0, 10], y: [0, 8]}
regions:
  site: {shape: box, x: [6.8, 8.4], y: [4.8, 6.4]}
  base: {shape: disc, center: [2.5, 4.5], radius: 0.9}
  pond: {shape: disc, center: [5, 5.2], radius: 0.8}
formula: "G[0,28](site -> F[0,10] base) & F[0,9] site & F[24,28] site & G[0,38] !pond"
start: {x: [5, 8], y: [1, 2], theta: [-pi, pi]}
dt: 0.1
