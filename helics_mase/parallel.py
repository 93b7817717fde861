"""Jobs on several cores, with one BLAS thread each and their results in order."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import TypeVar

from helics_mase.errors import RunError
from helics_mase.threads import ONE_THREAD

_Result = TypeVar("_Result")
_THREAD_COUNTS = (*ONE_THREAD, "VECLIB_MAXIMUM_THREADS")  # the last is macOS's


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return min(os.cpu_count() or 1, 61)  # a pool on Windows takes no more


def in_order(jobs: Iterable[Callable[[], _Result]], workers: int) -> Generator[_Result, None, None]:
    """One worker is this process. Jobs are taken only as workers come free, to bound memory."""
    if workers == 1:
        yield from (job() for job in jobs)
        return
    waiting: deque[Future[_Result]] = deque()
    # A forked worker would inherit OpenDSS's threads and the BLAS pool in mid-stride.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        for job in jobs:
            with _one_blas_thread():  # workers start inside `submit`
                waiting.append(pool.submit(job))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    except BrokenProcessPool:
        raise RunError("a worker process died; if memory ran out, use fewer --workers") from None
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    before = {name: os.environ[name] for name in _THREAD_COUNTS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    try:
        yield
    finally:
        for name in _THREAD_COUNTS:
            del os.environ[name]
        os.environ.update(before)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
