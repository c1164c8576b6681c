"""Run many jobs on one shared input: in this process, on joblib's workers, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar

from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

from doubleml_pce.core.errors import WrongTypeError
from doubleml_pce.core.progress import progress_bar

Shared = TypeVar("Shared")
Job = TypeVar("Job")
Result = TypeVar("Result")


def run_jobs(
    work: Callable[[Shared, Job, int | None], Result],
    shared: Shared,
    jobs: Sequence[Job],
    n_jobs: int | None,
    description: str | None,
) -> Iterator[tuple[Job, Result]]:
    """Yield each job with ``work(shared, job, threads)``, in any order.

    ``threads`` is how many threads the job may use, or None if it has the machine to itself. Without a
    ``description`` the jobs are part of a larger one: they run here, and show no progress.
    """
    if description is None:
        yield from ((job, work(shared, job, None)) for job in jobs)
        return
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise WrongTypeError(f"The number of jobs must be None or an integer other than 0, but is {n_jobs!r}.")
    backend = get_active_backend()[0]
    if type(backend).__name__ == "DaskDistributedBackend" and n_jobs != 1:
        results = _on_dask(backend.client, work, shared, jobs)
    else:
        results = _on_joblib(work, shared, jobs, n_jobs)
    with progress_bar(len(jobs), description) as bar:
        for position, result in results:
            bar.update()
            yield jobs[position], result


@cache
def _thread_pools() -> ThreadpoolController:
    # Loaded first, so that its OpenMP pool is among those found.
    import lightgbm  # noqa: F401

    return ThreadpoolController()


def limit_threads(threads: int | None) -> AbstractContextManager[Any]:
    """Lower the size of the BLAS and OpenMP pools; never raise one that the user has lowered."""
    if threads is None:
        return nullcontext()
    larger = [pool.filepath for pool in _thread_pools().lib_controllers if pool.num_threads > threads]
    return _thread_pools().select(filepath=larger).limit(limits=threads)


def _limited(work: Callable[..., Result], shared: Any, job: Any, threads: int | None) -> Result:
    with limit_threads(threads):
        return work(shared, job, threads)


def with_config(work: Callable[..., Result]) -> Callable[..., Result]:
    """Return a function that runs under the present scikit-learn configuration, also in another thread or process."""
    return partial(_under_config, get_config(), work)


def _under_config(config: dict[str, Any], work: Callable[..., Result], *arguments: Any) -> Result:
    with config_context(**config):
        return work(*arguments)


def _on_worker(config: dict[str, Any], work: Callable[..., Result], shared: Any, job: Any) -> Result:
    """Run a job on Dask, under the user's scikit-learn configuration. Each of a worker's threads has its own job."""
    return _under_config(config, _limited, work, shared, job, 1)


def _on_joblib(
    work: Callable[..., Result], shared: Any, jobs: Sequence[Any], n_jobs: int | None
) -> Iterator[tuple[int, Result]]:
    workers = effective_n_jobs(n_jobs)
    if workers == 1:
        yield from enumerate(work(shared, job, None) for job in jobs)
        return
    threads = max(cpu_count() // workers, 1)
    calls = (delayed(_limited)(work, shared, job, threads) for job in jobs)
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    # BLAS has one pool a process, so with a threading backend the limit must outlast all jobs.
    with limit_threads(threads):
        yield from enumerate(Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")(calls))


def _on_dask(
    client: Any, work: Callable[..., Result], shared: Any, jobs: Sequence[Any]
) -> Iterator[tuple[int, Result]]:
    """Send the shared input to each worker once. joblib would send it with every job."""
    from distributed import as_completed

    client.wait_for_workers(1)
    [held] = client.scatter([shared], broadcast=True, hash=False)
    futures = {client.submit(_on_worker, get_config(), work, held, job, pure=False): i for i, job in enumerate(jobs)}
    try:
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        client.cancel([*futures, held])
