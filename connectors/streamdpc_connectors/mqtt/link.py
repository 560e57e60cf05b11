"""The connection to the broker. It has no thread: `pump` does its work."""

import select
import socket
import ssl
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, cast
from urllib.parse import urlsplit

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamdpc_connectors.streams.errors import WorkerError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "tcp": 1883, "ssl": 8883}
_KEEPALIVE_SECONDS, _PATIENCE_SECONDS = 60, 10
_NEVER_EXPIRES = 2**32 - 1
MOST_AT_ONCE = 500  # messages; an MQTT 5 broker is asked to keep no more in flight
# Reason codes of a refusal that may pass: the server is unavailable, busy or over a quota.
_PASSING, _OTHER_VERSION, _TAKEN_OVER = (0x88, 0x89, 0x97, 0x9F), 0x84, 0x8E


class Down(Exception):
    """The broker cannot be had just now."""


@dataclass
class Address:
    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    protocol: str | None = None  # by default 5, or else 3.1.1
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        try:
            parts = urlsplit(self.url if "//" in self.url else f"mqtt://{self.url}")
            self.host, self.port = parts.hostname or "", parts.port or _PORTS[parts.scheme]
        except (ValueError, KeyError):
            self.host = ""
        if not self.host or parts.scheme not in _PORTS:
            raise ValueError("--url must be like mqtt://host:1883, or mqtts://host:8883 for TLS")
        if parts.password is not None:
            raise ValueError("give the password in STREAMDPC_MQTT_PASSWORD or --password-file")
        self.username, self.tls = self.username or parts.username, None
        if self.password and not self.username:
            raise ValueError("a password needs --username")
        if _PORTS[parts.scheme] == _PORTS["mqtts"]:
            self.tls = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                self.tls.load_cert_chain(self.cert_file, self.key_file)
        elif self.ca_file or self.cert_file:
            raise ValueError("certificates need a --url that starts with mqtts://")

    def __str__(self) -> str:
        return f"the broker at {self.host}:{self.port}"


class Link:
    """One connection, which has logged in. Messages wait in `inbox`, each with its arrival."""

    def __init__(self, address: Address, client_id: str, will: tuple[str, str] | None) -> None:
        self.address, self.inbox = address, list[tuple[paho.MQTTMessage, int]]()
        self.confirmed: list[tuple[int, Any]] = []  # what we published: its id and reason code
        self._answers: dict[str, Any] = {}
        client = self._client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=False if address.protocol == "3.1.1" else None,
            protocol=paho.MQTTv311 if address.protocol == "3.1.1" else paho.MQTTv5,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = 0  # the source keeps to `room`
        client.on_connect = lambda _, __, *answer: self._answers.update(connect=answer)
        client.on_subscribe = lambda _, __, *answer: self._answers.update(subscribe=answer)
        client.on_disconnect = lambda _, __, *answer: self._answers.update(disconnect=answer)
        client.on_message = lambda _, __, it: self.inbox.append((it, time.time_ns() // 10**6))
        client.on_publish = lambda _, __, mid, code, ___: self.confirmed.append((mid, code))
        client.on_socket_register_write = lambda *_: None  # so that only `pump` writes
        if address.tls:
            client.tls_set_context(address.tls)
        if address.username:
            client.username_pw_set(address.username, address.password)
        if will:
            client.will_set(*will, qos=1, retain=True)
        try:
            self._connect()
        except BaseException:
            self.drop()
            raise

    def _connect(self) -> None:
        address, more = self.address, {}
        if address.protocol != "3.1.1":
            wishes = Properties(PacketTypes.CONNECT)
            wishes.SessionExpiryInterval, wishes.ReceiveMaximum = _NEVER_EXPIRES, MOST_AT_ONCE
            more = {"clean_start": False, "properties": wishes}
        try:
            self._client.connect(address.host, address.port, _KEEPALIVE_SECONDS, **more)  # type: ignore[arg-type]
        except ssl.SSLCertVerificationError as error:
            raise WorkerError(
                f"{address} is not trusted: {error.verify_message} (see --ca-file)"
            ) from None
        except OSError as error:
            raise Down(f"{address} cannot be reached: {error.strerror or error}") from None
        self._socket = cast(Any, self._client.socket())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        flags, code, granted = self._await("connect")
        if code.is_failure:
            passes = code.value in _PASSING or (
                code.value == _OTHER_VERSION and not address.protocol
            )
            raise (Down if passes else WorkerError)(f"{address} refused the login: {code}")
        self.has_session = bool(flags.session_present)
        # How many of our messages may await its answer. MQTT 3.1.1 does not say.
        self.room: int = min(getattr(granted, "ReceiveMaximum", MOST_AT_ONCE), MOST_AT_ONCE)

    def _await(self, name: str) -> Any:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while name not in self._answers:
            try:
                self.pump(0.1)
            except Down:
                if name not in self._answers:
                    raise
            if time.monotonic() > deadline:
                raise Down(f"{self.address} does not answer")
        return self._answers.pop(name)

    def subscribe(self, filters: Sequence[str], former: Sequence[str]) -> None:
        """A session remembers its subscriptions, so the ``former`` ones have to be ended."""
        if ended := sorted(set(former) - set(filters)):
            self._client.unsubscribe(ended)
        self._client.subscribe([(topic, 1) for topic in filters])
        for topic, code in zip(filters, self._await("subscribe")[1], strict=False):
            if code.is_failure:
                raise WorkerError(f"{self.address} refused the subscription to {topic!r}: {code}")

    def pump(self, seconds: float) -> None:
        """Write what waits, and read what has come or comes within that time."""
        client = self._client
        self.flush()
        writers = [self._socket] * client.want_write()
        enough = len(self.inbox) + MOST_AT_ONCE
        while len(self.inbox) < enough and client.socket():
            is_pending = self.address.tls and self._socket.pending()
            if not (is_pending or select.select([self._socket], writers, [], seconds)[0]):
                break
            client.loop_read()
            seconds = 0
        client.loop_misc()
        if not client.socket():
            code = self._answers.get("disconnect", (None, None))[1]
            why = (
                "another client has its id"
                if code and code.value == _TAKEN_OVER
                else "it was closed"
            )
            raise Down(f"the connection to {self.address} is lost: {why}")

    def flush(self) -> None:
        if self._client.want_write():
            self._client.loop_write()

    def acknowledge(self, message: paho.MQTTMessage) -> None:
        self._client.ack(message.mid, message.qos)

    def publish(self, topic: str, payload: bytes | str, retain: bool = False) -> int:
        return self._client.publish(topic, payload, 1, retain).mid

    def await_confirmation(self) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not self.confirmed and time.monotonic() < deadline:
            self.pump(0.1)

    def close(self) -> None:
        """Say goodbye, so that the broker does not send the last will."""
        self._client.disconnect()
        self.flush()
        self.drop()

    def drop(self) -> None:
        with suppress(OSError, AttributeError):
            self._client.socket().close()  # type: ignore[union-attr]
