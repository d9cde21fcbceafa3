"""The page's server. It is a process of its own, and imports nothing of pcac.

Standard input brings its settings and then the loop's news, and changes go to standard output.
Every request needs the token. A change needs it in a header, which a form cannot send and which
another site's script may not; there is no cookie for a browser to add by itself.
"""

import asyncio
import json
import math
import os
import secrets
import socket
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from string import Template
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from .history import History

_TREND = 3000  # rows that are kept
_SCRIPTS = ("text", "chart", "forms", "signals", "trends", "model", "page")
_MOST_POINTS = 4000
_LARGEST_CHANGE = 10_000  # bytes
_BETWEEN_CHANGES, _PATIENCE = 0.05, 60.0  # seconds
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; script-src 'nonce-{0}'; "
    "style-src 'nonce-{0}'; frame-ancestors 'none'; form-action 'none'; base-uri 'none'"
)


def _refuse_constant(name: str) -> None:
    raise ValueError(name)


def _is_own(request: Request) -> bool:
    """Tell whether a request comes from our page, or from no page at all.

    A proxy may change the host. But no other site can make a browser send the two headers here.
    """
    origin, headers = request.headers.get("origin"), request.headers
    if origin is None or origin.partition("://")[2] == headers.get("host"):
        return True
    return headers.get("sec-fetch-site") == "same-origin" or headers.get("page-origin") == origin


class Site:
    """What is known of the loop, and the routes."""

    def __init__(
        self, token: str, description: dict[str, Any], files: dict[str, list[str]]
    ) -> None:
        counts = (len(description[key]) for key in ("input_labels", "output_labels", "tracked"))
        width = 1 + sum(counts) + description["disturbances"]
        self._history = History(files, width, description["dt"])
        threading.Thread(target=self._history.read, args=(0, 1, 1), daemon=True).start()  # indexes
        self._token, self._state = token.encode(), {"description": description}
        self._rows: deque[list[Any]] = deque(maxlen=_TREND)
        self._count, self._heard, self._run = 0, time.monotonic(), secrets.token_hex(4)
        self._asked, self._one_at_a_time = 0, asyncio.Lock()
        self._answers: dict[int, asyncio.Future[dict[str, Any]]] = {}

    def hear(self, message: dict[str, Any]) -> None:
        """Take in a message from the loop."""
        if "answer" not in message:
            rows = message.pop("rows", [])
            self._rows.extend(rows)
            self._count, self._heard = (
                self._count + len(rows),
                time.monotonic() if rows else self._heard,
            )
            self._state |= message
        elif (waiting := self._answers.get(message["answer"])) and not waiting.done():
            waiting.set_result(message["verdict"])

    def _refusal(self, request: Request) -> Response | None:
        given = request.headers.get("authorization", "").removeprefix("Bearer ")
        if request.method != "POST":
            given = given or request.query_params.get("token", "")
        if not _is_own(request):
            return PlainTextResponse("Another site may not use this page.", 403, _HEADERS)
        if not secrets.compare_digest(given.encode(errors="replace"), self._token):
            return PlainTextResponse(
                "Open the address that pcac operate has printed, with its token.", 401, _HEADERS
            )
        return None

    async def page(self, request: Request) -> Response:
        """Return the page, with its style and its script in it."""
        if refusal := self._refusal(request):
            return refusal
        folder, nonce = Path(__file__).with_name("static"), secrets.token_urlsafe(16)
        html, style, *scripts = (
            (folder / name).read_text("utf-8")
            for name in ("page.html", "page.css", *(f"{name}.js" for name in _SCRIPTS))
        )
        text = Template(html).substitute(nonce=nonce, style=style, script="\n".join(scripts))
        return HTMLResponse(
            text, 200, _HEADERS | {"Content-Security-Policy": _POLICY.format(nonce)}
        )

    async def state(self, request: Request) -> Response:
        """Return the loop's state, and the rows of the trends after number `since`."""
        if refusal := self._refusal(request):
            return refusal
        since, new = request.query_params.get("since", ""), len(self._rows)
        if since.isdecimal() and len(since) < 20 and request.query_params.get("run") == self._run:
            new = min(max(self._count - int(since), 0), new)
        rows = list(self._rows)[len(self._rows) - new :]
        fresh = {
            "rows": rows,
            "count": self._count,
            "run": self._run,
            "age": time.monotonic() - self._heard,
        }
        return JSONResponse(self._state | fresh, 200, _HEADERS)

    def history(self, request: Request) -> Response:
        """Return the record `from` one time `to` another, in up to so many `points`."""
        if refusal := self._refusal(request):
            return refusal
        try:
            first, last, points = (float(request.query_params[k]) for k in ("from", "to", "points"))
        except (KeyError, ValueError):
            first = last = points = math.nan
        if not (-1e15 < first < last - 1e-6 < 1e15 and 1 <= points <= _MOST_POINTS):
            error = (
                f"give from and a later to, in seconds since 1970, and 1 to {_MOST_POINTS} points"
            )
            return JSONResponse({"error": error}, 400, _HEADERS)
        return JSONResponse(self._history.read(first, last, int(points)), 200, _HEADERS)

    async def change(self, request: Request) -> Response:
        """Pass on ``{"change": name, "to": value}``, and wait for the loop's verdict.

        With ``"ask": true``, a doubtful change is not made, and the reply has a "question".
        """
        if refusal := self._refusal(request):
            return refusal
        body = b""
        async for part in request.stream():
            if len(body := body + part) > _LARGEST_CHANGE:
                return JSONResponse({"error": "the change is too long"}, 413, _HEADERS)
        try:
            asked = json.loads(body, parse_constant=_refuse_constant)
            wanted = {"change": asked["change"], "to": asked["to"], "ask": asked.get("ask") is True}
            text = json.dumps(wanted, allow_nan=False)
            if text.count("[") + text.count("{") > 50:
                raise ValueError
        except (ValueError, LookupError, TypeError, RecursionError):
            error = 'give JSON such as {"change": "set_point", "to": [40]}'
            return JSONResponse({"error": error}, 400, _HEADERS)
        async with self._one_at_a_time:
            self._asked += 1
            self._answers = {self._asked: (verdict := asyncio.get_running_loop().create_future())}
            print(json.dumps(wanted | {"number": self._asked}), flush=True)
            await asyncio.wait([verdict], timeout=_PATIENCE)
            await asyncio.sleep(_BETWEEN_CHANGES)
        if not verdict.done():
            return JSONResponse({"error": "the loop has not answered yet"}, 504, _HEADERS)
        found = verdict.result()
        return JSONResponse(
            found, 400 if found["error"] else 409 if "question" in found else 200, _HEADERS
        )


async def _serve(listener: socket.socket, site: Site) -> None:
    loop = asyncio.get_running_loop()

    def listen() -> None:
        with suppress(ValueError):  # the loop was killed in mid-line
            for line in sys.stdin:
                loop.call_soon_threadsafe(site.hear, json.loads(line))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    routes = [
        Route("/", site.page),
        Route("/state", site.state),
        Route("/history", site.history),
        Route("/change", site.change, methods=["POST"]),
    ]
    options: dict[str, Any] = {"log_level": "critical", "access_log": False, "server_header": False}
    await uvicorn.Server(uvicorn.Config(Starlette(routes=routes), **options)).serve([listener])


def main() -> None:
    """Listen as the first line of standard input says, until that ends."""
    settings = json.loads(sys.stdin.readline())
    family = socket.AF_INET6 if ":" in settings["host"] else socket.AF_INET
    try:
        listener = socket.create_server((settings["host"], settings["port"]), family=family)
    except OSError as error:
        print(json.dumps({"error": str(error)}), flush=True)
        return
    if hasattr(os, "nice"):
        os.nice(10)  # the loop comes first
    print(json.dumps({"port": listener.getsockname()[1]}), flush=True)
    asyncio.run(
        _serve(listener, Site(settings["token"], settings["description"], settings["files"]))
    )
