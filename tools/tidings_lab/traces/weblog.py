"""Web server logs in the Common and the Combined Log Format.

The item is the request's target, and the peer is the client. Every GET or HEAD is a read, whatever
the server answered, because a cache is asked first. A PUT, PATCH or DELETE that succeeded is an
update. A POST is neither, since the log does not say which page it changed.
"""

import re

from tidings_lab.textfiles import IrrelevantError, UnusableError
from tidings_lab.traces.entry import Entry
from tidings_lab.traces.times import parse_time

NAME = "Common Log Format"

# Apache's vhost_combined puts `site:port` first. Old logs leave quotes in the request unescaped.
LINE = re.compile(
    r"\s*(?:(?P<site>[\w.-]+):\d+\s+(?=\S+\s+\S+\s+[^\s\[]))?(?P<client>\S+)\s[^\[]{0,256}"
    r'\[(?P<time>[^\]]{1,64})\]\s+"(?P<request>.*?)"\s+(?P<status>\d{3}|-)\s+(?:\d+|-)(?:\s.*)?'
)

_READS = ("GET", "HEAD")
_WRITES = ("PUT", "PATCH", "DELETE")


def parse(text: str) -> Entry:
    match = LINE.fullmatch(text)
    if not match:
        raise UnusableError('not client, [time], "request", status and size')
    words = match["request"].split()
    if words and words[-1].upper().startswith("HTTP/"):
        words.pop()
    if len(words) < 2:
        raise UnusableError("the request lacks a method or a path")
    method = words[0].upper()
    if method not in _READS + _WRITES:
        raise IrrelevantError("neither a read nor a write")
    if method in _WRITES and not match["status"].startswith(("2", "3")):
        raise IrrelevantError("a write that the server refused")
    item = (match["site"] or "") + " ".join(words[1:])
    return Entry(parse_time(match["time"]), method in _WRITES, item, match["client"])
