"""The loop's end of the operator's page. The server is a process of its own.

So no browser competes with the loop for the interpreter. The two exchange lines of JSON through
pipes, and the loop never waits for either.
"""

import json
import os
import queue
import secrets
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, cast
from urllib.parse import quote

_BACKLOG = 200  # messages that may wait for a server that is busy
_SHORTEST_TOKEN = 16
_START = (
    f"import sys; sys.path.insert(0, sys.argv[1]); from {__package__} import server; server.main()"
)


class Page:
    """Starts the server. `requests` has the operator's changes, each to be given an `answer`."""

    def __init__(
        self, host: str, port: int, description: dict[str, Any], files: dict[str, list[str]]
    ) -> None:
        if not (find_spec("starlette") and find_spec("uvicorn")):
            raise ImportError('the page needs starlette and uvicorn: pip install ".[operate]"')
        token = os.environ.get("PCAC_TOKEN") or secrets.token_urlsafe(24)
        if len(token) < _SHORTEST_TOKEN:
            raise ValueError(f"PCAC_TOKEN is too short; give at least {_SHORTEST_TOKEN} characters")
        command = [sys.executable, "-P", "-c", _START, str(Path(__file__).parents[2])]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        # In a session of its own it does not get Ctrl-C; it ends when the pipe does.
        self._server = subprocess.Popen(command, text=True, start_new_session=True, **pipes)
        self._to, self._from = cast(
            tuple[IO[str], IO[str]], (self._server.stdin, self._server.stdout)
        )
        address = {"host": host, "port": port, "token": token}
        self._send(address | {"description": description, "files": files})
        reply = json.loads(self._from.readline() or '{"error": "its server has failed"}')
        if "error" in reply:
            self._server.communicate()
            raise OSError(
                f"the page cannot listen on {host}:{port} ({reply['error']}); give another"
            )
        shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(
            host, f"[{host}]" if ":" in host else host
        )
        self.url = f"http://{shown}:{reply['port']}/?token={quote(token)}"
        self.requests: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._outbox: deque[dict[str, Any] | None] = deque(maxlen=_BACKLOG)
        self._posted = threading.Semaphore(0)
        self._threads = [
            threading.Thread(target=task, daemon=True) for task in (self._tell, self._listen)
        ]
        for thread in self._threads:
            thread.start()

    def _send(self, message: dict[str, Any]) -> None:
        self._to.write(json.dumps(message) + "\n")
        self._to.flush()

    def _tell(self) -> None:
        with suppress(OSError), self._to:
            while self._posted.acquire():
                if self._outbox:
                    if (message := self._outbox.popleft()) is None:
                        return
                    self._send(message)

    def _listen(self) -> None:
        with self._from as lines:
            for line in lines:
                self.requests.put(json.loads(line))

    @property
    def is_up(self) -> bool:
        """Whether the server is still running."""
        return self._server.poll() is None

    def post(self, message: dict[str, Any] | None) -> None:
        """Send the server news. If it is far behind, the oldest is lost."""
        self._outbox.append(message)
        self._posted.release()

    def answer(self, request: dict[str, Any], verdict: dict[str, Any]) -> None:
        """Say that a change has been made, or else give an "error" or a "question"."""
        self.post({"answer": request["number"], "verdict": {"error": None} | verdict})

    def close(self) -> None:
        """End the server."""
        self.post(None)
        try:
            self._server.wait(5)
        except subprocess.TimeoutExpired:
            self._server.kill()
            self._server.wait()
