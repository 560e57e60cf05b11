"""Make an OAUTHBEARER token provider from options that are text."""

import json
import logging
import threading
from base64 import b64encode
from http.client import HTTPException
from pkgutil import resolve_name
from time import monotonic
from typing import Any
from urllib.parse import quote_plus, urlencode
from urllib.request import Request, urlopen

from kafka import errors
from kafka.net.sasl.oauth import AbstractTokenProvider

logger = logging.getLogger("streamdpc.kafka")

_PREFIX = "sasl_oauthbearer_"
_NEEDED = ("token_endpoint_url", "client_id", "client_secret")
OPTIONS = tuple(_PREFIX + name for name in (*_NEEDED, "scope", "extensions"))
_RENEW_AT = 0.8  # of a token's life
_RETRY_SECONDS = 5  # after a renewal that failed


def token_provider(options: dict[str, Any]) -> Any:
    """Take our own options out, and return the provider that they ask for, if any."""
    given = {name.removeprefix(_PREFIX): options.pop(name) for name in OPTIONS if name in options}
    provider = options.get("sasl_oauth_token_provider")
    if isinstance(provider, str):
        return _Imported(provider)
    if not given:
        return provider
    for name in _NEEDED:
        if name not in given:
            raise ValueError(f"OAuth needs the client option {_PREFIX}{name}")
    return _ClientCredentials(given)


class _Imported(AbstractTokenProvider):
    """``module:name`` is a provider, its class, or a function that returns a token."""

    def __init__(self, path: str) -> None:
        try:
            found = resolve_name(path)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(
                "the client option sasl_oauth_token_provider must be module:name, for something "
                f"that Python can import ({type(error).__name__})"
            ) from None
        self._found = found() if isinstance(found, type) else found

    def token(self) -> str:
        return getattr(self._found, "token", self._found)()

    def extensions(self) -> dict[str, str]:
        return getattr(self._found, "extensions", dict)()


class _ClientCredentials(AbstractTokenProvider):
    """The client credentials grant of RFC 6749."""

    def __init__(self, options: dict[str, str]) -> None:
        self._options, self._lock = options, threading.Lock()
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0
        if not options["token_endpoint_url"].startswith(("https://", "http://")):
            raise ValueError(f"the client option {_PREFIX}token_endpoint_url must be an https URL")

    def token(self) -> str:
        with self._lock:
            if monotonic() >= self._renew_at:
                try:
                    began, answer = monotonic(), self._ask()
                    self._token, life = answer["access_token"], float(answer.get("expires_in", 300))
                    self._renew_at, self._expires_at = began + _RENEW_AT * life, began + life
                except (OSError, HTTPException, ValueError, KeyError, TypeError) as error:
                    cause = f"the OAuth token endpoint gave no token: {error}"
                    if monotonic() >= self._expires_at:
                        raise errors.KafkaConnectionError(cause) from None
                    logger.warning("%s; the last one is still good", cause)
                    self._renew_at = min(monotonic() + _RETRY_SECONDS, self._expires_at)
            return self._token

    def _ask(self) -> dict[str, Any]:
        options, form = self._options, {"grant_type": "client_credentials"}
        if "scope" in options:
            form["scope"] = options["scope"]
        login = f"{quote_plus(options['client_id'])}:{quote_plus(options['client_secret'])}"
        request = Request(options["token_endpoint_url"], urlencode(form).encode())
        request.add_unredirected_header(
            "Authorization", f"Basic {b64encode(login.encode()).decode()}"
        )
        with urlopen(request, timeout=5) as answer:
            return json.load(answer)

    def extensions(self) -> dict[str, str]:
        pairs = (pair.partition("=") for pair in self._options.get("extensions", "").split(","))
        return {name.strip(): value.strip() for name, _, value in pairs if name.strip()}
