import copy
import pickle
import warnings

import gymnasium as gym
import judge
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import IDS, MISSIONS, ROOT, judged, load, make, noise, planar, run, still
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from stlt_agents import SafetyFilter
from stlt_gym import Mission, StltError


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
