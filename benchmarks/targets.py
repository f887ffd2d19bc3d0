"""Races of the planner, the filter and the environments. Each gives rows of speed.py's table."""

import re
import statistics
import time

import gymnasium as gym
import numpy as np
import scaling
from episodes import fly
from judge import Task
from judge.robots import MODELS
from measure import (
    MISSIONS,
    faster,
    first_plan,
    make,
    random_actions,
    row,
    side_by_side,
    slower,
    step_times,
    stepper,
)

from stlt_agents import SafetyFilter
from stlt_gym import Mission

COMPLEX = "paper_complex_single_integrator"
STLPY = ("reach_avoid", "either_or", "stepping_stones", "door_puzzle")  # the fifth is not linear
PREDICTION = 10  # steps: half a second. A longer one changes fewer actions, and is slower.


def plans(rounds):
    import milp

    medians = []
    for name in STLPY:
        path = MISSIONS / "published" / f"stlpy_{name}.yaml"
        task, times = Task(path), []
        if not medians:
            milp.solve(task)  # loads cvxpy's and HiGHS's parts
        SafetyFilter(make(path)).reset()
        for seed in range(rounds):
            solved = milp.solve(task, seed)
            assert task.judge(*solved.run).is_satisfied
            times.append((first_plan(path, task.start), solved.solver, solved.total))
        ours, solver, total = np.median(times, axis=0)
        medians.append((total / ours, solver / ours))
        yield faster(f"First plan, `stlpy_{name}`", ours, "MILP, with cvxpy's time", total)
        yield faster("The same", ours, "MILP, HiGHS's time alone", solver)
    peers = ("MILP, with cvxpy's time", "MILP, HiGHS's time alone")
    for peer, ratio in zip(peers, np.median(medians, axis=0), strict=True):
        yield row("First plan, the median scenario", None, peer, None, ratio, "× as fast")


def quadrotor(rounds):
    """Whole episodes under the same noise. Only ours includes the step of the plant."""
    from predictive import PredictiveFilter

    ours, theirs, pendulum = [], [], []
    for path in sorted(MISSIONS.glob("wide/body_quadrotor_*.yaml")):
        task, env = Task(path), SafetyFilter(make(path))
        walls = {name: wall for name, wall in task.mission["regions"].items() if "wall" in name}
        safety = Task(
            task.mission | {"formula": f"G[0,{task.steps * task.dt}] !({'|'.join(walls)})"}
        )
        rival = PredictiveFilter(task, list(walls.values()), PREDICTION)

        def episode(actions, task=task, env=env):
            flown = fly(env, task, lambda step, info: actions[step], 0)
            assert flown.ruling.is_satisfied
            return flown.seconds

        episode(random_actions(env, task.steps, rounds))
        for seed in range(rounds):
            actions = random_actions(env, task.steps, seed)
            ours += episode(actions)
            pendulum += step_times(1, 2000, peer=gym.make("Pendulum-v1")).values()

            def filtered(state, step, rival=rival, actions=actions):
                began = time.perf_counter()
                action = rival.filter(state, actions[step])
                theirs.append(time.perf_counter() - began)
                return rival.task.to_inputs(action)

            rival.reset()
            assert safety.judge(*task.fly(filtered), refine=1).is_satisfied
    title, step = "Filter step, `body_quadrotor`, noise", statistics.mean(ours)
    yield faster(title, step, "predictive filter, CasADi and IPOPT", statistics.mean(theirs))
    yield slower("The same", step, "`Pendulum-v1`", statistics.median(pendulum))


def filters(rounds):
    def stretched(factor):
        keys = Mission(COMPLEX).to_dict()
        formula = re.sub(
            r"(?<=[\[,])[\d.]+", lambda end: f"{float(end[0]) * factor:g}", keys["formula"]
        )
        return keys | {"formula": formula}

    unicycle = Mission("paper_complex_unicycle").to_dict()
    equations = {key: MODELS["unicycle"][key] for key in ("ode", "angles")}
    missions = {
        "built_in": unicycle,
        "typed": unicycle | {"dynamics": equations},
        "complex": COMPLEX,
        "stretched": stretched(10),
        "short": scaling.mission(horizon=20),
        "long": scaling.mission(horizon=200),
    }
    envs = {name: SafetyFilter(make(mission)) for name, mission in missions.items()}
    each = step_times(
        3 * rounds, 4000, **envs, pendulum=gym.make("Pendulum-v1"), plain=make(COMPLEX)
    )
    for title, ours, peer, theirs in (
        ("Filter step, the unicycle typed as an ODE", "typed", "the built-in", "built_in"),
        ("Filter step, complex mission", "complex", "`Pendulum-v1`", "pendulum"),
        ("The same, with every window ten times as long", "stretched", "itself", "complex"),
        ("Filter step, one goal, ten times the horizon", "long", "itself", "short"),
        ("Step with no filter, complex mission", "plain", "`Pendulum-v1`", "pendulum"),
    ):
        yield slower(title, each[ours], peer, each[theirs])


def vectors(rounds):
    def many(count):
        return gym.make_vec("stlt_gym/Mission-v0", count, mission=COMPLEX)

    peer, steps = gym.make_vec("CartPole-v1", 1024), 100
    works = {"peer": stepper(peer, np.random.default_rng(0).integers(2, size=(steps, 1024)))}
    for name, env in (("ours", many(1024)), ("more", many(10_240))):
        works[name] = stepper(env, random_actions(env, steps))
    each = {name: seconds / steps for name, seconds in side_by_side(3 * rounds, **works).items()}
    yield slower("Step of 1,024 environments", each["ours"], "native `CartPole-v1`", each["peer"])
    yield slower("Step of 10,240 environments", each["more"], "1,024 of them", each["ours"])
