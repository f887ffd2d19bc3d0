"""Showing that a slow plan is being worked on."""

import time
from types import TracebackType

from stlt_gym.jit.progress import is_terminal, say

_PATIENCE = 1.0  # seconds


class Progress:
    """On a terminal, a line that counts and then vanishes. Elsewhere, one line."""

    def __init__(self, name: str) -> None:
        self._name, self._began, self._has_shown = name, time.monotonic(), False

    def tick(self) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed < _PATIENCE:
            return
        if is_terminal():
            say(f"stlt-gym: planning {self._name}, {elapsed:.0f} s", end="")
        elif not self._has_shown:
            say(f"stlt-gym: planning {self._name}; this may take some seconds.")
        self._has_shown = True

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        if self._has_shown:
            say("", end="")  # erases a terminal's line
