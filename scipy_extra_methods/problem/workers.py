"""Turning the option `workers` into a map function."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@contextmanager
def mapper_for(workers: Any, task: Any) -> Iterator[Mapper]:
    """Provide the map for one run, and end the processes that it needed."""
    if callable(workers):
        yield workers
    elif workers in (None, 1):
        yield map
    else:
        try:
            pickle.dumps(task)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"workers={workers} sends the functions to other processes, but they cannot be "
                f"pickled ({error}). Define them at the top level of a module, or pass a map "
                "such as workers=ThreadPoolExecutor().map."
            ) from error
        with multiprocessing.Pool(None if workers == -1 else workers) as pool:
            yield pool.imap
