import json
import re

import generate
import gymnasium as gym
import numpy as np
import pytest
from hazards import hazard
from helpers import IDS, MISSIONS, box, disc, judged, load, make, noise, planar, run, still
from hypothesis import given, settings
from hypothesis import strategies as st
from judge import Task
from policies import BAD, POLICIES, acting

from stlt_agents import CBFAgent, SafetyFilter
from stlt_gym import Mission, PlanError, StltError


def changed(infos):
    return np.mean([info["filter_intervened"] for info in infos[1:]])


def assert_promise_kept(mission, env, seed):
    for name, policy in POLICIES.items():
        infos = run(env, policy(env, seed), seed)
        assert all(info["certified"] for info in infos), name
        assert infos[-1]["is_success"], name
        assert judged(mission, infos, refine=10) >= 0, name


@pytest.mark.parametrize("path", MISSIONS, ids=lambda path: path.stem)
def test_every_policy_completes_the_mission_and_a_good_one_is_left_alone(path):
    mission, witness = load(path)
    env = make(path)
    agent = CBFAgent(env)
    assert judged(mission, run(env, agent), refine=10) > 0
    assert agent.info == {"certified": True}
    assert_promise_kept(mission, SafetyFilter(env, audit=True), seed=0)
    env = SafetyFilter(env)
    if path.stem != "door_puzzle":  # docs/promise.md gives this limit
        assert changed(run(env, witness)) <= 0.05


@settings(max_examples=25)
@given(
    st.sampled_from(generate.KINDS), st.sampled_from(list(generate.INPUTS)), st.integers(100, 10**6)
)
def test_on_missions_made_from_a_drive(kind, system, seed):
    mission, _ = generate.generate(kind, system, seed)
    assert_promise_kept(mission, SafetyFilter(make(mission), audit=True), seed)


@pytest.mark.parametrize("name", IDS)
def test_the_gallery_from_random_starts(name):
    env = SafetyFilter(gym.make(name))
    for seed in range(4):
        assert run(env, noise(seed, env.action_space.shape), seed)[-1]["is_success"]


DOOR = {"door": box(x=[5, 5.5], y=[-1, 11]), "goal": disc(8, 1, 0.6), "a": disc(4, 1, 0.8)}
KINDS = {
    "a door that opens later": planar("G[0,10] !door & F[0,14] goal", regions=DOOR),
    "waiting before a sequence": planar("F[0,20](a & F[0,4] goal) & G[0,12] !goal", regions=DOOR),
    "a negated until": planar("!(!a U[0,20] b) & F[0,20] b & G[0,20] !wall"),
    "a patrol under eventually": planar("F[0,5] G[0,15](F[0,14] a & F[0,14] b) & G[0,34] !wall"),
    "a patrol with stays": planar("G[0,20](F[0,18] G[0,1] a & F[0,18] G[0,1] b)"),
    "nested untils": planar("!b U[0,9](a & !wall U[2,12] b)"),
    "be there on time": planar("G[5,6] a & G[14,15] b & G[0,15] !wall"),
    "leave and come back": planar("F[0,5](a & F[0,3](!a & F[2,4] a))"),
    "a choice under a response": planar("F[0,5] a & G[0,6](a -> (F[0,1] wall | F[4,9] G[0,1] b))"),
    "a long patrol": planar("G[0,100](F[0,20] a & F[0,20] b) & G[0,120] !wall"),
    "rules alone": planar("G[0,9] !wall"),
    "a start on the bounds": planar("F[0,12] b & G[0,12] !wall", start={"x": 0, "y": 0}),
}


@pytest.mark.parametrize("system", list(generate.INPUTS))
@pytest.mark.parametrize("kind", KINDS)
def test_the_whole_logic(kind, system):
    base, own = planar("", system), KINDS[kind]
    mission = base | {
        "formula": own["formula"],
        "regions": own["regions"],
        "start": base["start"] | own["start"],
    }
    assert_promise_kept(mission, SafetyFilter(make(mission)), seed=1)


def ode(rates, inputs, start, angles=(), **bounds):
    keys = {"dynamics": {"ode": rates, "angles": angles}, "inputs": inputs, "start": start}
    return (
        planar("F[0,10](a & F[0,14] b) & G[0,24] !wall")
        | keys
        | {"bounds": {"x": [0, 10], "y": [0, 10], **bounds}}
    )


UNIT = [-1, 1]
OTHERS = {
    "a current": ode(
        {"x": "u + 0.4*sin(y)", "y": "w - 0.3"}, {"u": UNIT, "w": UNIT}, {"x": 1, "y": 1}
    ),
    "a car that cannot stop": ode(
        {"x": "cos(h)", "y": "sin(h)", "h": "u"},
        {"u": [-1.5, 1.5]},
        {"x": 1, "y": 1, "h": 0},
        ["h"],
    ),
    "a car with a throttle": ode(
        {"x": "s*cos(h)", "y": "s*sin(h)", "h": "u", "s": "p - 0.2*s"},
        {"u": UNIT, "p": UNIT},
        {"x": 1, "y": 1, "h": 0, "s": 0},
        ["h"],
        s=[-0.5, 1.5],
    ),
    "a car that steers by a rate": ode(
        {"x": "s*cos(h)", "y": "s*sin(h)", "h": "2*s*tan(d)", "s": "p", "d": "u"},
        {"u": UNIT, "p": UNIT},
        {"x": 1, "y": 1, "h": 0, "s": 0, "d": 0},
        ["h"],
        s=[-0.5, 1.2],
        d=[-0.6, 0.6],
    ),
    "inputs that are not affine": ode(
        {"x": "s*cos(h)", "y": "s*sin(h)"}, {"s": [0, 1], "h": [-3.2, 3.2]}, {"x": 1, "y": 1}
    ),
    "a traffic light": {
        "dynamics": {"next": {"p": "p + 0.2*v", "v": "clip(v + 0.2*a, 0, 15)"}},
        "inputs": {"a": [-3, 2]},
        "start": {"p": 0, "v": 10},
        "dt": 0.2,
        "formula": "G[0,30](mod(t, 20) < 12 -> !(48 < p < 55)) & F[0,30] p > 120",
    },
    "a tank": {
        "dynamics": {"ode": {"level": "inflow - 0.3*level"}},
        "inputs": {"inflow": [0, 2]},
        "start": {"level": 1},
        "dt": 0.1,
        "formula": "F[0,6] G[0,2] 4 < level < 5 & F[10,15] level < 1.5",
    },
    "a speed limit": planar("F[0,20] b & G[0,20](!wall & vx^2 + vy^2 < 0.4)", "double_integrator"),
    "parking": planar("F[0,14] G[0,1](b & abs(theta) < 0.3) & G[0,15] !wall", "unicycle"),
    "inequalities and no bounds": planar(
        "F[0,9](x + y > 9) & G[0,9]((x - 3)^2 + (y - 3)^2 > 1)", bounds={}
    ),
    "a unicycle that must keep moving": planar(
        "F[0,9] a & F[0,20] b & G[0,20] !wall", "unicycle", inputs={"v": [0.4, 1], "omega": UNIT}
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_systems_and_regions(name):
    env = SafetyFilter(make(OTHERS[name]))
    for policy in ("noise", "full throttle", "still"):
        infos = run(env, POLICIES[policy](env, 0))
        assert infos[-1]["is_success"]
        assert all(info["certified"] for info in infos)
    assert changed(run(env, noise(0, env.action_space.shape))) < 0.9


def test_a_mission_that_leaves_little_time():
    env = SafetyFilter(make(mission := load("door_puzzle")[0]))
    assert_promise_kept(mission, env, seed=0)
    assert changed(run(env, noise(0))) < 0.95


def test_a_thin_wall_is_not_jumped_between_samples():
    mission = planar("G[0,9] !wall", regions={"wall": box(x=[3.02, 3.04], y=[-1, 11])})
    rush = np.tile([1.0, 0], (90, 1))
    assert run(make(mission | {"formula": "G[0,5] !wall"}), rush)[-1]["is_success"]
    assert max(info["state"][0] for info in run(SafetyFilter(make(mission)), rush)) < 3.02


def test_a_policy_may_choose_its_own_order():
    mission = planar("F[0,20] a & F[0,20] b & G[0,20] x > 0.5")
    far_first = np.repeat([[0.3, 0.5], [0, -0.5]], 100, axis=0)
    assert changed(run(SafetyFilter(make(mission)), far_first)) == 0


@pytest.mark.parametrize("system", ["single_integrator", "unicycle", "double_integrator"])
def test_no_chatter_against_a_steady_push(system):
    env = SafetyFilter(make(planar("G[0,20] !wall & F[0,20] b", system)))
    infos = run(env, np.tile([1.0, 0.6 if system != "unicycle" else 0.1], (200, 1)))
    moves = np.diff([info["action"] for info in infos[1:]], axis=0)
    reversals = (moves[1:] * moves[:-1] < 0) & (
        np.minimum(np.abs(moves[1:]), np.abs(moves[:-1])) > 0.3
    )
    assert changed(infos) > 0.3
    assert reversals.any(axis=1).mean() < 0.03


@pytest.mark.parametrize("system", list(generate.INPUTS))
def test_the_agent_is_direct_and_keeps_its_distance(system):
    mission = planar(
        "F[0,20] b & G[0,20] !wall", system, start=planar("", system)["start"] | {"x": 4}
    )
    env = make(mission)
    infos = run(env, CBFAgent(env))
    path = np.array([info["state"][:2] for info in infos])
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() < 7
    assert judged(mission | {"formula": "G[0,20] !wall"}, infos) > 0.25


def test_an_agent_that_is_pushed_acts_as_one_that_had_the_whole_filter_all_along():
    def flight(has_strayed):
        env = make(planar("F[0,9] a & G[0,9] !wall"))
        agent, (observation, info) = CBFAgent(env), env.reset(seed=0)
        controller, states = agent._controller.filter, []
        controller._corrects = has_strayed
        while info["verdict"] == "pending":
            if len(states) == 5:
                assert controller._corrects == has_strayed
                env.unwrapped.state = info["state"] + [0.05, -0.05]
            observation, *_, info = env.step(agent.predict(observation)[0])
            states.append(info["state"])
        assert info["is_success"] and agent.info["certified"] and controller._corrects
        return states

    assert np.array_equal(flight(False), flight(True))


@pytest.mark.parametrize("method", ["certified", "paper"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e9])
def test_bad_actions_never_reach_the_system(bad, method):
    action = np.array([bad, 0.0])
    infos = run(SafetyFilter(make(planar("F[0,9] a")), method), lambda *_: action)
    assert all(
        np.abs(info["filter_action"]).max() <= 1 and info["filter_intervened"] for info in infos[1:]
    )
    assert infos[-1]["is_success"]
    assert np.array_equal(action, [bad, 0], equal_nan=True)


def test_impossible_and_unsolved_are_told_apart(hasty):
    with pytest.raises(PlanError, match=r"proved impossible. F\[0,1\] b was lost") as error:
        SafetyFilter(make(planar("F[0,9] a & F[0,1] b"))).reset()
    assert error.value.impossible
    mission = planar("F[0,5] a & F[5,6] b")
    with pytest.raises(PlanError, match=r"meets F\[5,6\] b .* not proved impossible") as error:
        SafetyFilter(make(mission)).reset()
    assert not error.value.impossible
    infos = run(SafetyFilter(make(mission), best_effort=True), still)
    assert not any(info["certified"] for info in infos)
    assert np.linalg.norm(infos[-1]["state"] - 1) > 1


def test_the_advice_fits_the_failure(hasty):
    rushing = {"x": 4, "y": 2.7, "vx": 0, "vy": 1}
    with pytest.raises(PlanError, match=r"meets G\[0,5\] !wall .* Leave more room") as error:
        SafetyFilter(make(planar("G[0,5] !wall", "double_integrator", start=rushing))).reset()
    assert "window" not in str(error.value)
    with pytest.raises(PlanError, match="keeps y within its bounds"):
        start = rushing | {"y": 9.7}
        SafetyFilter(make(planar("G[0,5] !wall", "double_integrator", start=start))).reset()
    with pytest.raises(PlanError, match="margin below 0.9"):
        SafetyFilter(make(planar("F[0,9] a")), margin=0.9).reset()


def test_a_slow_reset_shows_progress_in_one_line(hasty, monkeypatch, capsys):
    monkeypatch.setattr("stlt_agents.certified.progress._PATIENCE", 0)
    SafetyFilter(make(planar("F[0,5] a & F[5,6] b", name="slow")), best_effort=True).reset()
    assert capsys.readouterr().err.count("planning slow") == 1


def test_on_hazards_every_certified_episode_holds_between_samples(hasty):
    counts = {"certified": 0, "ended early": 0, "changed": 0}

    @settings(max_examples=60)
    @given(st.integers(0, 10**6))
    def holds(seed):
        env, task = (
            SafetyFilter(make(mission := hazard(seed)), best_effort=True, audit=True),
            Task(mission),
        )
        for attempt, name in enumerate(["noise", "full throttle", "full throttle"]):
            policy = acting(task, BAD[name](task, None, np.random.default_rng([seed, attempt])))
            infos = run(env, policy)
            if not infos[0]["certified"]:
                return
            inputs = task.to_inputs([info["action"] for info in infos[1:]])
            assert task.judge([info["state"] for info in infos], inputs).is_satisfied
            assert all(info["certified"] for info in infos)
            assert infos[-1]["is_success"]
            counts["certified"] += 1
            counts["ended early"] += len(inputs) < task.steps
            counts["changed"] += changed(infos) > 0

    holds()
    assert min(counts.values()) > 25, counts


def test_it_plans_again_after_a_push():
    env = SafetyFilter(make(planar("F[0,12] b & G[0,12] !wall"), end_when_lost=False), audit=True)

    def pushed(pushes):
        def policy(step, info):
            if step in pushes:
                env.unwrapped.state = pushes[step]
            return np.zeros(2)

        return run(env, policy)

    infos = pushed({60: [8, 8]})
    assert infos[-1]["is_success"]
    assert all(info["certified"] for info in infos)
    infos = pushed({90: [10, 0], 95: [5, 7]})
    assert [info["certified"] for info in infos[90:98]] == [True] + [False] * 5 + [True] * 2
    assert infos[-1]["is_success"]


@pytest.mark.parametrize("name", ["delivery", "response", "corridor"])
def test_a_small_disturbance_is_certified(name):
    env = SafetyFilter(make(Mission(name, disturbance=0.05)), audit=True)
    for seed in range(5):
        infos = run(env, noise(seed), seed)
        assert all(info["certified"] for info in infos)
        assert infos[-1]["is_success"]


def test_a_disturbance_that_cannot_be_certified_warns_once_and_is_braved(hasty):
    """The wind could outrun the robot, though on average it is calm."""
    env = SafetyFilter(make(planar("F[0,12] b & G[0,12] !wall", disturbance=1.05)))
    with pytest.warns(UserWarning, match="none that holds for every disturbance") as caught:
        runs = [run(env, noise(seed), seed) for seed in range(10)]
    assert len(caught) == 1
    assert not any(infos[0]["certified"] for infos in runs)
    assert all(infos[-1]["is_success"] for infos in runs if any(i["certified"] for i in infos))
    assert sum(infos[-1]["is_success"] for infos in runs) >= 5


def test_explain_says_how_large_a_disturbance_can_be_certified(hasty, cli, tmp_path):
    mission = planar("F[0,12] b & G[0,12] !wall", disturbance=1.2)
    (tmp_path / "gale.json").write_text(json.dumps(mission))
    output = cli("explain", "gale.json")[1]
    assert "cannot be certified" in output
    bound = float(re.search(r"times it: {x: ([\d.]+)", output)[1])
    assert 0.1 < bound < 1  # at 1 the wind is as fast as the robot
    assert SafetyFilter(make(mission | {"disturbance": bound})).reset()[1]["certified"]


def test_runs_repeat_whatever_came_before():
    env = SafetyFilter(gym.make("stlt_gym/Response-v0"))
    paths = [[info["state"] for info in run(env, noise(seed), seed)] for seed in (1, 2, 1)]
    assert np.array_equal(paths[0], paths[2])


def test_the_penalty_is_the_squared_correction():
    mission = planar("F[0,4] a")
    free, fined = (run(SafetyFilter(make(mission), correction_penalty=p), still) for p in (0, 3))
    for one, other in zip(free[1:], fined[1:], strict=True):
        assert one["reward"] - other["reward"] == pytest.approx(
            3 * np.mean((one["action"] / 2) ** 2)
        )
    assert changed(free) > 0.3


def test_misuse_is_named():
    with pytest.raises(StltError, match="not a mission's environment"):
        SafetyFilter(gym.make("Pendulum-v1"))
    with pytest.raises(StltError, match="outside the filter"):
        SafetyFilter(gym.wrappers.ClipAction(make("patrol")))
    with pytest.raises(StltError, match="Reset the environment"):
        CBFAgent(make("patrol")).predict(np.zeros(3))
    with pytest.raises(StltError, match="'certified'"):
        CBFAgent(make("patrol"), method="certifed")
