"""SAC's replay buffer in a checkpoint: only the rows that are filled, and compressed."""

from pathlib import Path
from typing import Any

import numpy as np

from .folder import BUFFER, PICKLED_BUFFER, replacing

_OBSERVATIONS = ("observations", "next_observations")  # within [-1, 1], so float16 will do
_OTHERS = ("actions", "rewards", "dones", "timeouts")


def save_buffer(model: Any, folder: Path) -> None:
    buffer = model.replay_buffer
    arrays = {name: getattr(buffer, name)[: buffer.size()] for name in _OBSERVATIONS + _OTHERS}
    arrays |= {name: arrays[name].astype(np.float16) for name in _OBSERVATIONS}
    with replacing(folder / BUFFER) as partial:
        np.savez_compressed(partial, position=buffer.pos, **arrays)
    (folder / PICKLED_BUFFER).unlink(missing_ok=True)  # its rows are in the new file


def load_buffer(model: Any, folder: Path) -> None:
    if (folder / BUFFER).exists():
        buffer = model.replay_buffer
        with np.load(folder / BUFFER) as saved:
            rows = len(saved["dones"])
            for name in _OBSERVATIONS + _OTHERS:
                getattr(buffer, name)[:rows] = saved[name]
            buffer.pos, buffer.full = int(saved["position"]), rows == buffer.buffer_size
    elif (folder / PICKLED_BUFFER).exists():
        model.load_replay_buffer(folder / PICKLED_BUFFER)
