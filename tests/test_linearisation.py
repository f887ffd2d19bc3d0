"""A step's Jacobian against differences, and its remainder against sampled steps."""

import numpy as np
import pytest
from judge import Task

from stlt_gym import Mission
from stlt_gym.compiled import kernel
from stlt_gym.systems.linearisation import linearise, new_tangents

TERMS = [
    *(f"{name}(a*b - u)" for name in ("sin", "cos", "tan", "exp", "atan", "tanh", "abs", "sign")),
    *(f"{name}(a + b^2 + 1.5)" for name in ("sqrt", "log", "floor")),
    *(f"{name}(a*u/2)" for name in ("asin", "acos")),
    *(f"{name}(a - u, b + 2)" for name in ("atan2", "hypot", "mod")),
    *(
        "a/(b + 2)",
        "-a^3*u",
        "(a + 2)^1.5",
        "(a + 2)^b",
        "(a + 2)^-2",
        "min(a, b)",
        "max(a, u)",
        "t*a*b",
    ),
    *("clip(2*a, -0.5, 0.5)", "where(a > b, a*u, b^2)", "where(a > 0.2, sqrt(a), u)"),
]


@kernel
def linearised(worlds, state, inputs, tangents, jacobian, radii, remainder):
    world = worlds[0]
    robot = world.robots[0]
    linearise(
        world, robot, robot.step, state, inputs, world.dt, tangents, jacobian, radii, remainder
    )


def check(source, tolerance):
    mission, task, rng = Mission(source), Task(source), np.random.default_rng(0)
    worlds, count = mission.task.build_world(), len(mission.state_names)
    size, tangents, used = count + len(mission.model.inputs), new_tangents(worlds), 0.0

    def step(points):
        return task.advance(points[..., :count], points[..., count:], 1)

    for _ in range(25):
        point, radii = rng.uniform(-0.7, 0.7, size), rng.uniform(0, 0.25, size)
        jacobian, remainder = np.zeros((count, size)), np.zeros(count)
        linearised(worlds, point[:count], point[count:], tangents, jacobian, radii, remainder)
        nudges = 1e-7 * np.eye(size)
        assert jacobian == pytest.approx(
            (step(point + nudges) - step(point - nudges)).T / 2e-7, abs=1e-4
        )
        offsets = radii * rng.uniform(-1.5, 1.5, (200, size)).clip(-1, 1)
        errors = np.abs(step(point + offsets) - step(point) - offsets @ jacobian.T).max(axis=0)
        assert (errors <= remainder + tolerance).all()
        used = max(used, (errors / (remainder + tolerance)).max())
    assert used > 0.1  # so the bound is not merely huge


def system(kind, term):
    dynamics = {kind: {"a": term, "b": "a - b/2"}}
    start = {"a": 0.5, "b": 0}
    return {"dynamics": dynamics, "inputs": {"u": [-1, 1]}, "start": start, "dt": 0.1} | {
        "formula": "F[0,1] a > 0",
        "bounds": {"a": [-1, 1], "b": [-1, 1]},
    }


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("term", TERMS)
def test_each_function_in_a_map(term):
    check(system("next", term), 1e-12)


@pytest.mark.parametrize("term", ["sin(a*b - u)*t", "a*b*u"])
def test_through_the_substeps_of_an_ode(term):
    check(system("ode", term), 1e-7)


def test_the_unicycles_closed_form():
    inputs, start = {"v": [-1, 1], "omega": [-1, 1]}, {"x": 0, "y": 0, "theta": 0}
    keys = {"inputs": inputs, "start": start, "formula": "F[0,1] x > 1", "dt": 0.5}
    check({"dynamics": "unicycle", **keys}, 1e-5)
