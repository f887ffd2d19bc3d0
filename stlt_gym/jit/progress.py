"""Showing what is being compiled, since a first run would otherwise seem to hang."""

import gc
import sys
import time
from typing import Any

from numba.core import event

_ERASE = "\r\x1b[K"  # a terminal's line


class Progress(event.Listener):
    """A line for each entry. On a terminal, it counts the entry's functions meanwhile."""

    def __init__(self) -> None:
        self._has_explained, self._was_collecting = False, False
        self._name, self._began, self._depth, self._count = "", 0.0, 0, 0

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if not self._depth:
            if not str(function.__module__).startswith("stlt_"):
                return
            if not self._has_explained:
                self._has_explained = True
                say("stlt-gym: compiling kernels; later runs reuse them.")
            self._name, self._began, self._count = name_of(function), time.monotonic(), 0
            self._was_collecting = gc.isenabled()
            gc.disable()  # it would take a tenth of the time
        self._depth, self._count = self._depth + 1, self._count + 1
        if is_terminal():
            say(f"  {self._name}: function {self._count}", end="")

    def on_end(self, _ended: Any) -> None:
        if self._depth == 1:
            if self._was_collecting:
                gc.enable()
            say(f"  {self._name}: {time.monotonic() - self._began:.1f} s")
        self._depth = max(self._depth - 1, 0)


def name_of(function: Any) -> str:
    return f"{function.__module__.partition('.')[2]}.{function.__name__}"


def say(text: str, end: str = "\n") -> None:
    if sys.stderr is not None:  # as under pythonw, where `print` would fall back on the output
        sys.stderr.write(_ERASE * is_terminal() + text + end)
        sys.stderr.flush()


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
