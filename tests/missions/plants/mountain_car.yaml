# For Gymnasium's MountainCarContinuous-v0, by learn_model. The bounds keep clear of its wall and its clip on speed.
inputs: {push: [-1, 1]}
bounds: {x: [-1.15, 0.58], v: [-0.068, 0.068]}
formula: "F[0,300] x > 0.45"
start: {x: [-0.6, -0.4], v: 0}
dt: 1
