description: Hover over the mast, fetch a parcel from behind the wall, then settle on the pad.
dynamics: quadrotor
inputs: {thrust: [0, 20], tx: [-0.2, 0.2], ty: [-0.2, 0.2], tz: [-0.05, 0.05]}
bounds:
  x: [0, 10]
  y: [0, 8]
  z: [0, 4.5]
  roll: [-0.7, 0.7]
  pitch: [-0.7, 0.7]
  vx: [-2, 2]
  vy: [-2, 2]
  vz: [-2, 2]
  p: [-6, 6]
  q: [-6, 6]
  r: [-6, 6]
regions:
  lookout: {shape: ball, center: [1.8, 6.2, 3.2], radius: 0.8}
  parcel: {shape: ball, center: [8.4, 6.5, 1.4], radius: 0.8}
  pad: {shape: box, x: [6.6, 8.4], y: [0.5, 2.3], z: [0, 1]}
  mast: {shape: box, x: [1.5, 2.1], y: [5.9, 6.5], z: [0, 2.1]}
  wall: {shape: box, x: [4.7, 5.3], y: [3, 8], z: [0, 2.2]}
  balloon: {shape: ball, center: [8.3, 4, 1.6], radius: 0.7}
formula: >-
  F[0,6](G[0,1] lookout & F[0,7](parcel & F[0,6] G[0,1] pad))
  & G[0,20](!mast & !wall & !balloon)
start: {x: 1.5, y: 1.2, z: 0.6}
dt: 0.05
