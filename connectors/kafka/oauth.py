"""Tokens for SASL's OAUTHBEARER, by OAuth 2.0's grant of client credentials."""

import threading
import time
from functools import lru_cache

import requests
from kafka.net.sasl.oauth import AbstractTokenProvider

from ...schemas.errors import SunfieldError, Unavailable

_RENEWED_AT = 0.8
"""The share of a token's lifetime after which another is fetched."""


class ClientCredentials(AbstractTokenProvider):
    """Fetches a token from `url` when one is needed. `extensions` are `key=value`, with commas."""

    def __init__(self, url: str, client: str, secret: str, scope: str, extensions: str) -> None:
        self._url, self._login, self._scope = url, (client, secret), scope
        pairs = (pair.strip().partition("=") for pair in extensions.split(",") if pair.strip())
        self._extensions = {key: value for key, _, value in pairs}
        self._token, self._until, self._lock = "", 0.0, threading.Lock()

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def token(self) -> str:
        """Raises Unavailable, or SunfieldError if the endpoint refuses the client."""
        with self._lock:
            if time.monotonic() >= self._until:
                self._token, lifetime = self._fetch()
                self._until = time.monotonic() + _RENEWED_AT * lifetime
            return self._token

    def _fetch(self) -> tuple[str, float]:
        form = {"grant_type": "client_credentials", "scope": self._scope or None}
        try:
            reply = requests.post(self._url, form, auth=self._login, timeout=10)
            if reply.status_code in (400, 401, 403):
                raise SunfieldError("authentication failed: the token endpoint refused the client")
            reply.raise_for_status()
            return str(reply.json()["access_token"]), float(reply.json().get("expires_in", 60))
        except (requests.RequestException, KeyError, TypeError, ValueError) as error:
            raise Unavailable(
                f"the token endpoint gives no token: {type(error).__name__}"
            ) from None


token_provider = lru_cache(4)(ClientCredentials)
"""One for all of a process's clients, so that they share a token."""
