"""The thread that does a wire's talking, so that no sample has to wait longer than it lasts."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from .link import Exchange, Link, Replies, Writes, in_plain_words
from .pending import PendingWrites

RETRY = 0.5  # seconds between tries at a lost link, and at what is pending


class Talker:
    """Does each exchange in turn, retries `pending` writes, and reopens a lost link."""

    def __init__(self, link: Link, pending: PendingWrites, secret: str | None) -> None:
        self._link, self._pending_writes, self._secret = link, pending, secret or "\0"
        self._next: Exchange | None = None
        self._changed, self._closing = threading.Condition(), False
        self._thread: threading.Thread | None = None
        self._is_open, self._retry_at, self._pay_at, self._failure = False, 0.0, 0.0, ""
        self.beat_with: Callable[[Writes], Writes] = lambda writes: []  # a try at what is pending

    def _write(self, writes: Writes, beat: Writes) -> Replies:
        """Write. A heartbeat must not vouch for an old value that a refusal has left in place."""
        if not (beat and self._link.replies):
            return self._link.write(writes + beat) if writes else []
        replies = self._link.write(writes)
        return replies if any(replies) else replies + self._link.write(beat)

    def _attempt(self, exchange: Exchange) -> None:
        if not self._is_open:
            self._link.open()
            self._is_open = True
        if exchange.first and not exchange.done.is_set():
            exchange.before = self._link.read(exchange.first)
        if not exchange.done.is_set():  # else that took so long that it is out of date
            exchange.refusals = self._write(exchange.writes, exchange.beat)
            exchange.readings = self._link.read(exchange.wanted) if exchange.wanted else []

    def _do(self, exchange: Exchange) -> None:
        """Try once more at once if the link was open, since gateways close those that are idle."""
        if not self._is_open and time.monotonic() < self._retry_at:
            exchange.failure = self._failure
            return
        for _ in range(1 + self._is_open):
            try:
                return self._attempt(exchange)
            except Exception as error:
                self._failure = in_plain_words(error).replace(self._secret, "...")
                exchange.failure = self._failure
                with suppress(Exception):
                    self._link.close()
                self._is_open, self._retry_at = False, time.monotonic() + RETRY

    def _pay(self) -> None:
        self._pay_at = time.monotonic() + RETRY
        due = self._pending_writes.due()
        exchange = Exchange(due, self._pending_writes.witnesses(), beat=self.beat_with(due))
        self._do(exchange)
        self._pending_writes.settle(exchange)

    def _is_pay_day(self) -> bool:
        return time.monotonic() >= self._pay_at and bool(self._pending_writes.due())

    def _talk(self) -> None:
        while not self._closing:
            if self._is_pay_day():
                self._pay()
            with self._changed:
                if self._next is None and not (self._closing or self._is_pay_day()):
                    self._changed.wait(RETRY / 5 if self._pending_writes.due() else None)
                exchange, self._next = self._next, None
            if exchange is not None:
                self._do(exchange)
                exchange.done.set()
        if self._is_open:
            self._is_open = False
            with suppress(Exception):
                self._link.close()

    def _wake(self) -> None:
        if self._thread is None or not self._thread.is_alive():
            self._closing, self._thread = False, threading.Thread(target=self._talk, daemon=True)
            self._thread.start()
        self._changed.notify()

    def retry_now(self) -> None:
        """Write what is pending without waiting for the next try."""
        with self._changed:
            self._pay_at = self._retry_at = 0.0
            self._wake()

    def exchange(self, exchange: Exchange, patience: float) -> Exchange:
        """Wait for an exchange for so many seconds. If it has not begun by then, it never will."""
        with self._changed:
            self._next = exchange
            self._wake()
        try:
            exchange.done.wait(patience)
        finally:
            exchange.done.set()
        return exchange

    def close(self) -> None:
        """Disconnect, and end the thread."""
        with self._changed:
            self._closing, self._next = True, None
            self._changed.notify()
        if self._thread is not None:
            self._thread.join(2.0)
