import copy
import pickle
import warnings

import gymnasium as gym
import judge
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import IDS, MISSIONS, ROOT, judged, load, make, noise, planar, run, still
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from stlt_agents import SafetyFilter
from stlt_gym import Mission, StltError
from stlt_gym.env.taken import TakenEpisodes
from stlt_gym.logic.program import FALSE, OPEN, TRUE


def test_each_bundled_file_is_registered():
    assert len(IDS) == len(list((ROOT / "envs_configs").glob("*.yaml"))) + 1
    assert "stlt_gym/PaperComplex-Unicycle-v0" in IDS


@pytest.mark.parametrize("is_filtered", [False, True])
@pytest.mark.parametrize("name", IDS)
def test_the_checkers_pass_without_warnings(name, is_filtered):
    env = SafetyFilter(gym.make(name)) if is_filtered else gym.make(name).unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped version")
        check_env(env, skip_render_check="Unicycle" not in name)
        check_env_for_sb3(env)


@pytest.mark.parametrize("path", MISSIONS, ids=lambda path: path.stem)
def test_witnesses_end_satisfied(path):
    mission, actions = load(path)
    infos = run(make(path), actions.astype(np.float32))
    assert infos[-1]["verdict"] == "satisfied"
    assert infos[-1]["is_success"] is True
    assert infos[-1]["robustness"] == pytest.approx(judged(mission, infos), abs=1e-5)
    assert all(info["verdict"] == "pending" and "is_success" not in info for info in infos[:-1])


def test_random_runs_get_the_judges_verdict():
    mission = planar("F[0,4](a & G[0,1] a) | !a U[1,3] b")
    mission["regions"] |= {
        "a": {"shape": "disc", "center": [1.4, 1], "radius": 0.4},
        "b": {"shape": "box", "x": [0, 0.8], "y": [0, 5]},
    }
    runs = [run(make(mission), noise(seed)) for seed in range(40)]
    assert [infos[-1]["is_success"] for infos in runs] == [
        judged(mission, infos) >= 0 for infos in runs
    ]
    assert {infos[-1]["is_success"] for infos in runs} == {True, False}


def test_the_papers_semantics_asks_for_more():
    mission, actions = load("keys_single_integrator")
    assert run(make(mission, semantics="paper"), actions)[-1]["verdict"] == "violated"
    mission, actions = load("timed_single_integrator")
    assert run(make(mission, semantics="paper"), actions)[-1]["verdict"] == "satisfied"


def test_leaving_the_bounds_violates_and_nothing_is_clipped():
    last = run(make(planar("G[0,9] !wall")), np.tile([-1.0, 0], (99, 1)))[-1]
    assert last["state"] == pytest.approx([-0.1, 1])
    assert (last["verdict"], last["cost"], last["reason"]) == (
        "violated",
        1.0,
        "x left its bounds [0, 10] at t = 1.1 s",
    )
    assert last["robustness"] > 0


def test_actions_map_linearly_and_bad_ones_are_refused():
    env = make(planar("G[0,9] !wall", inputs={"vx": [1, 3], "vy": [-4, 0]})).unwrapped
    env.reset()
    assert env.step(np.array([0.5, 7]))[4]["state"] == pytest.approx([1.25, 1])
    for action in ([np.nan, 0], [np.inf, 0], 0.5, [1, 2, 3], "up"):
        with pytest.raises(StltError, match="action"):
            env.step(action)
    assert env.step([0, 1])[4]["time"] == pytest.approx(0.2)


def test_an_action_may_be_anything_array_like():
    tensor = torch.tensor([0.5, -1], requires_grad=True)
    forms = [(0.5, -1), [[0.5, -1]], tensor, tensor.bfloat16()[None], list(tensor), tensor * 1]
    env, envs = make(planar("G[0,9] !wall")), gym.make_vec("stlt_gym/Patrol-v0", 2)
    for action in forms:
        env.reset()
        assert env.step(action)[4]["state"] == pytest.approx([1.05, 0.9])
    envs.reset(seed=0)
    envs.step([tensor, -tensor])
    assert envs.episodes.actions.tolist() == [[0.5, -1], [-0.5, 1]]


def test_a_start_that_satisfies_the_formula_must_still_keep_the_bounds_for_its_step():
    env = make(planar("F[0,5] x < 1", start={"x": 0.05, "y": 1}))
    assert run(env, still)[-1]["reason"] == "F[0,5](x < 1) was satisfied at t = 0 s"
    assert [info["verdict"] for info in run(env, [[-1, 0]])] == ["pending", "violated"]


def held(actions, holds, **options):
    env = make(planar("F[0,1] x > 1.15"), **options).unwrapped
    env.reset()
    for step, action in enumerate(actions):
        env.episodes.records["hold"] = step < holds
        _, reward, done, _, info = env.step(action)
        assert not env.episodes.records["hold"].any()
        if done:
            return info | {"reward": reward}
        assert (info["verdict"], reward) == ("pending", 0)


def test_a_held_episode_ends_at_the_first_step_that_is_not_held_or_at_the_horizon():
    last = held([[1, 0]] * 20, 4, reward="sparse")
    assert (last["time"], last["reward"], last["robustness"]) == pytest.approx((0.5, 1, 0.35))
    assert last["reason"] == "F[0,1](x > 1.15) was satisfied at t = 0.2 s"
    assert held([[1, 0]] * 20, 20, reward="sparse")["time"] == pytest.approx(1)
    assert held([[0, 0]] * 20, 20, reward="sparse")["verdict"] == "violated"


def test_a_held_episode_is_still_lost_at_the_bounds():
    episodes = TakenEpisodes(1, planar("F[0,1] x > 1.15"))
    episodes.restart(0, [2, 1])
    episodes.records["hold"] = True
    assert episodes.take(0, [2, -1])[0] == FALSE


def test_a_foreign_plant_gives_the_states():
    mission = planar("F[0,1](x > far & vx > 0.4)", parameters={"far": [1, 2]})
    episodes = TakenEpisodes(1, mission, reward="robustness", end_when_lost=False)
    with pytest.raises(StltError, match="far has a range"):
        episodes.restart(0, [1, 1])
    episodes.restart(0, [1, 1], {"far": 1.5})
    assert episodes.take(0, [7, 7]) == (OPEN, 0)
    with pytest.raises(StltError, match="2 finite numbers"):
        episodes.take(0, [np.nan, 1])
    episodes.actions[0] = 0.5, 3
    assert episodes.take(0, [2, 3]) == (TRUE, pytest.approx(0.1))
    assert episodes.trail(0).tolist() == [[1, 1], [7, 7], [2, 3]]
    assert episodes.input_trails[0, :3].tolist() == [[0, 0], [0, 0], [0.5, 1]]
    with pytest.raises(StltError, match="No episode is running"):
        episodes.take(0, [2, 3])


def test_the_trees_nodes_follow_the_episode():
    env = make(planar("F[0,3] a & G[4,5] !wall & (x > 0 U[0,9] b)"))
    envs = gym.make_vec("stlt_gym/Mission-v0", 2, mission=env.unwrapped.mission)
    tree, east = env.unwrapped.tree, np.array([1.0, 0])
    assert [(str(node.formula), str(node.window)) for node in tree][1:5] == [
        ("F[0,3] a", "[0,3]"),
        ("G[4,5] !wall", "[4,5]"),
        ("(x > 0) U[0,9] b", "[0,9]"),
        ("a", "None"),
    ]
    env.reset(), envs.reset()
    assert " ".join(n.status for n in tree) == "open open waiting open open waiting open open"
    for _ in range(23):
        env.step(east), envs.step([east, east * 0.7])
    assert " ".join(n.status for n in tree) == "open met waiting open met waiting open open"
    assert list(envs.tree)[1].status.tolist() == ["met", "open"]
    while not env.step(east * 0)[2]:
        pass
    assert " ".join(n.status for n in tree) == "failed met unused failed met unused unused failed"


def test_seeded_episodes_are_those_of_the_first_release():
    """Each row is an observation and a reward, as release 0.1.0 gave them."""
    stored = np.load(ROOT / "tests" / "stored" / "episodes.npz")
    for name in stored:
        assert seeded_episodes(name) == pytest.approx(stored[name], abs=1e-6), name


def seeded_episodes(name):
    env, rng, rows = make(Mission(name, disturbance=0.02)), np.random.default_rng(0), []
    observation, done = env.reset(seed=0)[0], False
    for action in rng.uniform(-0.6, 0.6, (20, *env.action_space.shape)).repeat(10, axis=0):
        observation, reward, done = (env.reset()[0], 0, False) if done else env.step(action)[:3]
        rows.append([*observation, reward])
    return np.array(rows, np.float32)


def test_a_horizon_cuts_the_windows():
    assert run(make(planar("G !wall", horizon=2)), still)[-1]["time"] == pytest.approx(2)
    assert not run(make(planar("F[0,9] a", horizon=1), end_when_lost=False), still)[-1][
        "is_success"
    ]


def test_a_verdict_at_the_start_ends_the_first_step():
    env = make(planar("a"))
    infos = run(env, still)
    assert [info["verdict"] for info in infos] == ["violated"] * 2
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(2))


def returns(infos, discount=1.0):
    return sum(info["reward"] * discount**step for step, info in enumerate(infos[1:]))


def test_shaping_adds_the_same_to_every_return():
    mission, actions = load("nested_single_integrator")
    added = [
        returns(run(make(mission), policy()))
        - returns(run(make(mission, reward="sparse"), policy()))
        for policy in (lambda: actions, lambda: still, lambda: noise(0))
    ]
    assert added == pytest.approx([added[0]] * 3)
    infos = run(make(mission, reward="robustness"), actions)
    assert returns(infos) == infos[-1]["robustness"]


@pytest.mark.parametrize("discount", [1, 0.99, 0.9])
@pytest.mark.parametrize("objective", [None, "effort", "time"])
def test_failing_early_never_pays(objective, discount):
    env = make(
        planar("F[0,30] a", start={"x": 0.01, "y": 5}), objective=objective, objective_weight=5
    )
    leave = [[-1.0, 0]]
    totals = [
        returns(run(env, np.array([[0, 0]] * wait + leave)), discount) for wait in (0, 10, 100)
    ]
    assert totals[0] <= totals[1] + 1e-12 <= totals[2] + 2e-12


def test_objectives():
    mission, actions = planar("G[0,1] !wall"), np.tile([0.5, 0], (10, 1))

    def cost(objective):
        return 1 - returns(
            run(make(mission, reward="sparse", objective=objective, objective_weight=2), actions)
        )

    assert cost("effort") == pytest.approx(2 * 0.25 / 2)
    assert cost("time") == pytest.approx(2)
    assert cost(lambda state, inputs: state[1] + inputs[0]) == pytest.approx(2 * 1.5)


def test_the_observation_tells_progress_apart():
    """The same place and time, with and without the first visit made."""
    env, seen = make(planar("F[0,9](a & F[0,20] b)")), []
    for reach in (23, 10):
        env.reset()
        for action in [[1, 0]] * reach + [[-1, 0]] * reach + [[0, 0]] * (46 - 2 * reach):
            observation = env.step(np.array(action))[0]
        seen.append(observation)
    assert seen[0][:3] == pytest.approx(seen[1][:3])
    assert seen[0][3] > seen[1][3] + 0.2


def test_random_starts_are_seeded_and_never_lost_at_once():
    env = make(planar("G[0,1] !wall", start={"x": [2, 6], "y": [2.5, 4.5]}))
    starts = np.array([env.reset(seed=seed)[1]["state"] for seed in [*range(50), 0]])
    assert (starts[0] == starts[-1]).all()
    assert len(np.unique(starts[:, 0])) == 50
    assert (judge.depth({"shape": "box", "x": [3, 5], "y": [3, 4]}, starts) < 0).all()
    assert env.reset(options={"state": [7, 8]})[1]["state"].tolist() == [7, 8]


def test_a_push_can_bring_a_deadline_back_in_reach():
    env = make(planar("F[0,0.5] b | G[0,9] !wall", start={"x": 4, "y": 2.95}))
    env.reset()
    env.unwrapped.state = [4, 6]
    assert env.step(np.zeros(2))[4]["verdict"] == "satisfied"


@pytest.mark.parametrize("method", [None, "certified", "paper"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_in_mid_episode_go_on_alike(clone, method):
    env = make(Mission("delivery", disturbance=0.01), render_mode="rgb_array")
    env = SafetyFilter(env, method) if method else env
    actions = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    env.reset(seed=1)
    for action in actions[:20]:
        env.step(action)
    env.render()
    results = []
    for each in (clone(env), env):
        results.append([])
        for action in actions[20:]:
            results[-1].append(each.step(action))
            if results[-1][-1][2]:
                results[-1].append(each.reset())
    assert data_equivalence(*results, exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": "shapd"}, "'shaped'"),
        ({"semantic": "paper"}, "'semantics'"),
        ({"objective": "efort"}, "'effort'"),
        ({"objective_weight": -1}, "0 or more"),
    ],
)
def test_misspelt_options(options, message):
    with pytest.raises(StltError, match=message):
        gym.make("stlt_gym/Patrol-v0", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stat": [1, 1]}, "'state'"),
        ({"state": [1]}, "2 finite"),
        ({"state": [np.nan, 1]}, "2 finite"),
        ({"state": [1, 99]}, "outside the bounds"),
    ],
)
def test_bad_starts(options, message):
    with pytest.raises(StltError, match=message):
        gym.make("stlt_gym/Patrol-v0").reset(options=options)
