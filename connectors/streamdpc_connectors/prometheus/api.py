"""Prometheus's range queries, and what each kind of failure calls for."""

import gzip
import ssl
import time
import zlib
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import Any
from urllib import request
from urllib.error import HTTPError
from urllib.parse import unquote, urlencode, urlsplit

import orjson

from streamdpc_connectors.streams.errors import WorkerError

_TIMEOUT_SECONDS = 60
_MOST_BYTES = 64 * 1024 * 1024
_LONGEST_WAIT_SECONDS = 600
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Trouble(Exception):
    """It may pass. ``wait`` is how long the server has asked for."""

    def __init__(self, why: str, wait: float = 0.0) -> None:
        super().__init__(why)
        self.wait = wait


class Unreachable(Trouble):
    pass


class TooMuch(Trouble):
    """A shorter range may get through."""


class _Redirects(request.HTTPRedirectHandler):
    def redirect_request(self, before: Any, *answer: Any) -> Any:
        after: Any = super().redirect_request(before, *answer)
        old, new = urlsplit(before.full_url), urlsplit(after.full_url)
        if new.scheme not in ("http", "https"):
            raise WorkerError(f"Prometheus redirects to a URL that starts with {new.scheme}:")
        if old[:2] != new[:2]:
            after.remove_header("Authorization")
        return after


class Api:
    def __init__(
        self,
        url: str,
        username: str | None = None,
        password: str | None = None,
        token: Callable[[], str | None] = lambda: None,
        ca_file: str | None = None,
    ) -> None:
        try:
            parts = urlsplit(url)
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid:
            raise ValueError("--url must be like http://localhost:9090")
        self._base = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        self._user = username or unquote(parts.username or "")
        self._password, self._token = password or unquote(parts.password or ""), token
        if self._password and not self._user:
            raise ValueError("a password needs --username")
        self._opener = request.build_opener(
            request.ProxyHandler({} if parts.hostname in _LOOPBACK else None),
            request.HTTPSHandler(context=ssl.create_default_context(cafile=ca_file)),
            _Redirects,
        )

    def __str__(self) -> str:
        return f"Prometheus at {self._base}"

    def _headers(self) -> dict[str, str]:
        headers = {"Accept-Encoding": "gzip", "User-Agent": "streamdpc"}
        if token := (self._token() or "").strip():
            if not (token.isascii() and token.isprintable()):
                raise WorkerError("the bearer token must be one line of plain characters")
            headers["Authorization"] = f"Bearer {token}"
        elif self._user:
            login = b64encode(f"{self._user}:{self._password}".encode()).decode()
            headers["Authorization"] = f"Basic {login}"
        return headers

    def range(
        self, query: str, start: float, end: float, step: float
    ) -> tuple[list[Any], list[str]]:
        """Return the series, and the server's warnings."""
        asked = {
            "query": query,
            "start": f"{start:.3f}",
            "end": f"{end:.3f}",
            "step": f"{step:.3f}",
        }
        url = f"{self._base}/api/v1/query_range?{urlencode(asked)}"
        try:
            try:
                response = self._opener.open(
                    request.Request(url, None, self._headers()), None, _TIMEOUT_SECONDS
                )
            except HTTPError as error:
                response = error
            with response:
                is_packed = response.headers.get("Content-Encoding") == "gzip"
                body = (gzip.GzipFile(fileobj=response) if is_packed else response).read(
                    _MOST_BYTES + 1
                )
        except TimeoutError:
            raise TooMuch(f"{self} gives no answer within {_TIMEOUT_SECONDS} s") from None
        except (OSError, HTTPException, EOFError, zlib.error) as error:
            cause = getattr(error, "reason", error)
            raise Unreachable(
                f"{self} cannot be reached: {getattr(cause, 'strerror', None) or cause}"
            ) from None
        if len(body) > _MOST_BYTES:
            raise TooMuch(f"the answer to {query!r:.200} is over {_MOST_BYTES >> 20} MiB")
        return self._read(query, response.status, response.headers, body)

    def _read(
        self, query: str, status: int, headers: Any, body: bytes
    ) -> tuple[list[Any], list[str]]:
        answer: Any = {}
        with suppress(ValueError):
            answer = orjson.loads(body)
        answer = answer if isinstance(answer, dict) else {}
        data, cause = answer.get("data"), " ".join(str(answer.get("error", "")).split())[:300]
        if status < 300 and isinstance(data, dict) and isinstance(data.get("result"), list):
            return data["result"], list(map(str, answer.get("warnings") or ()))
        said = f"{self} answered {query!r:.200} with {status}" + f": {cause}" * bool(cause)
        if status in (401, 403):
            raise WorkerError(
                f"{self} refused the login ({status}): see --token-file and --username"
            )
        if status == 400:
            raise WorkerError(said)
        if status in (413, 422, 504) or answer.get("errorType") in ("timeout", "canceled"):
            raise TooMuch(said)
        if status == 429 or status >= 500:
            raise Trouble(said, _seconds_in(headers.get("Retry-After", "0")))
        raise Unreachable(f"{said}, and no result: is --url right?")


def _seconds_in(retry_after: str) -> float:
    seconds = 0.0
    with suppress(ValueError):
        is_number = retry_after.strip().isdigit()
        seconds = (
            float(retry_after)
            if is_number
            else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
    return min(max(seconds, 0.0), _LONGEST_WAIT_SECONDS)
