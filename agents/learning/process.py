"""A process for each job, which stops when whoever started it does.

A job that dies then takes no other with it, and no two learners share the global generators of
torch and NumPy, as threads of a Dask worker would. `multiprocessing` cannot do this: a Dask
worker is a daemon, which may have no children.
"""

import _thread
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from stlt_gym.errors import StltError

_POLL = 0.1  # seconds between looks at whether the job is still wanted
_GRACE = 3.0  # seconds that a stopped job has to save its checkpoint
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"


def call_in_process(
    work: Callable[[], Any], is_unwanted: Callable[[], bool], one_thread: bool
) -> Any:
    """The result of `work`, or its error. With `one_thread`, kernels keep to one core."""
    threads = {"NUMBA_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} if one_thread else {}
    with tempfile.TemporaryDirectory(prefix="stlt-gym-") as folder:
        Path(folder, "work").write_bytes(pickle.dumps(work))
        # Its input is a lifeline: that closes when we end, even by kill -9. In a session of its
        # own, it hears of Ctrl-C in the same way, and only once.
        with subprocess.Popen(
            [sys.executable, "-c", _START, folder, *sys.path],
            stdin=subprocess.PIPE,
            env=os.environ | threads,
            start_new_session=True,
        ) as process:
            while process.poll() is None and not is_unwanted():
                time.sleep(_POLL)
            if process.poll() is None:
                assert process.stdin is not None
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_GRACE)
                process.kill()
                raise StltError("The run was stopped.")
        if process.returncode or not Path(folder, "outcome").exists():
            raise StltError(
                f"Its process ended with status {process.returncode}. If that is -9, it may have "
                "run out of memory; try fewer --workers."
            )
        outcome = pickle.loads(Path(folder, "outcome").read_bytes())
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def serve(folder: str) -> None:
    """The other side of `call_in_process`."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_watch_lifeline, daemon=True).start()
    try:
        outcome = pickle.dumps(pickle.loads(Path(folder, "work").read_bytes())())
    except KeyboardInterrupt:
        os._exit(1)
    except Exception as error:
        try:
            pickle.loads(outcome := pickle.dumps(error))
        except Exception:
            outcome = pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    Path(folder, "outcome").write_bytes(outcome)


def _watch_lifeline() -> None:
    os.read(0, 1)
    _thread.interrupt_main()
    time.sleep(_GRACE)
    os._exit(1)
