from __future__ import annotations

import atexit
import faulthandler
import os
import sys

from .channel import Channel, Line
from .context import Worker
from .failures import failure_of
from .loading import LoadError, load_handler
from .logs import forward_logs
from .printing import mark_printed_lines
from .runner import Runner, end_process
from .threads import ThreadRunner
from .watching import report_imports


def main() -> None:
    channel = Channel()
    start = next(iter(channel))
    # After a segfault, the worker stores the end of standard error as the stack.
    faulthandler.enable()
    forward_logs(channel, start["logLevel"])
    mark_printed_lines(channel)
    if start["watch"]:
        report_imports(channel)
    # As under `python -m`. The runner's own folder stays last, for processes that the handler spawns.
    sys.path[:] = [os.getcwd(), *sys.path[1:], os.path.dirname(os.path.dirname(__file__))]
    try:
        _runner_for(start["python"], channel, Worker(channel, start)).serve()
    except LoadError as error:
        channel.write({"type": "failed", "error": str(error)})
    except BaseException as error:
        channel.write(failure_of(error))
    atexit._run_exitfuncs()
    end_process(0)


def _runner_for(spec: Line, channel: Channel, worker: Worker) -> Runner:
    if "celery" in spec:
        from .celery_app import CeleryRunner

        return CeleryRunner(channel, worker, spec)
    handler = load_handler(spec)
    if not handler.is_async:
        return ThreadRunner(channel, worker, handler)
    from .event_loop import LoopRunner

    return LoopRunner(channel, worker, handler)
