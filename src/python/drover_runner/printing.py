"""Marks each line that an attempt prints with its tag, by which the worker's log names the message."""

from __future__ import annotations

import os
import sys
from typing import TextIO

from .channel import Channel
from .logs import current_tag

#: The worker cuts a line short there.
MAX_LINE_LENGTH = 8192

#: By tag, what an attempt has printed of a line. It is held back, so that two attempts' lines do not mix.
_unfinished: dict[int, str] = {}


def mark_printed_lines(channel: Channel) -> None:
    for stream in (sys.stdout, sys.stderr):
        _mark(stream, channel)
    os.register_at_fork(after_in_child=_unfinished.clear)


def end_line(tag: int) -> None:
    if tag in _unfinished:
        os.write(2, _marked(tag, _unfinished.pop(tag, "") + "\n").encode(errors="backslashreplace"))


def end_all_lines() -> None:
    for tag in list(_unfinished):
        end_line(tag)


def _mark(stream: TextIO, channel: Channel) -> None:
    write, flush = stream.write, stream.flush

    def write_marked(text: str) -> int:
        tag = current_tag.get()
        if tag is None or channel.is_forked or not isinstance(text, str):
            return write(text)
        *lines, rest = (_unfinished.pop(tag, "") + text).split("\n")
        if rest:
            _unfinished[tag] = rest[:MAX_LINE_LENGTH]
        if lines:
            write("".join(_marked(tag, line + "\n") for line in lines))
        return len(text)

    def flush_marked() -> None:
        tag = current_tag.get()
        if tag is not None and (begun := _unfinished.get(tag)):
            _unfinished[tag] = ""
            write(_marked(tag, begun))
        flush()

    stream.flush = flush_marked  # type: ignore[method-assign]
    stream.write = write_marked  # type: ignore[method-assign]


def _marked(tag: int, text: str) -> str:
    return f"\x1e{tag}\x1e{text}"
