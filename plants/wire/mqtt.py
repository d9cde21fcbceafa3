"""MQTT, through paho-mqtt."""

import json
import os
import queue
import secrets
import ssl
from collections import defaultdict
from typing import Any

from .base import WiredPlant
from .latest import Latest
from .link import (
    Readings,
    Replies,
    Trouble,
    Writes,
    host_and_port,
    library,
    password_from,
    scheme_of,
)
from .signals import Signal, Signals

__all__ = ["MQTTPlant"]

_TIMEOUT, _KEEP_ALIVE = 4.0, 5  # seconds
_LARGEST_PAYLOAD = 2**16
File = str | os.PathLike[str] | None
_SECURE = ("mqtts", "mqtt+ssl", "ssl", "tls")


def _extract(payload: bytes, field: str | None) -> object:
    """Return a plain payload's text, or a field of a JSON one; None if it has none."""
    if len(payload) > _LARGEST_PAYLOAD:
        return None
    try:
        if field is None:
            return payload.decode()
        found = json.loads(payload)
        for key in field.split("."):
            found = found[int(key) if isinstance(found, list) else key]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return found


def _payloads(values: Writes) -> dict[str, str]:
    """Return each topic's message. Fields of one topic share it."""
    plain, trees = {}, defaultdict[str, dict](dict)
    for signal, value in values:
        raw = signal.raw(value)
        if signal.field is None:
            plain[signal.at] = f"{raw:.10g}"
            continue
        *path, last = signal.field.split(".")
        node = trees[signal.at]
        for key in path:
            node = node.setdefault(key, {})
        node[last] = bool(raw) if signal.type == "bool" else raw
    return plain | {topic: json.dumps(tree) for topic, tree in trees.items()}


class _Link:
    replies, echoes = False, True  # a broker passes on to us only what it lets us publish

    def __init__(
        self, place: tuple[str, int], wanted: list[Signal], latest: Latest, login: Any, tls: Any
    ) -> None:
        self._paho = library("paho.mqtt.client", "mqtt")
        self._place, self._wanted, self._latest, self._login, self._tls = (
            place,
            wanted,
            latest,
            login,
            tls,
        )

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        for signal in self._wanted:
            if signal.at == message.topic:
                raw = _extract(message.payload, signal.field)
                if raw is not None or signal.field is None:  # a message may have only some fields
                    self._latest.note(signal, raw, not message.retain)

    def open(self) -> None:
        # A new client each time, so that no command from before a break is sent after it.
        answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        version = self._paho.CallbackAPIVersion.VERSION2
        name = f"pcac{secrets.token_hex(8)}"  # every broker must take up to 23 letters and digits
        client = self._client = self._paho.Client(version, name, reconnect_on_failure=False)
        client.on_connect = lambda client, data, flags, reason, properties: answers.put(reason)
        client.on_message, client.connect_timeout = self._on_message, _TIMEOUT
        if self._login[0] is not None:
            client.username_pw_set(*self._login)
        if self._tls is not None:
            client.tls_set_context(self._tls)
        self._latest.forget()
        client.connect(*self._place, _KEEP_ALIVE)
        client.loop_start()
        try:
            if (answer := answers.get(timeout=_TIMEOUT)).is_failure:
                raise Trouble(f"the broker says: {answer}")
        except queue.Empty:
            raise Trouble("the broker does not answer") from None
        client.subscribe([(topic, 0) for topic in {signal.at for signal in self._wanted}])

    def kind(self, signal: Signal) -> None:
        return None

    def _check(self) -> None:
        if not self._client.is_connected():
            raise Trouble("the broker has gone")

    def write(self, values: Writes) -> Replies:
        self._check()
        for topic, payload in _payloads(values).items():
            (sent := self._client.publish(topic, payload)).wait_for_publish(_TIMEOUT)
            if not sent.is_published():
                raise Trouble(f"{topic} could not be sent")
        return [None] * len(values)

    def read(self, signals: list[Signal]) -> Readings:
        self._check()
        return [self._latest.read(signal) for signal in signals]

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


class MQTTPlant(WiredPlant):
    """Topics on an MQTT broker. It needs the ``mqtt`` extra.

    A signal's `at` is a topic. Its payload is a plain number, or JSON if the signal has a `field`
    such as ``"sensor.temperature"``. Inputs are sent with QoS 0 and are not retained. A retained
    reading is missing, since its age is not known, but a retained read-back counts.

    Parameters
    ----------
    address : str
        ``"host:port"``, or ``"mqtts://host:port"`` for TLS, which checks the broker's certificate.
    dt, inputs, outputs, **options
        As in `WiredPlant`.
    username, password_env : str, optional
        The user, and the environment variable that holds the password.
    allow_plain_password : bool
        Whether the password may go over a link that is not encrypted.
    ca_certificate, certificate, private_key : path, optional
        For TLS, as PEM: the authority to trust in place of the system's, and the client's own.
    stale_after : float, optional
        The age in seconds at which a reading is missing; three samples by default.
    """

    def __init__(
        self,
        address: str,
        dt: float,
        inputs: Signals,
        outputs: Signals,
        *,
        username: str | None = None,
        password_env: str | None = None,
        allow_plain_password: bool = False,
        ca_certificate: File = None,
        certificate: File = None,
        private_key: File = None,
        stale_after: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(dt, inputs, outputs, **options)
        secure = scheme_of(address) in _SECURE
        place, tls = host_and_port(address, 8883 if secure else 1883, *_SECURE, "mqtt", "tcp"), None
        for signal in self._wanted + self.sent:
            if not signal.at or set(signal.at) & set("+#\0"):
                raise ValueError(f"at is {signal.at!r}; give one topic, without + or #")
        if secure:
            try:
                tls = ssl.create_default_context(cafile=ca_certificate)
                if certificate is not None:
                    tls.load_cert_chain(certificate, private_key, password="")
            except OSError as error:
                raise ValueError(
                    f"a certificate or key cannot be read ({error}); give PEM files"
                ) from None
        elif ca_certificate or certificate or private_key:
            raise ValueError(
                'a certificate is given, but address has no TLS; start it with "mqtts://"'
            )
        states = [s.readback or s for s in self.inputs] + self._biases + self._set_points
        latest = Latest(self.dt, stale_after, states)
        password = password_from(
            password_env, secure, allow_plain_password, 'start address with "mqtts://"'
        )
        self._attach(
            _Link(place, self._wanted + self._biases, latest, (username, password), tls), password
        )
        self._first_wait = latest.stale_after
