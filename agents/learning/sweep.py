"""Running many jobs, on local processes or a Dask cluster, so that a sweep can resume."""

import dataclasses
import multiprocessing
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import (
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stlt_gym.errors import StltError, missing_extra

from .folder import read_record, write_json
from .jobs import Job, run_job

Outcome = dict[str, Any] | BaseException


def sweep(
    jobs: Sequence[Job], folder: Path, workers: int, scheduler: str | None
) -> Iterator[tuple[Job, Outcome]]:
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
    with _executor(workers, scheduler) as executor:
        (folder / "results").mkdir(parents=True, exist_ok=True)
        work = run_job if scheduler else _run_in_own_process
        futures: dict[Future[Any], int] = {
            executor.submit(work, job, folder.resolve() / "runs" / job.name): index
            for index, job in enumerate(jobs)
            if index not in kept
        }
        try:
            for future in as_completed(futures):
                index, error = futures[future], future.exception()
                if error is None:
                    write_json(paths[index], future.result())
                yield jobs[index], error or future.result()
        finally:
            for future in futures:
                future.cancel()


def _run_in_own_process(job: Job, folder: Path) -> dict[str, Any]:
    """A process for each job, so that one that dies takes no other with it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run_job, job, folder).result()


@contextmanager
def _executor(workers: int, scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        # The jobs fill the cores between them, so each keeps to one thread.
        before = dict(os.environ)
        if workers > 1:
            os.environ.update(NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1")
        try:
            with ThreadPoolExecutor(workers) as executor:
                yield executor
        finally:
            os.environ.clear()
            os.environ.update(before)
        return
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
    with client:
        yield client.get_executor(pure=False)
