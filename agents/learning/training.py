"""Training a policy with Stable-Baselines3, with checkpoints."""

import copy
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym.errors import StltError, missing_extra

try:
    import tensorboard  # noqa: F401
    import torch
    from stable_baselines3 import PPO, SAC
    from stable_baselines3.common.buffers import NStepReplayBuffer
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.logger import configure
    from stable_baselines3.common.vec_env import VecEnv, VecMonitor
except ImportError:
    raise missing_extra("rl", "Learning") from None

from ..episode import time_limit
from ..sb3 import SB3VecEnv
from .folder import CURVE, FORMAT, LOGS, MODEL, Options, RunFolder, write_json
from .guidance import Calming, Guidance
from .imitation import POLICY, imitate
from .recorder import Recorder, Report
from .replay import load_buffer
from .retention import Retention, Validation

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
        "buffer_size": 100_000,
        "gradient_steps": 2,
        "replay_buffer_class": NStepReplayBuffer,
        "gamma": 0.98,
        "learning_rate": 1e-3,
        "ent_coef": "auto_0.001",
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
_TAUGHT: dict[str, Any] = {"n_steps": 32, "n_epochs": 4, "ent_coef": 0.0, "policy_kwargs": POLICY}
# For a taught policy that wins every episode, and for one that is far short of that.
_TAUGHT_RATES, _TAUGHT_NOISES, _FAR_SHORT = (3e-5, 1e-3), (0.05, 0.4), 0.25
_LOOK_AHEAD = 5  # steps of reward in each of SAC's targets, so that progress is learned sooner
_ENTROPY = 0.01  # keeps enough noise to leave a dead end, where no filter leads the way out
_CLASSES: dict[str, Any] = {"ppo": PPO, "sac": SAC}


def make_training_env(run: RunFolder) -> VecEnv:
    options, steps = run.options, time_limit(run.mission) or run.mission.steps
    env = run.make_env(options.envs, is_filtered=True)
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
    if options.teacher:
        settings |= copy.deepcopy(_TAUGHT)
    settings["gamma"] = options.gamma or settings["gamma"]
    if options.algo == "sac":
        settings["replay_buffer_kwargs"] = {"n_steps": _LOOK_AHEAD, "gamma": settings["gamma"]}
    return settings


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
        model.set_random_seed((options.seed + model.num_timesteps) % 2**32)  # for new episodes
        load_buffer(model, run.path)
    elif options.algo == "sac" and run.mission.model.actions.is_indexed:
        raise StltError(f"SAC needs continuous inputs, and {run.mission.name} has none. Use PPO.")
    else:
        model = _CLASSES[options.algo]("MlpPolicy", env, **_settings(options))
    # The model is saved last, so after a kill the curve may run ahead of it.
    points = [point for point in run.curve() if point["steps"] <= model.num_timesteps]
    if points != run.curve():
        write_json(run.path / CURVE, {"format": FORMAT, "points": points})
    if model.num_timesteps >= steps:
        return True
    recorder = Recorder(run, report)
    try:
        with _on_interrupt(recorder):
            model.set_logger(configure(str(run.path / LOGS), ["tensorboard"]))
            recorder.init_callback(model)
            callbacks = _teach(run, model, steps, recorder) if options.teacher else _guide(options)
            if recorder.stop.is_set() or model.num_timesteps >= steps:
                recorder.on_training_end()
            else:
                left = steps - model.num_timesteps
                model.learn(left, [*callbacks, recorder], reset_num_timesteps=False)
    except KeyboardInterrupt:
        return False
    except Exception:
        if not recorder.stop.is_set():  # the compiler may turn an interrupt into another error
            raise
    finally:
        if hasattr(model, "_logger"):
            model.logger.close()
    return not recorder.stop.is_set()


def _guide(options: Options) -> list[BaseCallback]:
    if not options.guidance:
        return []
    first = _GUIDED["learning_rate"], _GUIDED["policy_kwargs"]["log_std_init"]
    return [Guidance(options.guidance, bool(options.method)), Calming(bool(options.method), *first)]


def _teach(run: RunFolder, model: Any, steps: int, recorder: Recorder) -> list[BaseCallback]:
    """Imitate the teacher, unless that is done. Returns what PPO then needs.

    A checkpoint keeps `taught_for`, the most steps for which it is done, and the `shortfall`.
    """
    validation = Validation(run, model.policy)
    if model.num_timesteps:
        validation.check()
    if steps > getattr(model, "taught_for", 0):
        is_settled = imitate(run, model, steps, validation, recorder)
        if recorder.stop.is_set():
            return []
        model.taught_for = math.inf if is_settled else steps
        # The less it has learned, the more it is like a pure learner.
        model.shortfall = min((1 - validation.success) / _FAR_SHORT, 1.0)
        model.learning_rate = float(np.interp(model.shortfall, [0, 1], _TAUGHT_RATES))
        model._setup_lr_schedule()
    weight = run.options.guidance * model.shortfall
    noise = np.interp(model.shortfall, [0, 1], _TAUGHT_NOISES)
    if hasattr(model.policy, "log_std"):
        model.policy.log_std.data.clamp_(max=math.log(noise))
        validation.keep()  # it is the best still, as a check flies with no noise
    return [Retention(validation), *[Guidance(weight, bool(run.options.method))] * (weight > 0)]


@contextmanager
def _on_interrupt(recorder: Recorder) -> Iterator[None]:
    """Turn Ctrl-C into a flag, so that training stops between steps and not within an update.

    Before the first step, when kernels compile, there is nothing to save, so it stops at once.
    So does a second Ctrl-C.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: Any) -> None:
        is_urgent = recorder.stop.is_set() or not recorder.has_begun
        recorder.stop.set()
        if is_urgent:
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
