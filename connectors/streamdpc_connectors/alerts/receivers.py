"""The places that calls go to. A URL may hold a secret, so no message of ours repeats one."""

import logging
import time
from base64 import b64encode
from collections.abc import Sequence
from contextlib import closing
from datetime import UTC, datetime
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import unquote, urlsplit

import orjson

from streamdpc_connectors.alerts.calls import Call, as_message

_TIMEOUT_SECONDS = 10
_NEVER_TAKEN = (400, 413, 422)  # these are about the message, so it is no use to send it again
# An alert that is not sent again ends after this long, which outlasts a daily run's pause.
_FIRING_SECONDS = 2 * 86_400


class Undelivered(Exception):
    def __init__(self, why: str, is_final: bool = False) -> None:
        super().__init__(why)
        self.is_final = is_final


class Receiver:
    """``name`` is its flag and its place among those, as in "--webhook 1"."""

    most_at_once = 1000
    is_person = False
    wants_reminders = False  # of the incidents that are still open

    def __init__(self, name: str) -> None:
        self.name = name

    def send(self, calls: Sequence[Call]) -> None:
        """Deliver them all, or raise `Undelivered`."""
        raise NotImplementedError


class Messenger(Receiver):
    """Mail, chats and phones, through Apprise."""

    is_person = True

    def __init__(self, name: str, url: str) -> None:
        try:
            import apprise
        except ImportError:
            raise ImportError("--notify needs Apprise: pip install 'streamdpc[notify]'") from None
        super().__init__(name)
        logging.getLogger("apprise").disabled = True  # its lines can show parts of a URL
        self._apprise = apprise.Apprise()
        if not self._apprise.add(url):
            raise ValueError(f"{name} is no URL that Apprise knows, such as ntfy://my-topic")

    def send(self, calls: Sequence[Call]) -> None:
        kind = "success" if all(call.is_over for call in calls) else "failure"
        self.write(*as_message(calls), kind)

    def write(self, title: str, body: str, kind: str) -> None:
        if not self._apprise.notify(body, title=title, notify_type=kind, body_format="text"):
            raise Undelivered("it cannot be reached, or it refused the message")


class Webhook(Receiver):
    most_at_once = 1

    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        try:
            self._url = urlsplit(url)
            is_valid = self._url.port != 0 and url.isascii() and url.isprintable()
        except ValueError:
            is_valid = False
        if not (is_valid and self._url.scheme in ("http", "https") and self._url.hostname):
            raise ValueError(f"{name} must be a URL that starts with http:// or https://")

    def send(self, calls: Sequence[Call]) -> None:
        self._post(self._url.path or "/", calls[0].record | {"text": calls[0].sentence})

    def _post(self, path: str, body: Any) -> None:
        url, headers = self._url, {"Content-Type": "application/json"}
        if url.username:
            login = unquote(f"{url.username}:{url.password or ''}")
            headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
        connect = HTTPSConnection if url.scheme == "https" else HTTPConnection
        try:
            with closing(connect(url.netloc.rpartition("@")[2], timeout=_TIMEOUT_SECONDS)) as link:
                target = f"{path}?{url.query}" if url.query else path
                link.request("POST", target, orjson.dumps(body, default=str), headers)
                status = link.getresponse().status
        except (OSError, HTTPException) as error:
            raise Undelivered(getattr(error, "strerror", None) or type(error).__name__) from None
        if status >= 300:
            raise Undelivered(f"it answered {status}", status in _NEVER_TAKEN)


class Alertmanager(Webhook):
    """Labels are an alert's identity, so all that can change is an annotation."""

    most_at_once, wants_reminders = 200, True

    def send(self, calls: Sequence[Call]) -> None:
        path = self._url.path.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts"
        self._post(path, list({call.record["id"]: _alert(call) for call in calls}.values()))


def _alert(call: Call) -> dict[str, Any]:
    record, end = call.record, time.time() + (0 if call.is_over else _FIRING_SECONDS)
    labels = {"alertname": "streamdpc", "severity": "major", "incident": record["id"]}
    return {
        "labels": labels | ({"stream": record["key"]} if record["key"] else {}),
        "annotations": {"summary": call.sentence, "reason": record["reason"]},
        "startsAt": datetime.fromtimestamp(min(call.made, end), UTC).isoformat(),
        "endsAt": datetime.fromtimestamp(end, UTC).isoformat(),
    }


def receivers_for(
    notify: Sequence[str] | str = (),
    webhook: Sequence[str] | str = (),
    alertmanager: Sequence[str] | str = (),
) -> list[Receiver]:
    kinds = {
        "--notify": (Messenger, notify),
        "--webhook": (Webhook, webhook),
        "--alertmanager": (Alertmanager, alertmanager),
    }
    return [
        kind(f"{flag} {number}", url)
        for flag, (kind, urls) in kinds.items()
        for number, url in enumerate([urls] if isinstance(urls, str) else urls, 1)
    ]
