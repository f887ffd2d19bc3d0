"""Others, and rules with no end, everywhere but behind the filter."""

import copy
import gc
import json
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import yaml
from helpers import box, disc, make, planar, team

import stlt_gym
from stlt_agents import CBFAgent
from stlt_agents.cli import main
from stlt_agents.episode import RandomPolicy, play
from stlt_gym import Mission, MissionEnv, MissionError, MissionWrapper, PlanError
from stlt_gym.render import style
from stlt_gym.render.others import others_in
from stlt_gym.render.plane import Plane

STILL, EAST = np.zeros(2), np.array([1.0, 0.0])
APART = "hypot(x - walker.x, y - walker.y) > 1"


def walker(x=8, y=1, **keys):
    return {
        "dynamics": "single_integrator",
        "inputs": {"vx": [-0.5, 0.5], "vy": [-0.5, 0.5]},
        "bounds": {"x": [0, 10], "y": [0, 10]},
        "start": {"x": x, "y": y},
    } | keys


def westward(x=8, y=1):
    return walker(x, y, behaviour={"vx": -0.5, "vy": 0})


def among(formula, other=None, **keys):
    return planar(formula, others={"walker": other or walker()}, **keys)


def finish(env, action, most=2000, seed=0):
    env.reset(seed=seed)
    for _ in range(most):
        _, _, terminated, truncated, info = env.step(action)
        if terminated or truncated:
            break
    return info


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    captured = capsys.readouterr()
    return stop.value.code or 0, captured.out + captured.err


def saved(folder, mission):
    (path := folder / "mission.yaml").write_text(yaml.safe_dump(mission, sort_keys=False))
    return path


def logged(folder, **columns):
    table = np.column_stack(np.broadcast_arrays(*columns.values()))
    header = ",".join(columns).replace("_", ".")
    np.savetxt(path := folder / "log.csv", table, "%.12g", ",", header=header, comments="")
    return path


def test_a_behaviour_moves_an_other_until_it_breaks_the_rule():
    info = finish(make(among(f"G[0,20] {APART}", westward(8.02))), STILL)
    assert info["time"] == pytest.approx(12.1)  # 7.02 - t / 2 <= 1
    assert info["state"] == pytest.approx([1, 1, 1.97, 1])
    assert info["robustness"] == pytest.approx(-0.03)


def test_a_bare_name_in_a_behaviour_is_ours_or_else_its_own():
    other = {"dynamics": {"ode": {"p": "u"}}, "inputs": {"u": [-9, 9]}, "start": {"p": 3}}
    info = finish(make(among("G[0,1] x > 0", other | {"behaviour": {"u": "x - p"}})), STILL)
    assert info["state"][2] == pytest.approx(1 + 2 * 0.9**10)


def test_one_that_wanders_keeps_its_bounds_and_its_speed():
    env = MissionEnv(among("G[0,100] x > 0", walker(9.9, 0.1)))
    finish(env, STILL)
    path = env.episodes.trail(0)[:, 2:]
    assert 0 <= path.min() < path.max() <= 10
    assert 0.04 < np.abs(np.diff(path, axis=0)).max() <= 0.05 + 1e-12


def test_one_put_outside_its_bounds_is_no_violation_and_does_not_jump():
    env = make(among("G[0,5] x > 0", westward()))
    env.reset(seed=0, options={"state": {"x": 1, "y": 1, "walker.x": 12, "walker.y": 1}})
    info = env.step(STILL)[4]
    assert info["verdict"] == "pending"
    assert info["state"][2] == pytest.approx(11.95)


VARIED = {
    "others": among(f"F[0,4] a & G[0,4] {APART}", walker([2, 5], [0, 3]), disturbance=0.1),
    "windy rule": planar("G !wall", disturbance=0.5),
    "both": among(f"F[0,1] x > 1.1 & G {APART}", walker([2, 5], [0, 3]), disturbance=0.5),
}


@pytest.mark.parametrize("name", VARIED)
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_environment_equals_single_ones(name, mode):
    options = {"mission": VARIED[name], "observation": "rich", "objective": "effort"}
    options["max_episode_steps"] = 70
    fast = gym.make_vec("stlt_gym/Mission-v0", 3, autoreset_mode=mode, **options)
    slow = gym.vector.SyncVectorEnv([lambda: make(**options)] * 3, autoreset_mode=mode)
    assert np.array_equal(fast.reset(seed=4)[0], slow.reset(seed=4)[0])
    endings = 0
    for actions in np.random.default_rng(0).uniform(-0.8, 1, (300, 3, 2)).astype(np.float32):
        ours, theirs = fast.step(actions), slow.step(actions)
        for one, other in zip(ours[:4], theirs[:4], strict=True):
            assert np.array_equal(one, other)
        assert np.array_equal(ours[4]["state"], theirs[4]["state"])
        assert ours[0] in fast.observation_space
        endings += (ours[2] | ours[3]).sum()
    assert endings > 6


@pytest.mark.parametrize("name", VARIED)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike(name, clone):
    env = MissionEnv(VARIED[name], observation="rich")
    env.reset(seed=1, options={"state": [2, 1, 9, 9][: len(env.state)]})
    env.step(STILL)
    other = clone(env)
    for _ in range(20):
        assert np.array_equal(env.step(0.3 * EAST)[0], other.step(0.3 * EAST)[0])


def test_an_objective_gets_every_state_and_the_latest_input():
    mission = among("G x > 0", westward())
    env = make(mission, reward="sparse", objective=lambda state, inputs: state[2] + inputs[0])
    env.reset(seed=0)
    rewards = [env.step(EAST * step / 10)[1] for step in range(1, 6)]
    assert rewards == pytest.approx([-(8 - 0.05 * step + step / 10) for step in range(1, 6)])


class Hall(gym.Env):
    """Its walker is faster than the mission's, and leaves the floor."""

    action_space, observation_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Box(-99, 99, (4,))
    dt = 0.1

    def reset(self, *, seed=None, options=None):
        self.state = np.array([1.0, 1, 12.05, 1])
        return self.state.copy(), {}

    def step(self, action):
        self.state += 0.1 * np.r_[action, -1, 0]
        return self.state.copy(), 0.0, False, False, {}


@pytest.mark.parametrize("window", ["[0,20]", ""])
def test_a_simulator_moves_the_others(window):
    info = finish(MissionWrapper(Hall(), among(f"G{window} {APART}")), STILL)
    assert (info["verdict"], info["time"]) == ("violated", pytest.approx(10.1))
    assert info["state"] == pytest.approx([1, 1, 1.95, 1])


@pytest.mark.parametrize(
    ("pair", "time"),
    [("red, walker", 12.1), ("all, walker", 12.1), ("walker, all", 12.1), ("blue, walker", 15)],
)
def test_distances_to_an_other(pair, time):
    mission = team(f"G[0,15] distance({pair}) > 1", others={"walker": westward(8.02)})
    assert finish(make(mission), np.zeros(4))["time"] == pytest.approx(time)


def test_all_is_our_robots_alone():
    mission = Mission(team("G[0,1](distance(all) > 1 & all.x > 0)", others={"walker": walker()}))
    assert not any(name.startswith("walker") for name in mission.task.states_read)


def test_the_rich_observation_has_no_ways_for_others():
    assert MissionEnv("following", observation="rich").observation_space.shape == (30,)


def test_others_are_observed_and_are_no_agents():
    pytest.importorskip("pettingzoo")
    mission = team("G[0,5] distance(all, walker) > 1", others={"walker": westward(8, 3)})
    env = stlt_gym.team.parallel_env(mission, observation="rich")
    env.reset(seed=0)
    observations = env.step({"red": STILL, "blue": STILL})[0]
    assert env.possible_agents == list(observations) == ["red", "blue"]
    for name, observation in observations.items():
        assert np.array_equal(observation[6:-2], env.state()[6:])
        assert observation[6] > 0 > observation[7]
        assert observation in env.observation_space(name)


@pytest.mark.parametrize(
    "formula",
    [
        "F[0,4.1] hypot(x - walker.x, y - walker.y) < 1",  # both close the gap of 6, at 1.5 m/s
        "F[0,4.1] walker.x - x < 1",
        "F[0,4.1] walker.x < 6",
        "F[0,4.1] near",
        "G[0,4.1] walker.x > x & F[0,4.1](x > 5 & walker.x < 6)",
    ],
)
def test_the_early_end_allows_for_the_others(formula):
    mission = among(formula, westward(), regions={"near": "abs(walker.x - x) < 1 & y < 2"})
    for early in (True, False):
        assert finish(make(mission, end_when_lost=early), EAST)["verdict"] == "satisfied"
    mission["others"]["walker"] = walker([5, 8], [0, 2])
    eager, patient = (make(mission, end_when_lost=early) for early in (True, False))
    for seed in range(20):
        start = {"state": patient.reset(seed=seed)[1]["state"]}  # else a lost one is drawn again
        verdicts = set()
        for env in (eager, patient):
            info = env.reset(seed=seed, options=start)[1]
            while info["verdict"] == "pending":
                info = env.step(EAST)[4]
            verdicts.add(info["verdict"])
        assert len(verdicts) == 1


def test_a_shape_may_lie_over_the_offset_from_an_other():
    keys = {"define": {"dx": "x - walker.x", "dy": "y - walker.y"}}
    keys["regions"] = {"near": disc(0, 0, 1) | {"over": ["dx", "dy"]}}
    mission = among("F[0,4.1] near", westward(), **keys)
    env = make(mission, observation="rich", render_mode="rgb_array")
    assert finish(env, EAST)["verdict"] == "satisfied"
    assert env.render().any()


def test_a_team_may_meet_an_other_just_in_time():
    mission = team("F[0,4.1] distance(red, walker) < 1", others={"walker": westward()})
    assert finish(make(mission), np.r_[EAST, STILL])["verdict"] == "satisfied"


def test_an_other_that_cannot_come_in_time_ends_the_episode():
    info = finish(make(among("F[0,10] walker.x < 4", walker(behaviour={"vx": 0}))), STILL)
    assert "out of reach" in info["reason"]
    assert info["time"] == pytest.approx(2.05, abs=0.06)


@pytest.mark.parametrize("formula", ["G x < 6.005", "F[0,2] x > 1.1 & G x < 6.005"])
def test_a_rule_with_no_end_is_violated_late(formula):
    info = finish(make(planar(formula)), 0.1 * EAST)
    assert (info["verdict"], info["time"]) == ("violated", pytest.approx(50.1))
    assert "t = 50.1 s" in info["reason"]
    assert info["robustness"] == pytest.approx(-0.005)


def test_only_the_time_limit_ends_a_rule_that_is_kept():
    env = make(planar("F[0,1] x > 0 & G !wall"), max_episode_steps=500)
    env.reset(seed=0)
    flags = [env.step(STILL)[2:4] for _ in range(500)]
    assert flags == [(False, False)] * 499 + [(False, True)]


def test_bounds_and_deadlines_count_beside_a_rule_with_no_end():
    assert "bounds [0, 10] at t = 90.1 s" in finish(make(planar("G !wall")), EAST / 10)["reason"]
    info = finish(make(planar("F[0,5] a & G !wall"), end_when_lost=False), STILL)
    assert (info["verdict"], info["time"]) == ("violated", pytest.approx(5))


def test_memory_does_not_grow():
    env = MissionEnv(among("G walker.x > -1"), observation="rich")
    finish(env, STILL, 200)
    tracemalloc.start()
    for _ in range(3000):
        env.step(STILL)
    gc.collect()  # empties Python's lists of free objects
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert env.running
    assert grown < 20_000


@pytest.mark.parametrize(
    ("mission", "words"),
    [
        (among("G[0,5] x > 0", walker(behaviour={"vx": "sqrt(1 - t)"})), "behaviour of walker.vx"),
        (among("G[0,5] x > 0", walker(behaviour={"vx": float("nan")})), "behaviour"),
        (among("G[0,5] x > 0", walker(behaviour={"vz": 1})), "vz"),
        (among("G[0,5] x > 0", walker(behaviour={"vx": "speed"})), "speed"),
        (among("G[0,5] c", regions={"c": box(**{"walker.x": [0, 9]})}), "inequality"),
        (
            among("G[0,5] c", regions={"c": disc(0, 0, 9) | {"over": ["walker.x", "y"]}}),
            "inequality",
        ),
        (among("G[0,5] !c", regions={"c": disc("walker.x", "walker.y", 1)}), "inequality"),
        (among("G[0,5] walker.a"), "inequality"),
        (among("G[0,5] walker.vx < 1"), "walker.vx"),
        (team("G[0,5] red.a", others={"red": walker()}), "name of a robot"),
        (planar("G[0,5] a", others={"all": walker()}), "word for robots"),
        (planar("G F a"), "Only a rule"),
        (planar("G !wall | F[0,1] a"), "Only a rule"),
    ],
)
def test_bad_input_is_explained(mission, words):
    with pytest.raises(stlt_gym.StltError, match=words):
        finish(make(mission), STILL)


def test_the_papers_method_and_semantics_say_why_they_refuse():
    with pytest.raises(PlanError, match="others"):
        CBFAgent(make("following"), "paper")
    with pytest.raises(PlanError, match="no end"):
        CBFAgent(make(planar("G !wall")), "paper")
    with pytest.raises(MissionError, match="no end"):
        make(planar("G(a | !b)"), semantics="paper")


def test_explain(capsys, tmp_path):
    status, text = command(capsys, "explain", saved(tmp_path, among(f"F[0,5] a & G {APART}")))
    assert status == 0
    for words in ("no end", "for ever", "Other walker", "walker.vx in [-0.5, 0.5]"):
        assert words in text


@pytest.mark.parametrize("rows", [5, 51, 52, 53, 200_000])
@pytest.mark.parametrize("step", [0.1, 0.13])
def test_monitor_takes_a_log_of_any_length(capsys, tmp_path, rows, step):
    path = saved(tmp_path, among(f"F[0,5] x > 0 & G {APART}"))
    times, far = np.arange(rows) * step, np.full(rows, 12.0)  # outside its bounds

    def judged(*flags):
        log = logged(tmp_path, t=times, x=1, y=1, walker_x=far, walker_y=1)
        text = command(capsys, "monitor", path, log, "--json", *flags)[1]
        return json.JSONDecoder().raw_decode(text)[0]

    assert judged()["verdict"] == "undecided"
    assert judged("--complete")["verdict"] == "satisfied"
    far[-1] = 1.99
    result = judged()
    assert (result["verdict"], result["robustness"]) == ("violated", pytest.approx(-0.01))
    assert result["decided_at"] == pytest.approx(times[-1])


def test_a_run_is_stopped_and_its_log_is_whole(capsys, tmp_path):
    mission = planar("G x < 50", bounds={})
    episode = play(env := MissionEnv(mission), RandomPolicy(env, 0), 0)
    assert episode.states[1:] == pytest.approx(1 + 0.1 * episode.inputs.cumsum(axis=0))
    assert (len(episode.inputs), episode.info["is_success"]) == (600, True)
    assert episode.info["robustness"] == pytest.approx(50 - episode.states[:, 0].max())
    path, log = saved(tmp_path, mission), tmp_path / "run.csv"
    _, text = command(capsys, "run", path, "--agent", "random", "--seconds", 9, "--save", log)
    assert "stopped at t = 9 s" in text
    assert command(capsys, "monitor", path, log)[0] == 3
    assert command(capsys, "fit", path, log, "--out", tmp_path / "fitted.yaml")[0] == 0
    assert "has others" in command(capsys, "fit", "crowd", log)[1]


def test_compare_stops_a_run_with_no_end(capsys, tmp_path):
    path, out = saved(tmp_path, among("G x < 500", bounds={}, dt=1)), tmp_path / "out"
    flags = "--agents", "random", "--seeds", 1, "--episodes", 2, "--out", out
    status, text = command(capsys, "compare", path, *flags)
    assert status == 0, text
    assert "100%" in text


def test_training_counts_a_run_that_lasts_as_a_success(capsys, tmp_path):
    pytest.importorskip("stable_baselines3")
    path, out = saved(tmp_path, among("G x < 500", bounds={}, dt=1)), tmp_path / "run"
    status, text = command(capsys, "train", path, "--steps", 8000, "--out", out)
    assert status == 0, text
    last = json.loads((out / "curve.json").read_text())["points"][-1]
    assert (last["success"], last["missions_lost"]) == (1, 0)


def test_an_others_reach_is_cut_by_its_bounds():
    env = MissionEnv(among(f"G[0,5] {APART}", walker(9.8, 5)))
    env.reset(seed=0)
    (other,) = others_in(plane := Plane(env.mission))
    middles, halves = other.reach(plane, env.scene())
    assert middles[-1] - halves[-1] == pytest.approx([9.3, 4.5])
    assert middles[-1] + halves[-1] == pytest.approx([10, 5.5])


@pytest.mark.parametrize(
    "mission",
    [
        "crowd",
        "following",
        team("G distance(all, walker) > 1", others={"walker": walker()}),
        Mission("quadrotor").to_dict() | {"others": {"walker": walker(2, 2)}},
    ],
)
def test_others_are_drawn(mission):
    env = MissionEnv(mission, render_mode="rgb_array")
    env.reset(seed=0)
    for _ in range(2):
        assert (np.abs(env.render()[:, :632] - np.array(style.OTHERS)).max(axis=2) < 25).sum() > 30
        env.step(np.zeros(env.action_space.shape))


def test_a_run_with_no_end_is_drawn_at_any_step():
    keys = {"dynamics": {"ode": {"x": "u"}}, "inputs": {"u": [-1, 1]}, "start": {"x": 0}}
    keys |= {"formula": "F[0,3] x > 0.01 & G x < 9 + sin(t)", "dt": 0.1}
    env = MissionEnv(keys, render_mode="rgb_array")
    env.reset(seed=0)
    for step in range(1, 702):
        env.step(np.array([0.1]))
        scene = env.scene()
        assert scene.step == step
        assert min(step, 100) < len(scene.trail) <= 201
        assert scene.trail[:, 0] == pytest.approx(0.01 * np.arange(scene.first_step, step + 1))
        if step % 100 in (0, 1):
            assert env.render().shape == (608, 1024, 3)
