"""Where results go over MQTT. The password stays in the environment, and never travels."""

from __future__ import annotations

import os
import re
import ssl
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote, urlsplit

from ...schemas.errors import UsageError

if TYPE_CHECKING:
    from .publisher import MqttPublisher

PASSWORD = "SUNFIELD_MQTT_PASSWORD"
AUTHORITY = "SUNFIELD_MQTT_CA"
"""The variable that names a PEM file of authorities, to be trusted in place of the system's."""
_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class MqttBroker:
    """A broker's address, and the `prefix` of the topics."""

    host: str
    port: int
    tls: bool = False
    user: str = ""
    prefix: str = "sunfield"

    @classmethod
    def of(cls, url: str) -> MqttBroker:
        """From `mqtt://[USER@]HOST[:PORT][/PREFIX]`, or `mqtts://` for TLS. Raises UsageError."""
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
            host = (parts.hostname or "").encode("idna").decode()
            if parts.scheme not in _PORTS or not (port and re.fullmatch(r"[\w.:%-]+", host)):
                raise ValueError
        except (KeyError, ValueError):
            raise UsageError(
                "--mqtt takes mqtt://[USER@]HOST[:PORT][/PREFIX], or mqtts:// for TLS"
            ) from None
        if parts.password is not None:
            raise UsageError(f"--mqtt: others can read a command line. Set {PASSWORD} instead.")
        prefix = unquote(parts.path).strip("/") or "sunfield"
        if "#" in url or "?" in url or re.search(r"^\$|[+#]", prefix) or not prefix.isprintable():
            raise UsageError("--mqtt: a topic's prefix cannot hold +, # or ?, or begin with $")
        broker = cls(host, port, parts.scheme == "mqtts", unquote(parts.username or ""), prefix)
        broker.tls_context()
        return broker

    def __str__(self) -> str:
        return f"the MQTT broker at {self.host}:{self.port}"

    def topic(self, *levels: str) -> str:
        """Each level is percent-encoded, so that an id is one level and no wildcard."""
        return "/".join([self.prefix, *(quote(level, safe="") for level in levels)])

    def tls_context(self) -> ssl.SSLContext | None:
        """It checks the broker's certificate and name. Raises UsageError."""
        authority = os.environ.get(AUTHORITY) or None
        try:
            return ssl.create_default_context(cafile=authority) if self.tls else None
        except OSError as error:
            raise UsageError(f"{AUTHORITY}: {authority} is no PEM file: {error}") from None

    def publisher(self, site: str) -> MqttPublisher:
        from .publisher import MqttPublisher  # Only those who use MQTT load its client.

        return MqttPublisher(self, site)
