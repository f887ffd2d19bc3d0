"""One cell of a comparison: an agent on a mission, with one seed."""

import dataclasses
import operator
import re
import zlib
from pathlib import Path
from typing import Any

import gymnasium as gym

from stlt_gym import Mission
from stlt_gym.env.rewards import REWARDS
from stlt_gym.errors import PlanError, StltError, check_option

from ..agent import CBFAgent
from ..controller import METHODS
from ..episode import Policy, RandomPolicy, play
from ..filter import SafetyFilter
from .folder import ALGORITHMS, FORMAT, RECORD, Options, RunFolder

TAUGHT = "taught"  # PPO that starts from the teacher
LEARNERS = (*ALGORITHMS, TAUGHT)
_FILTERS = {"filter": "certified", "paper": "paper"}
_FIRST_TEST_SEED = 1_000_000_000  # far from any seed of training
_TRAILS = 3


@dataclasses.dataclass(frozen=True)
class Contestant:
    """An agent's name taken apart: BASE[:REWARD][+FILTER], where BASE may be a run folder."""

    base: str
    reward: str | None
    method: str | None  # of the filter

    @classmethod
    def parse(cls, name: str) -> "Contestant":
        base, plus, filter_ = name.rpartition("+")
        if not plus or Path(name).is_dir():
            base, filter_ = name, ""
        else:
            check_option("filter", filter_, _FILTERS)
        algorithm, _, reward = base.partition(":")
        if algorithm in ALGORITHMS or (algorithm == TAUGHT and not Path(base, RECORD).exists()):
            check_option("reward", reward or REWARDS[0], REWARDS)
            return cls(algorithm, reward or None, _FILTERS.get(filter_))
        if base not in (*METHODS, "random"):
            if not Path(base).is_dir():
                check_option("agent", base, [*METHODS, "random", *LEARNERS])
            base = str(Path(base).resolve())
        return cls(base, None, _FILTERS.get(filter_))

    @property
    def learns(self) -> bool:
        return self.base not in (*METHODS, "random")


@dataclasses.dataclass(frozen=True)
class Job:
    mission: dict[str, Any]
    agent: str
    seed: int
    episodes: int
    steps: int  # of training; 0 for an agent that does not train

    @property
    def name(self) -> str:
        """Safe as a file name."""
        parts = self.mission["name"][:60], self.agent[-60:], f"seed{self.seed}"
        return "-".join(re.sub(r"[^\w+]", "_", part) for part in parts)


def run_job(job: Job, contestant: Contestant, folder: Path) -> dict[str, Any]:
    """Train if need be, going on from `folder`'s checkpoint, then test. Returns plain data."""
    mission = Mission(job.mission)
    result: dict[str, Any] = {"format": FORMAT, "job": dataclasses.asdict(job), "curve": []}
    policy: Policy | None = None
    trained = Options()
    if contestant.learns:
        from .training import load_policy, train

        if contestant.base in LEARNERS:
            options = Options.with_defaults(
                algo="ppo" if contestant.base == TAUGHT else contestant.base,
                teacher=contestant.base == TAUGHT,
                method=contestant.method,
                reward=contestant.reward,
                seed=job.seed,
            )
            run = RunFolder(folder, mission, options)
            if (folder / RECORD).exists() and _is_same_job(stored := RunFolder.open(folder), run):
                run = stored
            else:
                run.create()
            if not train(run, job.steps):
                raise KeyboardInterrupt
        elif Path(contestant.base).is_dir():
            run = RunFolder.open(Path(contestant.base))
        else:
            raise StltError(
                f"The worker cannot see the run folder {contestant.base}. Put it on a disk that "
                "the cluster shares."
            )
        policy, result["curve"], trained = load_policy(run), run.curve(), run.options
    shown: dict[str, Any] = {"semantics": trained.semantics, "observation": trained.observation}
    env = gym.make("stlt_gym/Mission-v0", mission=mission, **shown)
    if policy is not None:
        check_fits(policy, env, job.agent)
    if contestant.method:
        env = SafetyFilter(env, contestant.method, **trained.filter_options(contestant.method))
    if contestant.base == "random":
        policy = RandomPolicy(env, job.seed)
    elif policy is None:
        policy = CBFAgent(env, contestant.base)
    return result | _test(env, policy, job)


def _is_same_job(stored: RunFolder, wanted: RunFolder) -> bool:
    """Other options may differ: a run goes on with the defaults that it began with."""
    named = operator.attrgetter("algo", "method", "reward", "seed", "teacher")
    return stored.mission == wanted.mission and named(stored.options) == named(wanted.options)


def check_fits(policy: Any, env: gym.Env[Any, Any], name: str) -> None:
    if (policy.observation_space, policy.action_space) != (env.observation_space, env.action_space):
        raise StltError(
            f"{name} was trained on a mission with other observations or actions. Use its own."
        )


def _test(env: gym.Env[Any, Any], policy: Policy, job: Job) -> dict[str, Any]:
    """Every agent with this seed meets the same starts."""
    episodes: list[dict[str, Any]] = []
    trails: list[Any] = []
    refusals = []
    for index in range(job.episodes):
        try:
            episode = play(env, policy, _FIRST_TEST_SEED + job.seed * job.episodes + index)
        except PlanError as error:  # a start that the method refuses is a mission not flown
            refusals.append(str(error))
            episodes.append({"success": False, "trail": zlib.crc32(str(error).encode())})
            continue
        trails += [episode.states.round(3).tolist()] * (len(trails) < _TRAILS)
        episodes.append(
            {
                "success": episode.info["is_success"],
                "trail": zlib.crc32(episode.states.tobytes()),
                "robustness": episode.info["robustness"],
                "effort": episode.effort,
                "time_to_finish": episode.finished,
                "interventions": float(episode.intervened.mean()),
                "microseconds_per_step": episode.seconds_per_step * 1e6,
            }
        )
    return {"episodes": episodes, "trails": trails, "refusals": refusals[:1]}
