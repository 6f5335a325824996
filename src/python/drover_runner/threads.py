"""Runs a plain function: on the main thread, and on as many more as there are messages at once."""

from __future__ import annotations

import threading
from collections.abc import Awaitable
from queue import SimpleQueue
from typing import Any

from .channel import Channel
from .context import AttemptContext, Worker
from .loading import Function, Handler
from .logs import current_tag
from .messages import Work
from .runner import Runner, end_process
from .tracing import enter_span


class ThreadRunner(Runner):
    def __init__(self, channel: Channel, worker: Worker, handler: Handler) -> None:
        super().__init__(channel, worker, handler)
        self._jobs: SimpleQueue[tuple[Work, AttemptContext] | None] = SimpleQueue()
        self._threads = 1
        self._is_main_busy = False

    def serve(self) -> None:
        if self.handler.setup:
            _call(self.handler.setup, self.worker)
        self.announce()
        self._work()
        self._call_hook(self.handler.teardown)

    def start(self, work: Work, context: AttemptContext) -> None:
        if len(self.running) > self._threads:
            self._threads += 1
            threading.Thread(target=self._work, name=f"drover-{self._threads}", daemon=True).start()
        self._jobs.put((work, context))

    def stop(self) -> None:
        if self._is_main_busy:
            # Its attempt was given up on, or the worker has died.
            self._call_hook(self.handler.teardown)
            end_process(0)
        for _ in range(self._threads):
            self._jobs.put(None)

    def _work(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        while job := self._jobs.get():
            error = None
            current_tag.set(job[1].tag)
            if is_main:
                self._is_main_busy = True
            leave_span = None
            try:
                leave_span = enter_span(job[1].trace)
                _call(self.handler.handle, *job)
            except BaseException as raised:
                error = raised
            if leave_span:
                leave_span()
            if is_main:
                self._is_main_busy = False
            self.finish(job[1].tag, error, restart=self._call_hook(self.handler.can_stop) is True)
            # An idle thread would keep a large body alive.
            del job, error

    def _call_hook(self, hook: Function | None) -> Any:
        if hook is None:
            return None
        try:
            return _call(hook, self.worker)
        except Exception:
            self.warn_of(hook)


def _call(function: Function, *arguments: object) -> Any:
    """A decorator can hide that a function is async, and its work is not done until it is awaited."""
    result = function(*arguments)
    if result is None or not isinstance(result, Awaitable):
        return result
    from .event_loop import await_in_background

    return await_in_background(result)
