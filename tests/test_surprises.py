"""Pushes, inputs that were not the filter's, and parameters that move: the flags tell at once."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import make
from plants import DT, LIFT, SLED, direct, drive, sled, where

from stlt_agents import SafetyFilter, Shield
from stlt_gym import MissionWrapper

SHAFT = LIFT | {"bounds": {"h": [-6, 6]}}
ESTIMATES = [{}, {"sensor_error": 0.02}, {"delay": 0.3}, {"sensor_error": 0.02, "delay": 0.2}]


def at(sample, change):
    return lambda step, state: np.multiply(change, step == sample)


@pytest.mark.parametrize("keys", ESTIMATES, ids=str)
@pytest.mark.parametrize("early", [0, 1, 2, 4])
def test_a_push_just_before_the_goal_is_told_once_and_made_up_for(keys, early):
    mission = SHAFT | keys | {"formula": "F[0,8] h < -2.9"}
    sample = where(drive(mission, direct, [-2], 25).verdicts == "satisfied")[0] - early

    def sulk(step, state):
        return [-2 if step < sample else 2]

    log = drive(mission, direct, sulk, 80, shift=at(sample, 2))
    assert where(log.breaches == "h") == where(~log.certified) == where(~log.safe) == [sample]
    assert log.verdicts[sample] == "pending"
    assert log.verdicts[-1] == "satisfied"
    assert log.states.min() < -2.9


@pytest.mark.parametrize("keys", ESTIMATES, ids=str)
def test_a_push_after_the_verdict_is_told_once_and_braked(keys):
    mission = SLED | keys | {"bounds": {"p": [-9, 9]}, "formula": "G[0,1] p > -5"}
    log = drive(mission, sled, [0], 90, shift=at(20, [0, 3]))
    assert where(log.breaches == "s") == where(~log.safe) == [20]
    assert 7 < log.states[:, 0].max() <= 9


@pytest.mark.parametrize("keys", ESTIMATES, ids=str)
def test_a_push_that_cannot_be_braked_is_never_called_safe(keys):
    log = drive(SLED | keys | {"formula": "G p < 3"}, sled, [0], 30, shift=at(5, [0, 4]))
    crash = where(log.states[:, 0] >= 3)[0]
    assert where(log.safe[: crash + 1]) == [*range(5)]
    assert log.verdicts[-1] == "violated"


@pytest.mark.parametrize("always", ["G[0,9]", "G"])
def test_a_rule_that_a_push_has_broken_is_safe_again_but_never_certified(always):
    def there_and_back(step, state):
        return at(5, 3)(step, state) + at(6, -3)(step, state)

    log = drive(SHAFT | {"formula": f"{always} h < 2"}, direct, [0], 20, shift=there_and_back)
    assert where(log.certified) == [*range(5)]
    assert where(~log.safe) == [5, 6]


@pytest.mark.parametrize("always", ["G[0,9]", "G"])
def test_a_wall_that_is_crossed_between_samples_under_other_inputs_ends_certified(always):
    shield = Shield(SHAFT | {"formula": f"{always} abs(h - 0.1) > 0.02"}, best_effort=True)
    shield.reset([0])
    assert shield.certified
    shield.filter([0])
    assert shield.observe([0.2], inputs=[2]) == "pending"
    for _ in range(3):
        assert not shield.certified
        shield.observe(0.2 + DT * shield.filter([0]))
    assert shield.safe


def test_a_call_that_the_model_ruled_out_is_answered_and_then_forgotten():
    mission = {
        "dynamics": {"ode": {"h": "w", "bell": "0"}},
        "bounds": {"h": [-1, 6]},
        "formula": "G[0,14](bell < 1 | F[0,4] h > 5)",
        "start": {"h": 0, "bell": 0},
    }

    def ring(step, state):
        return [0, 2 * ((step == 20) - (step == 23))]

    log = drive(LIFT | mission, lambda _, inputs: np.r_[inputs, 0], [-2], 181, shift=ring)
    assert where(log.breaches == "bell") == [20, 23]
    assert log.states[20:61, 0].max() > 5
    assert log.states[120:, 0].max() < 0
    assert log.verdicts[-1] == "satisfied"


class Hoist(gym.Env):
    """A lift with a mark that jumps at one sample."""

    dt, action_space = DT, gym.spaces.Box(-2, 2, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)

    def __init__(self, before, after, sample):
        self.marks, self.sample = (before, after), sample

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.height, self.steps = np.zeros(1), 0
        return self.height, {"mark": self.marks[0]}

    def step(self, action):
        self.height, self.steps = self.height + DT * np.array(action, float), self.steps + 1
        return self.height, 0.0, False, False, {"mark": self.marks[self.steps >= self.sample]}


def marks(observation, info):
    return {"mark": info["mark"]}


def hoisted(formula, action, *jump):
    mission = SHAFT | {"formula": formula, "parameters": {"mark": [-6, 6]}, "disturbance": 1e-4}
    env = SafetyFilter(MissionWrapper(Hoist(*jump), mission, parameters=marks))
    infos = [env.reset(seed=0)[1]]
    while infos[-1]["verdict"] == "pending" and len(infos) <= 70:
        infos.append(env.step(np.array([action], np.float32))[4])
    return np.array([info["state"][0] for info in infos]), infos


@pytest.mark.parametrize("always", ["G[0,6]", "G"])
@pytest.mark.parametrize(("before", "after"), [(5, 2.5), (1, 4)])
def test_a_ceiling_that_moves_is_kept_where_it_now_is(always, before, after):
    heights, infos = hoisted(f"{always} h < mark", 1, before, after, 10)
    assert after - 0.1 < heights.max() < after
    assert infos[-1]["parameters"] == {"mark": after}
    assert all(info["certified"] for info in infos[:10] + infos[11:])


@pytest.mark.parametrize("always", ["G[0,6]", "G"])
def test_a_ceiling_that_drops_below_the_robot_is_a_violation(always):
    _, infos = hoisted(f"{always} h < mark", 1, 5, 1, 10)
    assert (len(infos), infos[-1]["verdict"]) == (11, "violated")
    assert not (infos[-1]["certified"] or infos[-1]["safe"])


@pytest.mark.parametrize("sample", [5, 30])
def test_a_goal_that_moves_is_met_where_it_now_is(sample):
    heights, infos = hoisted("F[5,7] abs(h - mark) < 0.3", 0, 1, -3, sample)
    assert infos[-1]["is_success"]
    assert heights[-1] == pytest.approx(-3, abs=0.3)
    assert all(info["certified"] for info in infos[sample + 1 :])


@pytest.mark.usefixtures("hasty")
def test_a_goal_that_moves_out_of_reach_is_not_certified():
    _, infos = hoisted("F[0,2] h > mark", 0, 1, 5.5, 8)
    assert where([info["certified"] for info in infos]) == [*range(8)]
    assert infos[-1]["verdict"] == "violated"


def test_a_goal_that_moves_away_as_it_is_reached_is_not_met():
    heights, infos = hoisted("F[0,6] h > mark", 1, 1.9, 4, 10)
    assert infos[10]["verdict"] == "pending"
    assert infos[-1]["is_success"]
    assert heights[-1] > 4


@pytest.mark.parametrize(("sample", "push"), [(2, -1), (3, 1)], ids=["helps", "hinders"])
@pytest.mark.parametrize("rule", ["", " & G h < 5"], ids=["alone", "with_no_end"])
def test_a_push_while_the_last_inputs_are_on_their_way(sample, push, rule):
    mission = SHAFT | {"formula": f"F[0,2] h < -0.3{rule}", "delay": 0.2}
    log = drive(mission, direct, lambda step, _: [-2 * (step < 2)], 20, shift=at(sample, push))
    assert where(~log.safe) == [sample]
    assert log.certified[-1]
    assert log.states.min() < -0.3


def test_a_push_that_undoes_what_was_foreseen_leaves_no_promise():
    mission = SHAFT | {"formula": "F[0,0.5] h < -0.3", "delay": 0.2}
    log = drive(mission, direct, [-2], 5, shift=at(2, 1), planning_time=0.01)
    assert where(log.certified) == [0, 1]
    assert log.verdicts[-1] == "violated"


def test_a_drift_too_small_for_a_breach_is_proved_again():
    """The sled cannot brake, so any speed takes it past the wall in the end."""
    keys = {"inputs": {"f": [0, 2]}, "bounds": {"p": [-6, 6], "s": [-6, 6]}}
    log = drive(SLED | keys | {"formula": "G p < 0.001"}, sled, [0], 6, shift=lambda *_: [0, 5e-5])
    assert not any(log.breaches)
    assert log.verdicts[-1] == "pending"
    assert log.safe[0]
    assert not log.safe[-1]


@pytest.mark.parametrize("always", ["G[0,9]", "G"])
def test_a_sample_that_breaks_a_rule_by_drift_is_not_safe(always):
    """A lift that cannot go down rises by rounding alone. It is at its ceiling in step 10."""
    mission = SHAFT | {"formula": f"{always} h < 0.00095", "inputs": {"w": [0, 2]}}
    log = drive(mission, direct, [0], 10, shift=lambda *_: 1e-4)
    assert log.verdicts[-1] == "violated"
    assert not log.safe[-1]


def test_other_inputs_than_the_shields_are_no_breach_but_may_spend_the_room_to_brake():
    shield = Shield(SLED | {"formula": "G p < 2.4"})
    shield.reset([0, 3])
    shield.filter([-2])
    shield.observe([0.31, 3.2], inputs=[2])
    assert (shield.safe, shield.breach) == (False, None)


@pytest.mark.parametrize(("after", "is_certified"), [(0.3, True), (3, False)])
def test_a_mark_that_moves_calls_for_the_proof_again(after, is_certified):
    mission = SHAFT | {"formula": "F[0,0.5] h > mark", "parameters": {"mark": [-6, 6]}}
    env = MissionWrapper(Hoist(0.3, after, 1), mission, parameters=marks, end_when_lost=False)
    env = SafetyFilter(env, planning_time=0.01)
    assert env.reset(seed=0)[1]["certified"]
    assert env.step(np.zeros(1, np.float32))[4]["certified"] == is_certified


def test_a_robot_that_is_put_elsewhere_is_proved_again():
    env = SafetyFilter(make(SLED | {"formula": "G p < 3", "sensor_error": 0.01}))
    assert env.reset(seed=0)[1]["safe"]
    env.unwrapped.state = [2, 3]
    info = env.step(np.zeros(1))[4]
    assert not info["safe"]
    assert "breach" not in info


def test_a_map_that_starts_past_a_rule_is_not_safe_though_its_next_step_leads_back():
    shield = Shield(
        LIFT | {"dynamics": {"next": {"h": "w"}}, "formula": "G h < 1"} | {"delay": DT},
        best_effort=True,
    )
    for height in (0.5, 1.5):
        shield.reset([height])
        assert shield.safe == (height < 1)


def test_a_push_that_brings_a_new_obligation_ends_the_old_plan():
    mission = SHAFT | {"formula": "G[0,1.2](h > -1 | F[0,1] h > 0.5)"}

    def dip(step, state):
        return at(1, -1.05)(step, state) + at(2, 1)(step, state)

    log = drive(mission, direct, [0], 22, shift=dip)
    assert log.states[:12].max() > 0.5
    assert log.verdicts[-1] == "satisfied"


@pytest.mark.filterwarnings("ignore:.*(time limit|truncated|max_episode_steps)")
def test_an_episode_cut_short_by_a_time_limit_is_safe_but_not_certified():
    env = SafetyFilter(make(SHAFT | {"formula": "G[0,1] h < 1"}, max_episode_steps=3))
    info = env.reset(seed=0)[1]
    assert (info["safe"], info["certified"]) == (True, False)


def test_a_plan_that_works_only_in_calm_is_not_safe():
    keys = {"formula": "G[0,1] abs(h) < 0.3", "inputs": {"w": [-0.1, 0.1]}, "disturbance": 0.5}
    shield = Shield(LIFT | keys, planning_time=0.01)
    with pytest.warns(UserWarning, match="certified"):
        shield.reset([0])
    assert not shield.safe


@pytest.mark.parametrize("calm", ["abs(h - 0.1) > 0.02", "w < 1.5"], ids=["wire", "speed"])
def test_an_alarm_that_other_inputs_trip_is_answered(calm):
    shield = Shield(SHAFT | {"formula": f"G[0,1.2]({calm} | F[0,1] h > 0.8)"})
    shield.reset([0])
    shield.filter([0])
    shield.observe([height := 0.2], inputs=[2])
    heights = []
    for _ in range(10):
        heights.append(height := height + DT * shield.filter([0])[0])
        shield.observe([height])
        assert shield.certified
    assert max(heights) > 0.8
