"""Training a policy with Stable-Baselines3, with checkpoints."""

import copy
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym.errors import StltError, missing_extra

try:
    import tensorboard  # noqa: F401
    import torch
    from stable_baselines3 import PPO, SAC
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.logger import configure
    from stable_baselines3.common.vec_env import VecEnv, VecMonitor
except ImportError:
    raise missing_extra("rl", "Learning") from None

from ..episode import time_limit
from ..filter import VectorSafetyFilter
from ..sb3 import SB3VecEnv
from .folder import BUFFER, CURVE, FORMAT, LOGS, MODEL, Options, RunFolder, replacing, write_json
from .guidance import Calming, Guidance

SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_steps": 128,
        "batch_size": 512,
        "learning_rate": 1e-3,
        "gamma": 0.98,
        "gae_lambda": 0.9,
    },
    "sac": {
        "learning_starts": 2000,
        "buffer_size": 300_000,
        "gradient_steps": 2,
        "learning_rate": 1e-3,
        "ent_coef": "auto_0.01",
        "policy_kwargs": {"net_arch": [128, 128]},
    },
}
# Dawdling now brings corrections much later, so the learner must look further ahead.
_BEHIND_FILTER = {"gamma": 0.99, "gae_lambda": 0.95}
# Guidance is dense, so short rollouts and few epochs do, and less noise hits fewer obstacles.
_GUIDED: dict[str, Any] = {
    "n_steps": 32,
    "n_epochs": 4,
    "learning_rate": 2e-3,
    "gae_lambda": 0.9,
    "policy_kwargs": {"log_std_init": -0.5},
}
_ENTROPY = 0.01  # keeps enough noise to leave a dead end, where no filter leads the way out
_CLASSES: dict[str, Any] = {"ppo": PPO, "sac": SAC}
_REPORT_EVERY = 8192  # steps
_CHECKPOINT_EVERY = 30.0  # seconds

Report = Callable[[dict[str, float]], None]


def make_training_env(run: RunFolder) -> VecEnv:
    options, limit = run.options, time_limit(run.mission)
    given: dict[str, Any] = options.environment | {"max_episode_steps": limit}
    env = gym.make_vec("stlt_gym/Mission-v0", options.envs, mission=run.mission, **given)
    if options.method:
        own = options.filter_options(options.method)
        env = VectorSafetyFilter(
            env, options.method, correction_penalty=options.correction_penalty, **own
        )
    steps = limit or run.mission.steps
    return VecMonitor(SB3VecEnv(_Staggered(env, steps) if options.guidance else env))


class _Staggered(gym.vector.VectorWrapper):
    """Cuts each environment's first episode at another step.

    Episodes of one length would stay in step, and a short rollout would see one phase alone.
    """

    def __init__(self, env: gym.vector.VectorEnv, steps: int) -> None:
        super().__init__(env)
        self._left = np.arange(self.num_envs) * steps // self.num_envs

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        self._left = np.where(terminated, -1, self._left - 1)
        return observations, rewards, terminated, truncated | (self._left == 0), infos


def _settings(options: Options) -> dict[str, Any]:
    """For a new model. A checkpoint keeps its own."""
    settings = SETTINGS[options.algo] | {"seed": options.seed * 10_000 % 2**32, "device": "cpu"}
    if options.algo == "ppo" and options.method:
        settings |= _BEHIND_FILTER
    if options.guidance:
        settings |= copy.deepcopy(_GUIDED) | {"ent_coef": 0.0 if options.method else _ENTROPY}
    return settings | ({"gamma": options.gamma} if options.gamma else {})


def load_policy(run: RunFolder, env: VecEnv | None = None) -> Any:
    """The checkpoint. Loading one runs code from it."""
    path = run.path / MODEL
    if not path.exists():
        raise StltError(
            f"{run.path} has no checkpoint yet. Run: stlt-gym train --resume --out {run.path}"
        )
    torch.set_num_threads(1)  # these networks are too small to gain from more
    try:
        return _CLASSES[run.options.algo].load(path, env, device="cpu")
    except (ValueError, RuntimeError, KeyError, AssertionError) as error:
        raise StltError(f"{path} cannot be loaded ({error}). Restore it, or train again.") from None


def train(run: RunFolder, steps: int, report: Report = lambda point: None) -> bool:
    """Train until the run has made `steps` in all. Returns false if Ctrl-C stopped it first."""
    torch.set_num_threads(1)
    options, env = run.options, make_training_env(run)
    if (run.path / MODEL).exists():
        model = load_policy(run, env)
        model.set_random_seed(
            (options.seed + model.num_timesteps) % 2**32
        )  # not the same episodes again
        if (run.path / BUFFER).exists():
            model.load_replay_buffer(run.path / BUFFER)
    elif options.algo == "sac" and run.mission.actions.is_indexed:
        raise StltError(f"SAC needs continuous inputs, and {run.mission.name} has none. Use PPO.")
    else:
        model = _CLASSES[options.algo]("MlpPolicy", env, **_settings(options))
    # The model is saved last, so after a kill the curve may run ahead of it.
    points = [point for point in run.curve() if point["steps"] <= model.num_timesteps]
    if points != run.curve():
        write_json(run.path / CURVE, {"format": FORMAT, "points": points})
    if model.num_timesteps >= steps:
        return True
    recorder = _Recorder(run, report)
    callbacks: list[BaseCallback] = [recorder]
    if options.guidance:
        callbacks.append(Guidance(options.guidance, bool(options.method)))
        first = _GUIDED["learning_rate"], _GUIDED["policy_kwargs"]["log_std_init"]
        callbacks.append(Calming(bool(options.method), *first))
    try:
        with _on_interrupt(recorder):
            model.set_logger(configure(str(run.path / LOGS), ["tensorboard"]))
            model.learn(steps - model.num_timesteps, callbacks, reset_num_timesteps=False)
    except KeyboardInterrupt:
        return False
    except Exception:
        if not recorder.stop.is_set():  # the compiler may turn an interrupt into another error
            raise
    finally:
        if hasattr(model, "_logger"):
            model.logger.close()
    return not recorder.stop.is_set()


@contextmanager
def _on_interrupt(recorder: "_Recorder") -> Iterator[None]:
    """Turn Ctrl-C into a flag, so that training stops between steps and not within an update.

    Before the first step, when kernels compile, there is nothing to save, so it stops at once.
    So does a second Ctrl-C.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: Any) -> None:
        is_urgent = recorder.stop.is_set() or not recorder.n_calls
        recorder.stop.set()
        if is_urgent:
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class _Recorder(BaseCallback):
    """Keeps the learning curve, and saves checkpoints."""

    def __init__(self, run: RunFolder, report: Report) -> None:
        super().__init__()
        self.run, self.report, self.stop = run, report, threading.Event()
        self.points = run.curve()
        self.episodes, self.lost = (
            int(self.points[-1][key]) if self.points else 0 for key in ("episodes", "missions_lost")
        )
        self.endings: list[tuple[bool, float]] = []
        self.last_time = ((time_limit(run.mission) or np.inf) - 0.5) * run.mission.dt
        self.steps = self.changed = 0
        self.saved = time.monotonic()

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        self.steps += len(infos)
        self.changed += sum(info.get("filter_intervened", False) for info in infos)
        for index in np.flatnonzero(self.locals["dones"]):
            info = infos[index]
            if not info["TimeLimit.truncated"]:
                self.endings.append((info["is_success"], info["robustness"]))
            elif info["time"] > self.last_time:  # it has no end, and lasted until the time limit
                info["is_success"] = True
                self.endings.append((True, np.nan))
            else:  # staggered, and so neither won nor lost
                del info["is_success"]
        if self.steps >= _REPORT_EVERY:
            self._add_point()
            if time.monotonic() - self.saved > _CHECKPOINT_EVERY:
                self._save()
        return not self.stop.is_set()

    def _on_training_end(self) -> None:
        if self.steps:
            self._add_point()
        self.logger.dump(self.num_timesteps)
        self._save()

    def _add_point(self) -> None:
        self.episodes += len(self.endings)
        self.lost += sum(not succeeded for succeeded, _ in self.endings)
        point = {"steps": self.num_timesteps, "episodes": self.episodes, "missions_lost": self.lost}
        values: dict[str, float] = {**point, "interventions": self.changed / self.steps}
        if self.endings:
            successes, robustness = np.clip(self.endings, -1e6, 1e6).T
            values["success"] = float(successes.mean())
            if not np.isnan(robustness).any():  # a run that was stopped has none
                values["robustness"] = float(robustness.mean())
        for key in values.keys() - {"steps"}:
            self.logger.record(f"mission/{key}", values[key])
        self.points.append(values)
        self.endings, self.steps, self.changed = [], 0, 0
        self.report(values)

    def _save(self) -> None:
        write_json(self.run.path / CURVE, {"format": FORMAT, "points": self.points})
        if isinstance(self.model, SAC):
            with replacing(self.run.path / BUFFER) as partial:
                self.model.save_replay_buffer(partial)
        with replacing(self.run.path / MODEL) as partial:
            self.model.save(partial)
        self.saved = time.monotonic()
