description: Cover 150 m behind a car that may brake at any moment.
dynamics: &car
  ode: {x: v, v: a}
inputs: {a: [-4, 2]}
bounds: {v: [-0.2, 30]}
others:
  lead:
    dynamics: *car
    inputs: {a: [-4, 2]}
    bounds: {v: [0, 25]}
    start: {x: 60, v: [10, 20]}
    behaviour: {a: "0.5*(12 + 8*sin(t/3) - lead.v)"}
formula: F[0,30] x > 150 & G[0,30] lead.x - x > 2
start: {x: 0, v: [10, 15]}
dt: 0.1
