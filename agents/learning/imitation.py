"""DAgger (Ross, Gordon and Bagnell, 2011): the policy flies, and the teacher labels."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from stlt_gym.compiled import Array

from ..episode import time_limit
from ..sb3 import as_dicts
from .folder import RunFolder
from .recorder import Recorder
from .retention import Validation
from .teacher import Lesson, teacher_for

POLICY = {"net_arch": {"pi": [128, 128, 128], "vf": [64, 64]}, "activation_fn": nn.SiLU}
_ROUND, _SHARE = 16_000, 0.75  # steps in a round, and the most of a run's that go to imitation
_ENOUGH, _WINS = 0.99, 2  # it ends after so many rounds that win this share of the episodes,
_PROGRESS, _PATIENCE = 0.02, 3  # or so many that bring less gain than this
_UPDATES, _BATCH = 0.1, 256  # for each new sample, so many updates on all the samples so far
_LEARNING_RATE = 3e-3  # at the start of each round; it falls to nothing by the end
_NOISE = 0.1  # on the actions, at most, so that it sees how to come back
_LEAST_SPREAD = 0.05  # of an observation or an action, when it is standardised
_HUBER = 0.1  # far off the path, errors in the labels should not outweigh those near it

Watch = Callable[[Array, Array, dict[str, Any]], bool]  # of a step's endings and infos


def imitate(
    run: RunFolder, model: Any, steps: int, validation: Validation, recorder: Recorder
) -> bool:
    """Rounds of flying and fitting. Returns false if it used up its share of the steps first."""
    mission, seed = run.mission, run.options.seed + model.num_timesteps
    length = min(time_limit(mission) or mission.steps, steps)
    count = max(min(_ROUND, int(_SHARE * steps)) // length, 1)
    env = run.make_env(count, is_filtered=True, autoreset_mode="Disabled")
    teacher = teacher_for(mission, run.options.semantics, run.options.seed)
    student = Student(model.policy, Lesson(teacher, env), seed)

    def watch(terminated: Array, truncated: Array, infos: dict[str, Any]) -> bool:
        model.num_timesteps += count
        cut = {"TimeLimit.truncated": truncated & ~terminated}
        return recorder.note(as_dicts(infos | cut, count), terminated | truncated)

    wins, since = 0, 0  # rounds that were good enough, and rounds since the best
    is_settled = False
    while student.fly(length, watch):
        before = validation.success
        student.learn(count * length)
        wins += validation.check() >= _ENOUGH
        since = 0 if validation.success > before + _PROGRESS else since + 1
        is_settled = wins >= _WINS or since >= _PATIENCE
        if is_settled or model.num_timesteps + count * length > _SHARE * steps:
            break
    if student.rounds:
        validation.restore()
    return is_settled


class Student:
    """A copy of a policy's actor that works on standardised numbers, which is far easier to fit."""

    def __init__(self, policy: Any, lesson: Lesson, seed: int) -> None:
        self.policy, self.lesson, self.rng = policy, lesson, np.random.default_rng(seed)
        self.actions = lesson.teacher.mission.model.actions
        self._actor = nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)
        self.network = copy.deepcopy(self._actor)
        # A resumed policy's weights are for other scales.
        for layer in (part for part in self.network if isinstance(part, nn.Linear)):
            nn.init.orthogonal_(layer.weight, 0.01 if layer is self.network[-1] else math.sqrt(2))
            nn.init.zeros_(layer.bias)
        self.optimiser = torch.optim.Adam(self.network.parameters(), fused=True)
        self.seen: list[Array] = []
        self.labels: list[Array] = []
        self.rounds = 0
        self._latest = lesson.reset(np.ones(lesson.env.num_envs, bool), seed)

    def fly(self, steps: int, watch: Watch) -> bool:
        """Gather labels. The teacher flies the first round, and half as much of each later one.

        Returns false if `watch` did.
        """
        env, actions, rng = self.lesson.env, self.actions, self.rng
        is_taught = rng.random((env.num_envs, 1)) < 0.5**self.rounds
        noises = _NOISE * np.linspace(0, 1, env.num_envs)[:, None]
        for _ in range(steps):
            labels = self.lesson.labels()
            self.seen.append(self._latest)
            self.labels.append(labels)
            own = labels.copy()
            actions.read(self.policy.predict(self._latest, deterministic=True)[0], own)
            flown = np.where(is_taught, labels, own) + noises * rng.normal(size=labels.shape)
            sent = actions.encode(flown.clip(-1, 1))
            self._latest, _, terminated, truncated, infos = env.step(sent)
            if not watch(terminated, truncated, infos):
                return False
            if (ended := terminated | truncated).any():
                self._latest = self.lesson.reset(ended)
        return True

    def learn(self, samples: int) -> None:
        """Fit all the labels so far, of which so many are new, and write to the policy."""
        seen = torch.as_tensor(np.concatenate(self.seen))
        labels = np.concatenate(self.labels).astype(np.float32)
        targets = torch.as_tensor(self.actions.encode(labels)).reshape(len(seen), -1)
        if not self.rounds:
            self._inputs = seen.mean(0), seen.std(0).clamp(min=_LEAST_SPREAD)
            self._outputs = torch.zeros(1), torch.ones(1)
            if not self.actions.is_indexed:
                self._outputs = targets.mean(0), targets.std(0).clamp(min=_LEAST_SPREAD)
        seen, count = (seen - self._inputs[0]) / self._inputs[1], max(int(_UPDATES * samples), 1)
        batches = torch.as_tensor(self.rng.integers(len(seen), size=(count, _BATCH)))
        for update, rows in enumerate(batches):
            self.optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - update / count)
            self.optimiser.zero_grad()
            self._loss(self.network(seen[rows]), targets[rows]).backward()
            self.optimiser.step()
        self.rounds += 1
        self._write()

    def _loss(self, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        if not self.actions.is_indexed:
            mean, spread = self._outputs
            return nn.functional.smooth_l1_loss(outputs, (targets - mean) / spread, beta=_HUBER)
        pairs = zip(outputs.split(self.actions.sizes, dim=1), targets.T, strict=True)
        return torch.stack([nn.functional.cross_entropy(*pair) for pair in pairs]).mean()

    @torch.no_grad()
    def _write(self) -> None:
        """The scaling is linear, so the first and last layers take it in."""
        self._actor.load_state_dict(self.network.state_dict())
        first, last = self.policy.mlp_extractor.policy_net[0], self.policy.action_net
        first.weight /= self._inputs[1]
        first.bias -= first.weight @ self._inputs[0]
        last.weight *= self._outputs[1][:, None]
        last.bias.mul_(self._outputs[1]).add_(self._outputs[0])
