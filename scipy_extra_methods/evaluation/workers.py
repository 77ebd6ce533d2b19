"""Turning the option `workers` into a map function."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple


class Workers(NamedTuple):
    """Who evaluates a batch."""

    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    width: int | None = 1  # how many points they take at a time, if that is known


@contextmanager
def workers_for(workers: Any, task: Any) -> Iterator[Workers]:
    """Provide the workers for one run, and end the processes that they needed."""
    if workers is None or workers == 1:
        yield Workers()
    elif hasattr(workers, "get_executor"):  # a Dask client
        with workers.get_executor(pure=False) as executor:
            yield Workers(executor.map, None)
    elif callable(workers):
        yield Workers(workers, None)
    else:
        count = (os.cpu_count() or 1) if workers == -1 else int(workers)
        pool, ending = _processes(count, task)
        try:
            yield Workers(pool.map, count)
        finally:
            pool.shutdown(wait=True, **ending)


def _processes(count: int, task: Any) -> tuple[Any, dict[str, bool]]:
    """Return a pool of the run's own, and the arguments that shut it down at once."""
    try:  # joblib's shared pool would outlive the run, so only its executor is used
        from joblib.externals import loky
    except ImportError:
        try:
            pickle.dumps(task)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"workers={count} sends the functions to other processes, but they cannot be "
                f"pickled ({error}). Run `pip install joblib`, define them at the top level of a "
                "module, or pass workers=ThreadPoolExecutor().map."
            ) from error
        return ProcessPoolExecutor(count), {"cancel_futures": True}
    return loky.ProcessPoolExecutor(count), {"kill_workers": True}
