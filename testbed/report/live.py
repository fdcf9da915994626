"""A read-only page on loopback that shows a run or a stream as it goes.

The run only ever replaces a few references here. All the work is done in the server's threads,
so a slow or stuck browser costs it nothing.
"""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any, Self

import msgspec

from hil.link.keys import is_loopback
from hil.numeric import to_db
from testbed.campaign.ledger import Watcher
from testbed.campaign.plan.point import Point
from testbed.campaign.store.records import DrawOutput, Event, describe_values
from testbed.nodes.messages import Level
from testbed.report.live_stream import StreamHistory
from testbed.streaming.report import StreamReport

_REFRESH_S = 0.25
_SILENT_S = 5
_FILES = {
    "/": ("live.html", "text/html"),
    "/live.js": ("live.js", "text/javascript"),
    "/plot.js": ("plot.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_POLICY = "default-src 'self'; img-src data:; style-src 'self' 'unsafe-inline'"


class LiveView(Watcher):
    wants_symbols = True

    def __init__(
        self, name: str, provenance: str, port: int = 0, on_radios: bool = False, seconds: float = 0
    ) -> None:
        """`seconds` is a stream's air time."""
        self._name, self._provenance, self._port = name, provenance, port
        self._progress: tuple[float, float] = 0, seconds
        self._on_radios, self._is_stream = on_radios, bool(seconds)
        self._latest: tuple[Point, DrawOutput] | None = None
        self._history: StreamHistory | None = None
        self._levels: dict[str, tuple[Level, float]] = {}
        self._events: tuple[Event, ...] = ()
        self._news_at, self._fault = time.monotonic(), ""  # since the last draw or report
        self._patience_s: float = _SILENT_S
        self.ending, self.ended = "", threading.Event()

    def __enter__(self) -> Self:
        self._server = _Server(("127.0.0.1", self._port), _Request)
        self._server.view = self
        self.url = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        done, total = self._progress
        how = "stopped early" if failure and round(done, 6) < total else "ended"
        self.ending = f"The {'stream' if self._is_stream else 'run'} has {how}."
        self.ended.set()
        self._server.shutdown()
        self._server.server_close()

    def progress(self, done: float, total: float) -> None:
        self._progress = done, total

    def draw(self, point: Point, output: DrawOutput) -> None:
        self._latest = point, output
        self._note_news()

    def levels(self, levels: Mapping[str, Level]) -> None:
        old, now = self._levels, time.monotonic()
        unchanged = {name: old[name] for name in old if old[name][0] is levels.get(name)}
        self._levels = {name: (level, now) for name, level in levels.items()} | unchanged

    def event(self, event: Event) -> None:
        self._events = (event, *self._events[:19])
        if event.kind == "fault":
            self._fault = event.text

    def stream(self, report: StreamReport) -> None:
        self._history = (self._history or StreamHistory(StreamReport(), report)).after(report)
        self.progress(report.air_s, self._progress[1])
        self._note_news()

    def state(self) -> dict[str, Any]:
        latest, history, (done, total) = self._latest, self._history, self._progress
        state = {"name": self._name, "provenance": self._provenance, "done": done, "total": total}
        state |= {"point": "", "users": [], "events": self._events, "has_symbols": True}
        serving, status = list[str](), ""
        if latest:
            point, output = latest
            serving = point.receivers if point.lab.receivers else []
            state["point"] = describe_values(point.values)
            state["users"] = [_user(output, user) for user in range(len(output.result.users))]
            status = f"Running: {done} of {total} draws. {state['point']}"
        elif history and history.steps:
            state |= {"stream": history.state(), "users": list(history.users())}
            state |= {"done": history.latest.air_s, "has_symbols": bool(history.latest.symbols)}
            status = f"Streaming: {done:.1f} of {total:g} s of air time."
        if awaited := self._awaited(has_begun=bool(status)):
            status = f"Waiting for {awaited}: {time.monotonic() - self._news_at:.0f} s so far."
        nodes = [_node(name, *heard, name in serving) for name, heard in self._levels.items()]
        return state | {"nodes": nodes, "status": status, "waiting": bool(awaited)}

    def _note_news(self) -> None:
        """On a slow host, news that comes at its usual pace is not awaited."""
        now = time.monotonic()
        self._patience_s = max(_SILENT_S, min(2 * (now - self._news_at), 4 * _SILENT_S))
        self._news_at, self._fault = now, ""

    def _awaited(self, has_begun: bool) -> str:
        done, total = self._progress
        if self._fault:
            return f"the radios to come back after a fault ({self._fault})"
        if has_begun and time.monotonic() - self._news_at < self._patience_s:
            return ""
        if has_begun and self._is_stream:
            return "the stream to go on"
        if has_begun:
            return f"draw {done + 1} of {total}" if done < total else "the results to be written"
        if self._history:
            return "the warm-up, in which the nodes lock and the transmitter learns their channels"
        if self._on_radios and not any(event.kind == "calibration" for event in self._events):
            return "the radios to open and be calibrated"
        first = "the first bursts" if self._is_stream else "the first draw"
        return f"{first} (the first use on a host also compiles code)"


def _user(output: DrawOutput, user: int) -> dict[str, Any]:
    result, shown = output.result.users[user], {"name": f"user {user}"}
    if (tally := result.tally) is None:
        status = "not served" if result.status == "idle" else f"burst {result.status}"
        return shown | {"status": status, "symbols": [], "evm_db": None}
    snr_db = -to_db(tally.noise_power + 1e-30)
    return shown | {
        "symbols": output.symbols[user],
        "evm_db": to_db(tally.error_variance + 1e-30),
        "modulo_width": result.modulo_width,
        "remark": f"SNR {snr_db:.1f} dB; {tally.bit_errors:,} bit errors",
    }


def _node(name: str, level: Level, heard_at: float, serving: bool) -> dict[str, Any]:
    silent_s = time.monotonic() - heard_at
    if not serving:
        health = "idle"
    elif silent_s > _SILENT_S:
        health = "silent"
    else:
        health = "clipping" if level.clipped else "ok"
    return {
        "name": name,
        "health": health,
        "peak_dbfs": to_db(level.peak**2),
        "gain_db": level.gain_db,
        "silent_s": silent_s,
    }


class _Server(ThreadingHTTPServer):
    view: LiveView
    block_on_close = False


class _Request(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        host = self.headers.get("Host", "")
        with suppress(OSError):  # the browser has gone
            if not is_loopback(host if ":" in host else f"{host}:80"):
                self.send_error(HTTPStatus.FORBIDDEN)  # another site, pointing its name at loopback
            elif self.path == "/events":
                self._stream()
            elif self.path in _FILES:
                name, kind = _FILES[self.path]
                self._begin(kind)
                self.wfile.write((files("testbed.report") / "templates" / name).read_bytes())
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, *_: object) -> None:
        """The terminal belongs to the run."""

    def _begin(self, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()

    def _stream(self) -> None:
        view, ended = self.server.view, False
        self._begin("text/event-stream")
        while not ended:
            ended = view.ended.is_set()
            self.wfile.write(b"data: %s\n\n" % msgspec.json.encode(view.state()))
            view.ended.wait(_REFRESH_S)
        self.wfile.write(b"event: end\ndata: %s\n\n" % view.ending.encode())
