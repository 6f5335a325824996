"""Runs an async function: each message is a task of one event loop, on the main thread."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any

from .channel import Channel
from .context import AttemptContext, OnSent, SendError, Worker
from .loading import Function, Handler
from .logs import current_tag
from .messages import Work
from .runner import Runner
from .tracing import enter_span

_background: asyncio.AbstractEventLoop | None = None
_background_lock = threading.Lock()


class LoopRunner(Runner):
    def __init__(self, channel: Channel, worker: Worker, handler: Handler) -> None:
        super().__init__(channel, worker, handler)
        self._loop = asyncio.new_event_loop()
        self._stopped = self._loop.create_future()
        self._tasks: dict[int, asyncio.Task[None]] = {}
        asyncio.set_event_loop(self._loop)

    def serve(self) -> None:
        # A plain setup may run a loop of its own, so it is called outside this one.
        result = self.handler.setup(self.worker) if self.handler.setup else None
        self._loop.run_until_complete(_awaited(result))
        self.announce()
        self._loop.run_until_complete(self._stopped)
        self._loop.run_until_complete(self._call_hook(self.handler.teardown))

    def start(self, work: Work, context: AttemptContext) -> None:
        self._loop.call_soon_threadsafe(self._create_task, work, context)

    def stop(self) -> None:
        self._loop.call_soon_threadsafe(self._stopped.set_result, None)

    def abort(self, tag: int) -> None:
        # Answered from the loop, so that a blocked one is found out.
        self._loop.call_soon_threadsafe(self._cancel, tag)

    def _create_task(self, work: Work, context: AttemptContext) -> None:
        self._tasks[context.tag] = self._loop.create_task(self._run(work, context))

    def _cancel(self, tag: int) -> None:
        super().abort(tag)
        if tag in self._tasks:
            # A task that is cancelled before its first step would never finish its message.
            self._loop.call_soon(self._tasks[tag].cancel)

    async def _run(self, work: Work, context: AttemptContext) -> None:
        error = None
        current_tag.set(context.tag)
        try:
            # Each task has a context of its own, so there is no need to leave it.
            enter_span(context.trace)
            await self.handler.handle(work, context)
        except BaseException as raised:
            error = raised
        del self._tasks[context.tag]
        self.finish(context.tag, error, restart=await self._call_hook(self.handler.can_stop) is True)

    async def _call_hook(self, hook: Function | None) -> Any:
        if hook is None:
            return None
        try:
            return await _awaited(hook(self.worker))
        except Exception:
            self.warn_of(hook)


async def _awaited(result: Any) -> Any:
    return await result if isinstance(result, Awaitable) else result


def await_in_background(work: Awaitable[Any]) -> Any:
    """For a plain handler's async parts. They share one loop, since a client made in `setup` is bound to it."""
    global _background
    with _background_lock:
        if _background is None:
            _background = asyncio.new_event_loop()
            threading.Thread(target=_background.run_forever, name="drover-loop", daemon=True).start()
    return asyncio.run_coroutine_threadsafe(_awaited(work), _background).result()


def future_of_send() -> tuple[asyncio.Future[None], OnSent]:
    loop = asyncio.get_running_loop()
    future: asyncio.Future[None] = loop.create_future()

    def settle(error: str | None) -> None:
        if future.cancelled():
            return
        if error is None:
            future.set_result(None)
        else:
            future.set_exception(SendError(error))
            # The attempt fails of it even if nothing awaits it, so asyncio need not complain.
            future.exception()

    def on_sent(error: str | None) -> None:
        # A handler's own loop may have closed by now.
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(settle, error)

    return future, on_sent
