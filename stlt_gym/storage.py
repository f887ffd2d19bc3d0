"""The cache folder. It only ever saves time: if anything goes wrong, the work is done again."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs
from filelock import FileLock, Timeout

NAME_LENGTH = 32  # an entry is named by this many hexadecimal digits of a digest


def cache_folder() -> Path:
    return Path(os.environ.get("STLT_GYM_CACHE") or platformdirs.user_cache_dir("stlt-gym"))


@contextlib.contextmanager
def making(path: Path, before_waiting: Callable[[], None]) -> Iterator[None]:
    """Wait while another process makes an entry. A lock ends with its process."""
    with contextlib.ExitStack() as stack:
        if not path.exists():
            with contextlib.suppress(OSError, NotImplementedError):  # no place for locks
                lock = FileLock(path.parent.parent / "locks" / path.stem)
                try:
                    stack.enter_context(lock.acquire(blocking=False))
                except Timeout:
                    before_waiting()
                    stack.enter_context(lock)
        yield


def mark_used(path: Path) -> None:
    with contextlib.suppress(OSError):
        os.utime(path)


def store(path: Path, content: bytes | memoryview, budget: int) -> None:
    """Write an entry if that is possible. Past `budget` bytes, those used longest ago go."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        handle, partial = tempfile.mkstemp(dir=path.parent, suffix=".partial")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(content)
            os.chmod(partial, 0o644)  # an image may be built as one user and run as another
            os.replace(partial, path)  # atomic, so that no other process sees half a file
        finally:
            Path(partial).unlink(missing_ok=True)
        ours = path.parent.glob("[0-9a-f]" * NAME_LENGTH + path.suffix)
        total = 0
        for status, entry in sorted(((e.stat(), e) for e in ours), key=lambda p: -p[0].st_mtime):
            total += status.st_size
            if total > budget:
                entry.unlink(missing_ok=True)
