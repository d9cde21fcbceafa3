"""What each protocol must offer, and how its failures are put into plain words."""

import os
import socket
import ssl
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol
from urllib.parse import urlsplit

from .signals import Signal

Writes = list[tuple[Signal, float]]
Readings = list[float | str]
Replies = list[str | None]  # why each write was refused; "" if confirmed; None if only passed on


class BadQuality(str):
    """Why a device that has answered gives no value: the sensor's fault, and not the link's."""


@dataclass
class Exchange:
    """One sample's business: a look at some signals, the writes, and the readings."""

    writes: Writes
    wanted: list[Signal]
    first: list[Signal] = field(default_factory=list)  # to read before they are written over
    beat: Writes = field(default_factory=list)  # to follow the writes, unless one is refused
    before: Readings = field(default_factory=list)
    refusals: Replies | None = None  # for each write, once they have been sent
    readings: Readings | None = None
    failure: str = "no answer within the sample"
    done: threading.Event = field(default_factory=threading.Event)

    @property
    def written(self) -> bool:
        """Whether there were writes, and all were taken."""
        return bool(self.writes) and self.refusals is not None and not any(self.refusals)


class Trouble(ConnectionError):
    """A failure whose text is meant for an operator."""


class Link(Protocol):
    """One protocol. Its methods may block, and raise if the link is down."""

    replies: bool  # whether the device itself answers each request
    echoes: bool  # whether what is written can always be read at the same place

    def open(self) -> None:
        """Connect."""

    def write(self, values: Writes) -> Replies:
        """Send values."""

    def read(self, signals: list[Signal]) -> Readings:
        """Return each signal's value, or why there is none."""

    def kind(self, signal: Signal) -> str | None:
        """Return the type that a signal has if it names none."""

    def close(self) -> None:
        """Disconnect."""


def in_plain_words(error: BaseException) -> str:
    """Return what a library's exception means for the link."""
    if isinstance(error, Trouble | ValueError) and not isinstance(error, ssl.SSLError):
        return str(error)
    if isinstance(error, ssl.SSLError):
        return f"the secure connection has failed ({error.reason})"
    if isinstance(error, ConnectionRefusedError):
        return "it does not accept a connection"
    if isinstance(error, socket.gaierror):
        return "its host name is not known"
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
        return os.strerror(error.errno).lower()
    return "the connection has broken"


def library(module: str, extra: str) -> Any:
    """Import a protocol's library."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'this plant needs {module}: pip install ".[{extra}]"') from error


def scheme_of(address: Any) -> str:
    """Return that of a URL, in lower case; or else nothing."""
    is_url = isinstance(address, str) and "://" in address
    return address.partition("://")[0].lower() if is_url else ""


def host_and_port(address: Any, port: int, *schemes: str) -> tuple[str, int]:
    """Read "host", "host:port" or a URL with one of some schemes."""
    if isinstance(address, str) and "@" in address:  # so it must not be shown
        raise ValueError("address holds a user or a password; give username and password_env")
    if scheme_of(address) not in ("", *schemes):  # it may ask for a security that it would not get
        known = " or ".join(f"{scheme}://" for scheme in schemes)
        raise ValueError(f"address is {address!r}, whose scheme is unknown; start it with {known}")
    with suppress(ValueError, TypeError):
        parts = urlsplit(address if "//" in address else f"//{address}")
        if parts.hostname:
            return parts.hostname, parts.port or port
    raise ValueError(f'address is {address!r}; give a host and a port, such as "127.0.0.1:{port}"')


def password_from(variable: Any, encrypted: bool, allowed: Any, remedy: str) -> str | None:
    """Return the password that an environment variable holds, if it may be sent on this link."""
    if variable is not None and (not isinstance(variable, str) or variable not in os.environ):
        raise ValueError("password_env names no variable of the environment; set that variable")
    if variable is not None and not encrypted and allowed is not True:
        raise ValueError(
            f"password_env is given, but the link is not encrypted; {remedy}, or give "
            "allow_plain_password = true"
        )
    return None if variable is None else os.environ[variable]
