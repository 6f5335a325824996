"""What running plain and async handlers have in common."""

from __future__ import annotations

import os
import sys
import threading
import traceback
from abc import ABC, abstractmethod
from typing import NoReturn

from .channel import Channel, Line
from .context import AttemptContext, Worker
from .failures import failure_of
from .loading import Function, Handler, LoadError
from .messages import Work, batch_of, message_of
from .printing import end_all_lines, end_line

PROTOCOL = 1
#: The worker gives each process its share of `concurrency`, so the runner sets no limit of its own.
ANY_NUMBER = 1_000_000
UNPATCHED_GET_IDENT = threading.get_ident


class Runner(ABC):
    """A thread of its own reads from the worker, so that answers and aborts arrive while the handler runs."""

    def __init__(self, channel: Channel, worker: Worker, handler: Handler) -> None:
        self.channel = channel
        self.worker = worker
        self.handler = handler
        self.running: dict[int, AttemptContext] = {}

    @abstractmethod
    def serve(self) -> None:
        """Calls `setup`, then `announce`, handles messages, and calls `teardown`."""

    @abstractmethod
    def start(self, work: Work, context: AttemptContext) -> None: ...

    @abstractmethod
    def stop(self) -> None: ...

    def abort(self, tag: int) -> None:
        """The answer shows that this process is not stuck as a whole."""
        context = self.running.get(tag)
        if context:
            context.aborted.set()
        self.channel.write({"type": "aborting", "tag": tag})

    def announce(self) -> None:
        # As a green thread, the reader would block the handler.
        if threading.get_ident is not UNPATCHED_GET_IDENT:
            raise LoadError("gevent or eventlet has patched threading. Pass thread=False to it, or do not patch")
        self.channel.write({"type": "ready", "protocol": PROTOCOL, "concurrency": ANY_NUMBER, "batch": True})
        threading.Thread(target=self._read, name="drover-reader", daemon=True).start()

    def finish(self, tag: int, error: BaseException | None, restart: bool) -> None:
        if isinstance(error, MemoryError):
            # Any of the running messages may have used it up, and the worker finds out which.
            end_process(1, "The handler ran out of memory")
        if self.channel.is_forked:
            end_process(0)
        end_line(tag)
        context = self.running.pop(tag, None)
        if context is None:
            return
        for index, message in enumerate(context.batch):
            message._pid = None
            if error is None and message.failure is not None:
                self.channel.write({**failure_of(message.failure), "tag": tag, "index": index})
        if error is None and not restart:
            self.channel.write_bytes(b'{"type":"done","tag":%d}\n' % tag)
            return
        line: Line = {"type": "done"} if error is None else failure_of(error)
        self.channel.write({**line, "tag": tag, "restart": restart})

    def warn_of(self, hook: Function) -> None:
        """For the hooks whose failure changes nothing about any message."""
        self.worker.log.warning("%s failed", getattr(hook, "__name__", "A hook"), exc_info=True)

    def _read(self) -> None:
        try:
            for line in self.channel:
                self._dispatch(line)
            self.stop()
        except BaseException:
            end_process(1, traceback.format_exc())

    def _dispatch(self, line: Line) -> None:
        kind = line["type"]
        if kind == "message":
            context = self.running[line["tag"]] = AttemptContext(self.worker, line)
            self.start(message_of(line), context)
        elif kind == "batch":
            batch = batch_of(line, os.getpid())
            context = self.running[line["tag"]] = AttemptContext(self.worker, line, batch)
            # A copy, since the handler may sort or empty its list.
            self.start(batch.copy(), context)
        elif kind == "sent":
            self.worker.answer(line)
        elif kind == "config":
            self.worker.config = line["config"]
        elif kind == "abort":
            self.abort(line["tag"])


def end_process(code: int, text: str = "") -> NoReturn:
    """At once, since an orderly exit would wait for threads that may never end."""
    try:
        end_all_lines()
        sys.stdout.flush()
        print(text, file=sys.stderr, flush=True)
    finally:
        os._exit(code)
