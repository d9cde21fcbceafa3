"""OPC UA, through asyncua."""

import asyncio
import os
import re
import threading
from collections.abc import Coroutine
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from .._base import positive
from .base import WiredPlant
from .link import (
    BadQuality,
    Readings,
    Replies,
    Trouble,
    Writes,
    host_and_port,
    library,
    password_from,
)
from .signals import Signal, Signals

__all__ = ["OPCUAPlant"]

_KINDS = {
    "Boolean": "bool",
    "SByte": "int8",
    "Byte": "uint8",
    "Float": "float32",
    "Double": "float64",
}
_KINDS |= {
    f"{sign}Int{bits}": f"{sign.lower()}int{bits}" for sign in ("", "U") for bits in (16, 32, 64)
}
_MODES = {"sign": "Sign", "encrypt": "SignAndEncrypt"}
_OF_THE_LINK = re.compile("Communication|Connected|NodeId|Access|Readable")  # in a code's name
_TIMEOUT = 4.0  # seconds, for any one request
# Milliseconds for which a session outlives a break. Servers have few places, often ten.
_SESSION = 15_000
_ABSTRACT = {
    24: "Double",
    26: "Double",
    27: "Int32",
    28: "UInt32",
}  # any, Number, Integer, UInteger
File = str | os.PathLike[str] | None


class _Link:
    """The client is asynchronous, so it gets a thread of its own, which also keeps it alive."""

    replies = echoes = True

    def __init__(
        self, address: str, sent: list[Signal], login: Any, security: Any, stale_after: float | None
    ) -> None:
        self._asyncua, self._address, self._sent = library("asyncua", "opcua"), address, sent
        self._login, self._security, self._stale_after = login, security, stale_after
        self._types: dict[str, Any] = {}  # of the nodes that are written
        self._namespaces: list[str] = []  # their numbers may change when the server restarts

    def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        limited = asyncio.wait_for(work, 2 * _TIMEOUT)
        try:
            return asyncio.run_coroutine_threadsafe(limited, self._loop).result()
        except self._asyncua.ua.UaStatusCodeError as error:
            raise Trouble(f"the server answers with {type(error).__name__}") from error

    def _node(self, signal: Signal) -> Any:
        """Return a signal's node, whose id may give the namespace by its URI."""
        if (found := re.fullmatch(r"nsu=([^;]*);(.*)", signal.at, re.DOTALL)) is None:
            return self._client.get_node(signal.at)
        if (uri := unquote(found[1])) not in self._namespaces:
            raise Trouble(f"the server has no namespace {uri}")
        return self._client.get_node(f"ns={self._namespaces.index(uri)};{found[2]}")

    async def _type_of(self, node: Any) -> Any:
        """Return the type to write. A node that takes any number gets that of its present value."""
        declared, types = await node.read_data_type(), self._asyncua.ua.VariantType
        if declared.NamespaceIndex or declared.Identifier not in _ABSTRACT:
            return await node.read_data_type_as_variant_type()
        value = (await node.read_data_value(raise_on_bad_status=False)).Value
        present = types.Null if value is None else value.VariantType
        return types[_ABSTRACT[declared.Identifier]] if present == types.Null else present

    def _serve(self, loop: asyncio.AbstractEventLoop) -> None:
        loop.run_forever()
        for task in (left := asyncio.all_tasks(loop)):
            task.cancel()
        if left:
            loop.run_until_complete(asyncio.wait(left, timeout=1))
        loop.close()

    async def _secure(self) -> None:
        from asyncua.crypto import security_policies, uacrypto
        from cryptography import x509

        mode, *paths = self._security
        ours, theirs = [await uacrypto.load_certificate(path) for path in paths[::2]]
        if not theirs.not_valid_before_utc <= datetime.now(UTC) <= theirs.not_valid_after_utc:
            raise Trouble("server_certificate has expired, or is not valid yet")
        names = ours.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        self._client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        await self._client.set_security(
            security_policies.SecurityPolicyBasic256Sha256,
            *paths[:2],
            server_certificate=paths[2],  # no other server is then accepted
            mode=self._asyncua.ua.MessageSecurityMode[_MODES[mode]],
        )

    async def _open(self) -> None:
        # The second time is its watchdog's, which by default hangs up on a reply that takes 1 s.
        client = self._client = self._asyncua.Client(self._address, _TIMEOUT, _TIMEOUT)
        client.session_timeout = _SESSION
        if self._login[0] is not None:
            client.set_user(self._login[0])
            client.set_password(self._login[1] or "")
        if self._security is not None:
            await self._secure()
        await client.connect()
        self._namespaces = await client.get_namespace_array()
        for signal in self._sent:
            try:
                found = await self._type_of(self._node(signal))
            except self._asyncua.ua.UaStatusCodeError as error:
                raise Trouble(
                    f"{signal.at}: the server answers with {type(error).__name__}"
                ) from error
            if found.name not in _KINDS:
                raise Trouble(f"{signal.at} is a {found.name}; give a node of a number")
            self._types[signal.at] = found

    def open(self) -> None:
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._serve, args=(self._loop,), daemon=True).start()
        self._run(self._open())

    def kind(self, signal: Signal) -> str | None:
        return _KINDS[self._types[signal.at].name] if signal.at in self._types else None

    def write(self, values: Writes) -> Replies:
        ua, data = self._asyncua.ua, []
        for signal, value in values:
            raw, kind = signal.raw(value, self.kind(signal)), self._types[signal.at]
            # Many PLCs refuse a write that has a time stamp.
            variant = ua.Variant(bool(raw) if kind.name == "Boolean" else raw, kind)
            data.append(ua.DataValue(variant, SourceTimestamp=None, ServerTimestamp=None))
        nodes = [self._node(signal) for signal, _ in values]
        codes = self._run(self._client.write_values(nodes, data, raise_on_partial_error=False))
        # A good code other than Good may mean that it is queued, or that another value was taken.
        return [
            f"the server answers with {code.name}"
            if code.value >> 30
            else None
            if code.value >> 16
            else ""
            for code in codes
        ]

    def _judge(self, signal: Signal, found: Any) -> float | str:
        if found.StatusCode is not None and found.StatusCode.value >> 30:  # uncertain, or bad
            name = found.StatusCode.name
            return (str if _OF_THE_LINK.search(name) else BadQuality)(f"its quality is {name}")
        stamp, watched = (
            found.SourceTimestamp,
            all(signal not in (s, s.readback) for s in self._sent),
        )
        if watched and self._stale_after is not None and stamp is not None:
            age = (datetime.now(UTC) - stamp.replace(tzinfo=stamp.tzinfo or UTC)).total_seconds()
            if age > self._stale_after:
                return f"it is {age:.3g} s old"
        return signal.value(found.Value.Value if found.Value is not None else None)

    def read(self, signals: list[Signal]) -> Readings:
        found = self._run(self._client.read_attributes([self._node(s) for s in signals]))
        return [self._judge(*pair) for pair in zip(signals, found, strict=True)]

    def close(self) -> None:
        try:
            self._run(asyncio.wait_for(self._client.disconnect(), 1))
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)


class OPCUAPlant(WiredPlant):
    """An OPC UA server. It needs the ``opcua`` extra.

    A signal's `at` is a node id, such as ``"ns=2;s=Oven.Temperature"`` or ``"nsu=urn:oven;i=5"``,
    and its type is the node's. A reading whose quality is not good is missing.

    Parameters
    ----------
    address : str
        Such as ``"opc.tcp://127.0.0.1:4840"``.
    dt, inputs, outputs, **options
        As in `WiredPlant`.
    username, password_env : str, optional
        The user, and the environment variable that holds the password.
    allow_plain_password : bool
        Whether the password may go over a link that is not encrypted.
    security : {"none", "sign", "encrypt"}
        The last two use Basic256Sha256, and need the three files.
    certificate, private_key, server_certificate : path, optional
        As PEM or DER. Only a server with that very certificate is accepted.
    stale_after : float, optional
        The age in seconds, by its source's time stamp, at which a reading is missing. There is none
        by default, since many servers stamp a value only when it changes.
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
        security: str = "none",
        certificate: File = None,
        private_key: File = None,
        server_certificate: File = None,
        stale_after: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(dt, inputs, outputs, **options)
        host, port = host_and_port(address, 4840, "opc.tcp")
        address = address if "//" in address else f"opc.tcp://{host}:{port}"
        for signal in self._wanted + self.sent:
            try:
                library("asyncua", "opcua").ua.NodeId.from_string(signal.at)
            except ImportError:
                raise
            except Exception:
                raise ValueError(
                    f'at is {signal.at!r}; give a node id such as "ns=2;i=5"'
                ) from None
            if signal.type is not None:
                raise ValueError(f"{signal.at} has a type, but the server gives that; leave it out")
        files = {"certificate": certificate, "private_key": private_key}
        files |= {"server_certificate": server_certificate}
        if security not in ("none", *_MODES):
            raise ValueError(f'security is {security!r}; give "none", "sign" or "encrypt"')
        for name, path in files.items():
            if security == "none" and path is not None:
                raise ValueError(f'{name} is given, but security is "none"; give "encrypt"')
            if security != "none" and (path is None or not Path(path).is_file()):
                raise ValueError(f"{name} is {path!r}; give a file, which security needs")
        secure = None if security == "none" else (security, *map(str, files.values()))
        age = None if stale_after is None else positive("stale_after", stale_after)
        # On any other link it is the server that decides whether a password is encrypted.
        password = password_from(
            password_env, security == "encrypt", allow_plain_password, 'give security = "encrypt"'
        )
        self._attach(_Link(address, self.sent, (username, password), secure, age), password)
