"""Showing that a slow plan is being worked on."""

import sys
import time
from types import TracebackType

_PATIENCE = 1.0  # seconds


class Progress:
    """On a terminal, a line that counts and then vanishes. Elsewhere, one line."""

    def __init__(self, name: str) -> None:
        self._name, self._began, self._shown = name, time.monotonic(), ""

    def tick(self) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed < _PATIENCE or sys.stderr is None:
            return
        if sys.stderr.isatty():
            self._shown = f"stlt-gym: planning {self._name}, {elapsed:.0f} s"
            print("\r" + self._shown, end="", file=sys.stderr, flush=True)
        elif not self._shown:
            self._shown = f"stlt-gym: planning {self._name}; this may take some seconds."
            print(self._shown, file=sys.stderr, flush=True)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        if self._shown and sys.stderr.isatty():
            print("\r" + " " * len(self._shown), end="\r", file=sys.stderr, flush=True)
