"""What a handler is given beside its message."""

from __future__ import annotations

import itertools
import logging
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from queue import SimpleQueue
from typing import Any

from drover import BatchMessage, Destination

from .channel import Channel, Line
from .messages import send_line
from .tracing import Trace, trace_in

#: Told why a send has failed, or None.
OnSent = Callable[[Any], None]


class SendError(Exception):
    """The broker did not take a message."""


class Worker:
    """The context of `setup` and `teardown`, and what all attempts share."""

    def __init__(self, channel: Channel, start: Line) -> None:
        self.config: Mapping[str, Any] = start["config"]
        self.log = logging.getLogger("handler")
        self.worker_id: str = start["workerId"]
        self.is_traced: bool = start.get("tracing", False)
        self._channel = channel
        self._requests = itertools.count(1)
        self._waiting: dict[int, OnSent] = {}

    def request(self, line: Line, on_sent: OnSent) -> None:
        if self._channel.is_forked:
            raise SendError("A forked process cannot send. Return the result to the handler, and send it there")
        number = next(self._requests)
        self._waiting[number] = on_sent
        self._channel.write({**line, "request": number})

    def answer(self, line: Line) -> None:
        self._waiting.pop(line["request"])(line.get("error"))


class AttemptContext:
    def __init__(self, worker: Worker, line: Line, batch: Sequence[BatchMessage] = ()) -> None:
        self.tag: int = line["tag"]
        self.trace: Trace | None = trace_in(line) if worker.is_traced else None
        self.batch = batch
        self.log = worker.log
        self.worker_id = worker.worker_id
        self._worker = worker

    @property
    def config(self) -> Mapping[str, Any]:
        return self._worker.config

    @property
    def aborted(self) -> threading.Event:
        # Made on demand, as it costs more than a quick message does. Two threads may ask at once.
        event: threading.Event = vars(self).setdefault("_aborted", threading.Event())
        return event

    def send(self, destination: Destination, body: object, **options: Any) -> Any:
        return self._request(send_line(destination or "", body, options))

    def reply(self, body: object, **options: Any) -> Any:
        return self._request(send_line(None, body, options))

    def _request(self, line: Line) -> Any:
        line["tag"] = self.tag
        if _is_in_event_loop():
            from .event_loop import future_of_send

            future, on_sent = future_of_send()
            self._worker.request(line, on_sent)
            return future
        answers: SimpleQueue[str | None] = SimpleQueue()
        self._worker.request(line, answers.put)
        error = answers.get()
        if error is not None:
            raise SendError(error)
        return None


def _is_in_event_loop() -> bool:
    # asyncio takes longer to import than all of the runner, so a plain handler does without it.
    find_loop = getattr(sys.modules.get("asyncio"), "_get_running_loop", None)
    return find_loop is not None and find_loop() is not None
