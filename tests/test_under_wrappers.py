"""Whatever lies between a controller and the system, the mission is met or the user is told."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode, VectorWrapper
from helpers import box, disc, judged, make, noise, planar, run, still, team

from stlt_agents import CBFAgent, SafetyFilter
from stlt_gym import StltError, STLWrapper

MISSION = planar("F[0,6] a & G[0,6] !wall")
RESPONSE = planar("G[0,2](x < 1.5 -> F[0,6] b) & G[0,8] !wall")


def stepping(step, kind=gym.Wrapper):
    """A wrapper of no known class, whose step is `step(inner, action)`."""
    return type("Own", (kind,), {"step": lambda self, action: step(self.env, action)})


def editing(edit, kind=gym.Wrapper):
    return stepping(lambda env, action: edit(*env.step(action)), kind)


def twice(env, action):
    outcome = env.step(action)
    return outcome if np.any(outcome[2]) else env.step(action)


def restarting(env, action):
    env.step(action)
    observation, info = env.reset()
    return observation, 0.0, np.False_, np.False_, info


def same_step(env, action):
    observation, reward, terminated, truncated, info = env.step(action)
    if terminated or truncated:
        final, (observation, info) = info, env.reset()
        info["final_info"] = final
    return observation, reward, terminated, truncated, info


def many(**options):
    return gym.make_vec("stlt_gym/Mission-v0", 3, mission=MISSION, **options)


MEDDLERS = {
    "made 2 steps": twice,
    "changed an action": lambda env, action: env.step(action * 0.999),
    "changed `terminated`": lambda env, action: (
        lambda o, r, done, cut, info: (o, r, done | True, cut, info)
    )(*env.step(action)),
    "a verdict of its own": lambda env, action: (
        lambda *rest: (*rest[:4], rest[4] | {"verdict": np.array("satisfied", object)})
    )(*env.step(action)),
    "reset an episode": restarting,
}


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("deed", MEDDLERS)
def test_the_filter_refuses_meddling_at_the_first_step(deed, is_vector):
    inner, kind = (many(), VectorWrapper) if is_vector else (make(MISSION), gym.Wrapper)
    env = SafetyFilter(stepping(MEDDLERS[deed], kind)(inner))
    env.reset(seed=0)
    with pytest.raises(StltError, match=f"{deed}.* outside the filter.*Own"):
        env.step(np.full(env.action_space.shape, 0.5))


@pytest.mark.parametrize(
    ("wrap", "deed"),
    [
        (lambda env: wrappers.MaxAndSkipObservation(env, 4), "made 4 steps"),
        (stepping(lambda env, action: (None, 0, False, False, {})), "made 0 steps"),
        (stepping(lambda env, action: env.step(np.negative(action, out=action))), "changed an"),
        (editing(lambda o, r, done, cut, info: (o, r, False, cut, info)), "`terminated`"),
        (editing(lambda *rest: (*rest[:4], rest[4] | {"is_success": True})), "verdict"),
        (lambda env: STLWrapper(env, "F[0,1] x > -9", {"x": 0}, dt=0.1), "`terminated`|verdict"),
    ],
)
def test_and_other_kinds_when_they_show(wrap, deed):
    with pytest.raises(StltError, match=deed):
        run(SafetyFilter(wrap(make(MISSION))), noise(0))


def test_harmless_wrappers_stay_inside():
    inner = wrappers.RecordEpisodeStatistics(wrappers.FrameStackObservation(make(MISSION), 3))
    infos = run(SafetyFilter(wrappers.NormalizeReward(inner)), noise(0))
    assert judged(MISSION, infos, 10) > 0
    assert all(info["certified"] and "breach" not in info for info in infos)
    assert "filter_changed" not in infos[-1]


@pytest.mark.parametrize("build", [lambda **options: make(MISSION, **options), many])
def test_a_short_time_limit_is_named_and_certifies_nothing(build):
    with pytest.warns(UserWarning, match="59 steps.*horizon.*max_episode_steps=60"):
        env, agent = SafetyFilter(inner := build(max_episode_steps=59)), CBFAgent(inner)
    observation, info = env.reset(seed=0)
    assert not np.any(info["certified"])
    assert not np.any(env.step(agent.predict(observation)[0])[4]["certified"])
    assert not np.any(agent.info["certified"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.all(SafetyFilter(build(max_episode_steps=60)).reset()[1]["certified"])


@pytest.mark.parametrize("is_vector", [False, True])
def test_any_other_truncation_is_named(is_vector):
    inner, kind = (many(), VectorWrapper) if is_vector else (make(MISSION), gym.Wrapper)
    env = SafetyFilter(editing(lambda o, r, done, cut, i: (o, r, done, cut | True, i), kind)(inner))
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="truncated"):
        assert not np.any(env.step(env.action_space.sample())[4]["certified"])


@pytest.mark.parametrize("wrap", [wrappers.Autoreset, stepping(same_step)])
def test_autoreset_inside(wrap):
    env, policy, endings = SafetyFilter(wrap(make(MISSION))), noise(0), []
    env.reset(seed=0)
    for step in range(200):
        _, _, done, _, info = env.step(policy(step, None))
        assert info["certified"]
        endings += [info.get("final_info", info)] * done
    assert [(last["verdict"], last["certified"]) for last in endings] == [("satisfied", True)] * 3


def test_autoreset_after_a_time_limit():
    with pytest.warns(UserWarning, match="horizon"):
        env = SafetyFilter(wrappers.Autoreset(make(MISSION, max_episode_steps=2)))
    env.reset()
    assert [env.step(np.zeros(2))[4]["time"] for _ in range(5)] == [0.1, 0.2, 0, 0.1, 0.2]


def test_a_step_after_the_end_needs_a_reset():
    run(env := SafetyFilter(make(MISSION)), still)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(2))


def test_steps_within_reset_are_judged():
    class Moved(gym.Wrapper):
        def reset(self, **options):
            self.env.reset(**options)
            return [self.env.step(np.ones(2)) for _ in range(9)][-1][::4]

    infos = run(SafetyFilter(Moved(make(RESPONSE))), still)
    assert infos[0]["state"][0] > 1.5  # what is owed shows only in the past
    assert all(info["certified"] for info in infos)
    assert infos[-1]["is_success"]


def test_a_late_agent_judges_the_past():
    env = make(RESPONSE)
    env.reset()
    env.unwrapped.state = [2, 2]
    for _ in range(2):  # the second takes over in mid-flight
        agent = CBFAgent(env)
        for _ in range(15):
            env.step(agent.predict(None)[0])
    while env.unwrapped.running:
        info = env.step(agent.predict(None)[0])[4]
        assert agent.info["certified"]
    assert info["is_success"]


def test_the_episode_waits_for_what_is_owed_between_samples():
    regions = {"wet": box(x=[2.02, 2.08], y=[0, 10]), "dry": disc(5, 5, 1)}
    mission = planar("G[0,3](wet -> F[0,10] dry)", regions=regions)
    assert judged(mission, run(SafetyFilter(make(mission)), lambda *_: [1, 0]), 10) >= 0


def test_a_start_that_decides_is_still_filtered():
    env = SafetyFilter(make(planar("F[0,5] x < 1", start={"x": 0.1, "y": 3}, dt=0.5)))
    last = run(env, lambda *_: [-1, 0])[-1]
    assert last["is_success"]
    assert last["state"][0] >= 0


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.FrameStackObservation(env, 4),
        lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 99), flatten=False),
        wrappers.ClipAction,
        SafetyFilter,
    ],
)
def test_the_agent_flies_under_harmless_wrappers(wrap):
    env = wrap(make(MISSION))
    assert judged(MISSION, run(env, CBFAgent(env)), 10) > 0


@pytest.mark.filterwarnings("ignore:The agent cannot")
@pytest.mark.parametrize(
    ("wrap", "deed"),
    [
        (lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)), "action space"),
        (stepping(twice), "held for 2 steps"),
        (stepping(lambda env, action: env.step(0.1 * action)), "now it has no plan"),
    ],
)
def test_and_refuses_under_others(wrap, deed):
    env = wrap(make(MISSION, end_when_lost=False))
    with pytest.raises(StltError, match=deed):
        run(env, CBFAgent(env))


def test_a_user_may_step_in_between():
    env, policy, step = make(MISSION), noise(0), 0
    agent, _ = CBFAgent(env), env.reset()
    while env.unwrapped.running:
        action, step = agent.predict(None)[0], step + 1
        assert agent.info["certified"]
        for _ in range(2 if step == 5 else 1):
            info = env.step(policy(step, None) if step in (2, 3) else action)[4]
    assert info["is_success"]


@pytest.mark.parametrize("method", ["certified", "paper"])
def test_predicting_twice_changes_nothing(method):
    env = make(MISSION)
    agent = CBFAgent(env, method)
    once, again = (
        [info["state"] for info in run(env, lambda *_, n=n: [agent.predict(0) for _ in n][-1][0])]
        for n in ([1], [1, 2])
    )
    assert np.array_equal(once, again)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copied_agent_flies_its_own_copy(clone):
    env = make(MISSION)
    agent, _ = CBFAgent(env), env.reset()
    env.step(agent.predict(None)[0])
    twin, other = clone((env, agent))
    while twin.unwrapped.running:
        info = twin.step(other.predict(None)[0])[4]
    assert info["is_success"]
    assert env.unwrapped.steps_made == 1


@pytest.mark.parametrize("is_agent", [False, True])
def test_the_margin_is_kept(is_agent):
    env = make(MISSION)
    env, policy = (
        (env, CBFAgent(env, margin=0.5)) if is_agent else (SafetyFilter(env, margin=0.5), still)
    )
    assert judged(MISSION, run(env, policy), 10) >= 0.5


def test_a_team_is_told_whose_actions_were_changed():
    mission, push = team("G[0,3] red.x > 0.5 & G[0,3] blue.x > 0.5"), [-1.0, 0, 0, 0]
    env = SafetyFilter(make(mission))
    changed = [info["filter_changed"] for info in run(env, lambda *_: push)]
    assert set(changed) == {(), ("red",)}
    expected = [[names == ("red",), False] for names in changed[1:]]
    assert env.unwrapped.overlay().interventions.tolist() == expected
    mode = AutoresetMode.SAME_STEP
    envs = SafetyFilter(
        gym.make_vec("stlt_gym/Mission-v0", 2, mission=mission, autoreset_mode=mode)
    )
    envs.reset()
    rows = [envs.step([push, [0] * 4])[4]["filter_changed"].tolist() for _ in range(20)]
    assert rows == [[names, ()] for names in changed[1:21]]


def test_a_breach_names_its_own_episode_of_a_batch():
    def shoved(env, action):
        env.unwrapped.episodes.push(1, [1, 1.5])
        return env.step(action)

    env = SafetyFilter(stepping(shoved, VectorWrapper)(many()))
    env.reset(seed=0)
    info = env.step(np.zeros((3, 2)))[4]
    assert info["certified"].tolist() == (~info["_breach"]).tolist() == [True, False, True]
    assert (info["breach"]["state"][1], info["breach"]["excess"][1]) == ("y", pytest.approx(5))
