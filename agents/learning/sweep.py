"""Running many jobs, on local processes or a Dask cluster, so that a sweep can resume."""

import dataclasses
import functools
import logging
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stlt_gym.errors import StltError, missing_extra

from .folder import read_record, write_json
from .jobs import Contestant, Job, run_job
from .process import call_in_process

Outcome = dict[str, Any] | BaseException
Submit = Callable[[Callable[[], Any]], Future[Any]]

_LOST = "The Dask cluster stopped or dropped this run. The same command goes on with it."


def sweep(
    jobs: Sequence[Job], folder: Path, workers: int, scheduler: str | None
) -> Generator[tuple[Job, Outcome], None, None]:
    """Each job's result or its error, as they finish. Results are kept, and never made twice."""
    paths = [folder / "results" / f"{job.name}.json" for job in jobs]
    if len(set(paths)) < len(paths):
        raise StltError(
            "Two missions or agents have the same name. Give each mission its own `name`."
        )
    kept = {
        index: read_record(path, "a sweep") for index, path in enumerate(paths) if path.exists()
    }
    for index, result in kept.items():
        if result.get("job") != dataclasses.asdict(jobs[index]):
            raise StltError(
                f"{paths[index]} was made with another mission, --episodes or --steps. "
                "Choose another --out, or delete that file to run it again."
            )
    yield from ((jobs[index], result) for index, result in kept.items())
    if len(kept) == len(jobs):
        return
    with _on_cluster(scheduler) if scheduler else _on_this_machine(workers) as submit:
        (folder / "results").mkdir(parents=True, exist_ok=True)
        futures: dict[Future[Any], int] = {}
        for index, job in enumerate(jobs):
            if index not in kept:
                # Paths are settled here, as a worker has a working folder of its own.
                own = Contestant.parse(job.agent), folder.resolve() / "runs" / job.name
                futures[submit(functools.partial(run_job, job, *own))] = index
        for future in as_completed(futures):
            index = futures[future]
            error = StltError(_LOST) if future.cancelled() else future.exception()
            if error is None:
                write_json(paths[index], future.result())
            yield jobs[index], error or future.result()


@contextmanager
def _on_this_machine(workers: int) -> Iterator[Submit]:
    executor, stopped = ThreadPoolExecutor(workers), threading.Event()
    try:
        # Several jobs fill the cores between them, so each keeps to one thread.
        yield lambda work: executor.submit(call_in_process, work, stopped.is_set, workers > 1)
    finally:
        stopped.set()
        executor.shutdown(cancel_futures=True)


@contextmanager
def _on_cluster(scheduler: str) -> Iterator[Submit]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("cluster", "--scheduler") from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StltError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
        ) from None
    # Dask logs a lost connection with a traceback. We report each run that it cost.
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        with client:  # closing it, or dying, gives up its tasks
            yield functools.partial(client.get_executor(pure=False).submit, _on_worker)
    finally:
        log.disabled = was_disabled


def _on_worker(work: Callable[[], Any]) -> Any:
    """Dask cannot stop a task that has begun, so the task looks whether it is still wanted."""
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def is_unwanted() -> bool:
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or "clos" in worker.status.name

    return call_in_process(work, is_unwanted, one_thread=True)
