"""`NumericInfo` for a PettingZoo parallel environment. It is apart, as PettingZoo is optional."""

from typing import Any

from pettingzoo.utils import BaseParallelWrapper

from .numeric import Converter, Info


class TeamNumericInfo(BaseParallelWrapper[str, Any, Any]):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._convert = {name: Converter(env) for name in env.possible_agents}

    def reset(self, seed: int | None = None, options: Info | None = None) -> tuple[Info, Info]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, self._converted(infos)

    def step(self, actions: Info) -> tuple[Info, Info, Info, Info, Info]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        return observations, rewards, terminated, truncated, self._converted(infos)

    def _converted(self, infos: Info) -> Info:
        return {name: self._convert[name](info) for name, info in infos.items()}
