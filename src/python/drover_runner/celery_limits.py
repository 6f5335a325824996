"""The limits that Celery's prefork pool puts on a task and on a process."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

from billiard.compat import mem_rss
from celery import Celery
from celery.exceptions import SoftTimeLimitExceeded, TimeLimitExceeded

from .failures import TaskFailure


class Lifetime:
    """Applies `worker_max_tasks_per_child` and `worker_max_memory_per_child`."""

    def __init__(self, app: Celery) -> None:
        self._max_tasks = app.conf.worker_max_tasks_per_child
        self._max_kib = app.conf.worker_max_memory_per_child
        self._tasks = 0

    def count_task(self) -> None:
        self._tasks += 1

    def is_over(self, _: object) -> bool:
        has_done_enough = self._max_tasks and self._tasks >= self._max_tasks
        return bool(has_done_enough or (self._max_kib and mem_rss() > self._max_kib))


def time_limits(request: Any, give_up: Callable[[BaseException], None]) -> AbstractContextManager[None]:
    """`give_up` has the process restarted, which is the only way to end a task."""
    hard, soft = request.time_limits
    app_hard, app_soft = _limits_of(request.app)
    hard = hard or request.task.time_limit or app_hard
    soft = soft or request.task.soft_time_limit or app_soft
    return _limited(request, hard, soft, give_up) if hard or soft else nullcontext()


@cache
def _limits_of(app: Celery) -> tuple[Any, Any]:
    """Celery's settings are slow to read, and its own worker reads these once."""
    return app.conf.task_time_limit, app.conf.task_soft_time_limit


@contextmanager
def _limited(request: Any, hard: Any, soft: Any, give_up: Callable[[BaseException], None]) -> Iterator[None]:
    def on_hard_limit() -> None:
        try:
            request.on_timeout(False, hard)
        finally:
            give_up(TaskFailure(TimeLimitExceeded(hard), request.name, request.id))

    with ExitStack() as undo:
        if hard:
            undo.callback(_after(hard, on_hard_limit).cancel)
        # Only the main thread can be interrupted in a blocking call.
        if soft and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGUSR1, _raise_soft_limit)
            undo.callback(signal.signal, signal.SIGUSR1, signal.SIG_IGN)
            undo.callback(_after(soft, signal.pthread_kill, threading.get_ident(), signal.SIGUSR1).cancel)
        yield


def _after(seconds: float, function: Callable[..., None], *arguments: object) -> threading.Timer:
    timer = threading.Timer(seconds, function, arguments)
    timer.daemon = True
    timer.start()
    return timer


def _raise_soft_limit(*_: object) -> None:
    raise SoftTimeLimitExceeded
