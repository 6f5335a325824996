"""How a message becomes Celery's own request."""

from __future__ import annotations

from functools import cache
from typing import Any

from celery import Celery, signals
from celery.app.task import Context
from celery.exceptions import NotRegistered
from celery.utils.imports import symbol_by_name
from celery.worker.strategy import hybrid_to_proto2, proto1_to_proto2
from kombu import Message as KombuMessage
from kombu.serialization import prepare_accept_content

from drover import Message, PermanentError

from .failures import TaskFailure

_request_class = cache(symbol_by_name)


def request_of(message: Message, app: Celery, queue: str, hostname: str) -> Any:
    """Raises a permanent error for what is no task of this app."""
    try:
        received = _kombu_message(message, app, queue)
        body, headers, decoded, utc = _as_protocol_2(received, app)
        name, task_id = headers["task"], headers["id"]
        task = app.tasks.get(name)
        if task is not None:
            options = {"body": body, "headers": headers, "decoded": decoded, "utc": utc}
            return _request_class(task.Request)(received, app=app, hostname=hostname, task=task, **options)
    except MemoryError:
        raise
    except Exception as error:
        raise PermanentError(f"The message is not a task that the app accepts: {error!r}") from error
    unknown = NotRegistered(name)
    origin = Context(name=name, correlation_id=message.correlation_id, reply_to=message.reply_to)
    app.backend.mark_as_failure(task_id, unknown, request=origin)
    signals.task_unknown.send(sender=None, message=received, exc=unknown, name=name, id=task_id)
    raise TaskFailure(unknown, name, task_id)


def _kombu_message(message: Message, app: Celery, queue: str) -> KombuMessage:
    named = {"correlation_id": message.correlation_id, "reply_to": message.reply_to}
    received = KombuMessage(
        body=message.body,
        content_type=message.content_type,
        content_encoding=message.properties.get("content_encoding"),
        headers=message.headers,
        properties={**message.properties, **named},
        # `self.retry` goes by this, and so comes straight back to the queue, whichever exchange was first.
        delivery_info={"exchange": "", "routing_key": queue},
        accept=_accepted_types(app),
    )
    if received.errors:
        raise received.errors[0][1]
    return received


@cache
def _accepted_types(app: Celery) -> Any:
    """Celery's settings are slow to read, and its own worker reads this one once."""
    return prepare_accept_content(app.conf.accept_content)


def _as_protocol_2(received: KombuMessage, app: Celery) -> Any:
    payload = received.payload
    if "task" not in received.headers:
        return proto1_to_proto2(received, payload)
    if isinstance(payload, dict):
        return hybrid_to_proto2(received, payload)
    return received.body, received.headers, False, app.uses_utc_timezone()
