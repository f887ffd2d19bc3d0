"""The generated missions with no rest, extra states or written obstacles."""

import general
import generate
import gymnasium as gym
import numpy as np
import pytest
from judge import Task

from stlt_gym import Mission

BODIES = [(family, body) for family, bodies in general.FAMILIES.items() for body in bodies]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("general")
    generate.write(folder, general.FAMILIES, [0])
    return folder


@pytest.mark.parametrize(("family", "body"), BODIES)
def test_the_witness_satisfies_a_mission_that_loads_and_needs_a_drive(folder, family, body):
    path = folder / f"{family}_{body}_0.yaml"
    task = Task(path)
    witness = task.witness(path)
    assert task.judge(*witness).robustness >= general.ROBUSTNESS
    assert task.robustness(witness.states[[0] * len(witness.states)], witness.inputs) < 0
    _, info = gym.make("stlt_gym/Mission-v0", mission=Mission(path)).reset(seed=0)
    assert info["state"] == pytest.approx(witness.states[0])


@pytest.mark.parametrize("body", general.FAMILIES["restless"])
def test_a_restless_robot_moves_in_every_state_under_every_input(folder, body):
    task, rng = Task(folder / f"restless_{body}_0.yaml"), np.random.default_rng(0)
    ranges = np.where(task.is_angle[:, None], [-np.pi, np.pi], task.bounds)
    states, inputs = (rng.uniform(*table.T, (2000, len(table))) for table in (ranges, task.inputs))
    assert np.hypot(*task.sides(states, inputs, 0.0)[:, :2].T).min() > 0.2


def test_the_battery_runs_flat_without_its_charger(folder):
    task = Task(folder / "extra_battery_0.yaml")
    task.parameters["charger_x"] = -100.0
    states = task.replay(task.start, np.zeros((task.steps, 2)))
    assert (
        task.robustness(states[-1:], np.zeros((0, 2)), formula=task.binder.bind(("name", "flat")))
        > 0
    )


def test_a_seed_gives_the_same_mission_again(folder):
    mission, _ = general.generate("written", "point", 0)
    assert Task(folder / "written_point_0.yaml").mission == mission
