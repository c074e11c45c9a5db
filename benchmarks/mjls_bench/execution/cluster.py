"""Running jobs on a Dask cluster. Jobs and runs travel over the network; workers touch no file."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from functools import cache

from mjls_bench.execution.jobs import Job, Run
from mjls_bench.execution.worker import Pool
from mjls_gym.extras import require

_CONNECT_SECONDS = 10


def run_on_cluster(
    jobs: Sequence[Job], scheduler: str, threads: int, say: Callable[[str], None]
) -> Generator[Run, None, None]:
    """The runs of `jobs`, as they finish. Dask hands the job of a lost worker to another."""
    require("dask", "A Dask scheduler")
    from distributed import Client, as_completed

    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {scheduler}. Give the address that `dask scheduler` "
            "prints, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {scheduler}.")
        pending = {
            client.submit(_run, job, threads, pure=False, priority=-order): job
            for order, job in enumerate(jobs)
        }
        for future in as_completed(pending, loop=client.loop):
            job = pending.pop(future)
            try:
                run = future.result()
            except (CancelledError, OSError) as error:
                raise ConnectionError(f"Lost the Dask scheduler at {scheduler}.") from error
            except Exception as error:
                run = Run(job, error=f"{type(error).__name__}: {error}")
            yield run


def _run(job: Job, threads: int) -> Run:
    # In a child process, as on one machine: a Dask worker's threads would share random state.
    return _pool(threads).run(job)


@cache
def _pool(threads: int) -> Pool:
    return Pool(threads)
