"""TLS and SASL, from a properties file and the environment.

Every process reads them for itself, so they are never part of a job. No message quotes a value
that may be secret.
"""

import logging
import os
import re
import ssl
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from ...schemas.errors import UsageError
from ...schemas.text import printable
from ..storage.store import Store
from ..text import read_text
from .oauth import token_provider

PREFIX = "SUNFIELD_KAFKA_"
_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")
_FILES = ("ssl.ca.location", "ssl.certificate.location", "ssl.key.location")
_ALIASES = {
    "sasl.mechanisms": "sasl.mechanism",
    "ssl.truststore.location": "ssl.ca.location",
    "ssl.keystore.location": "ssl.certificate.location",
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
}
"""Other keys for the same settings, with the one of librdkafka that is used here."""
_IMPLIED = {
    "ssl.truststore.type": "pem",
    "ssl.keystore.type": "pem",
    "sasl.oauthbearer.method": "oidc",
}
"""Settings that ask for what is done anyway."""
_KEY = re.compile(r"[a-z][a-z0-9_]*(\.[a-z0-9_]+)+|acks|retries|debug")
"""What may be named in a message. A line without such a key may be a part of a secret."""
_JAAS = "sasl.jaas.config."
_ESCAPES = {"t": "\t", "n": "\n", "r": "\r", "f": "\f"}
_QUOTED = r"""\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;]+))"""
_log = logging.getLogger("sunfield.kafka")


class _Given:
    """Settings by their keys, which remembers those that nothing has asked for."""

    def __init__(self, values: dict[str, str]) -> None:
        self.values = values
        self.unused = {k for k, value in values.items() if _IMPLIED.get(k) != value.lower()}

    def get(self, key: str, default: str = "") -> str:
        self.unused.discard(key)
        return self.values.get(key, default)


def read_settings(path: str | None) -> dict[str, Any]:
    """Read TLS and SASL settings for kafka-python. The environment wins over the file.

    The file may be in a bucket, and so may the certificates and the key that it names.
    """
    path = path or os.environ.get(f"{PREFIX}CONFIG")
    with tempfile.TemporaryDirectory() as private:
        return _read_settings(path, Path(private))


def _local(location: str, copy: Path) -> Path:
    """A file's own path, or if it is in a bucket, that of a `copy`."""
    if "://" not in location:
        return Path(location)
    folder, _, name = location.rpartition("/")
    if (data := Store(folder).read_if_there(name)) is None:
        raise UsageError(f"cannot read {location}: there is no such file")
    copy.write_bytes(data)
    return copy


def _read_settings(path: str | None, private: Path) -> dict[str, Any]:
    given = _parse(read_text(_local(path, private / "properties"))) if path else {}
    for key in given.keys() & _FILES:
        if path and "://" not in given[key] and not Path(given[key]).is_absolute():
            beside = path.rpartition("/")[0] if "://" in path else Path(path).parent
            given[key] = f"{beside}/{given[key]}"
    for name, value in os.environ.items():
        if name.startswith(PREFIX) and name != f"{PREFIX}CONFIG":
            key = name.removeprefix(PREFIX).lower().replace("_", ".")
            given[_ALIASES.get(key, key)] = value
    given |= {key: str(_local(given[key], private / key)) for key in given.keys() & _FILES}
    options = _jaas(given.pop("sasl.jaas.config", ""))
    settings, where = _Given(given | options), path or f"{PREFIX}*"
    try:
        arguments = _arguments(settings, private)
    except UsageError as error:
        raise UsageError(f"{where}: {error}") from None
    if unused := {
        k if _KEY.fullmatch(k.lower()) else "a line with no key" for k in settings.unused
    }:
        _say_once(f"{where}: sunfield ignores {', '.join(sorted(unused))}")
    return arguments


@cache
def _say_once(text: str) -> None:
    _log.warning("%s", printable(text))


def _jaas(config: str) -> dict[str, str]:
    """The options within Java's sasl.jaas.config, each as `sasl.jaas.config.<name>`."""
    options = re.findall(rf"\b(\w+){_QUOTED}", config)
    return {f"{_JAAS}{name}": _unescape("".join(value)) for name, *value in options}


def _parse(text: str) -> dict[str, str]:
    """Java's format: `=`, `:` or a space after the key, and a backslash to escape or go on."""
    found = {}
    text = re.sub(r"(?m)^[ \t]*[#!].*$", "", text)
    for line in re.sub(r"(?<!\\)((?:\\\\)*)\\\n[ \t]*", r"\1", text).split("\n"):
        if pair := re.fullmatch(r"([^\s=:]+)\s*[=:]?\s*(.*)", line.strip()):
            key = pair[1].lower()
            # librdkafka's files have no escapes, and only they have these keys.
            plain = key in (
                "sasl.username",
                "sasl.password",
                "sasl.oauthbearer.client.secret",
            ) or key.endswith(".location")
            found[_ALIASES.get(key, key)] = pair[2] if plain else _unescape(pair[2])
    return found


def _unescape(text: str) -> str:
    def plain(found: re.Match[str]) -> str:
        return chr(int(found[1], 16)) if found[1] else _ESCAPES.get(found[2], found[2])

    return re.sub(r"\\(?:u([0-9a-fA-F]{4})|(.))", plain, text)


def _one_of(given: _Given, key: str, known: tuple[str, ...]) -> str:
    if (value := given.get(key, known[0]).upper()) not in known:
        raise UsageError(f"{key} must be one of {', '.join(known)}")
    return value


def _login(given: _Given, key: str, name: str, needed: bool = True) -> str:
    """The value of librdkafka's `key`, or else of the `name` within Java's sasl.jaas.config."""
    inside = given.get(f"{_JAAS}{name}")
    if not (value := given.get(key) or inside) and needed:
        raise UsageError(f"{key} is missing, and sasl.jaas.config has no {name}")
    return value


def _extensions(given: _Given) -> str:
    """OAUTHBEARER's extensions, as `key=value` with commas between them."""
    mark = f"{_JAAS}extension_"
    inside = [f"{k.removeprefix(mark)}={given.get(k)}" for k in given.values if k.startswith(mark)]
    return ",".join([*inside, given.get("sasl.oauthbearer.extensions")])


def _arguments(given: _Given, private: Path) -> dict[str, Any]:
    protocol = _one_of(given, "security.protocol", _PROTOCOLS)
    arguments: dict[str, Any] = {"security_protocol": protocol}
    for part, use in (("sasl", "SASL_SSL"), ("ssl", "SSL or SASL_SSL")):
        if "security.protocol" not in given.values and any(
            key.startswith(f"{part}.") for key in given.values
        ):
            raise UsageError(f"{part} settings need security.protocol, such as {use}")
    if "SASL" in protocol:
        arguments["sasl_mechanism"] = _one_of(given, "sasl.mechanism", _MECHANISMS)
        if arguments["sasl_mechanism"] == "OAUTHBEARER":
            arguments["sasl_oauth_token_provider"] = token_provider(
                _login(given, "sasl.oauthbearer.token.endpoint.url", "tokenEndpointUrl"),
                _login(given, "sasl.oauthbearer.client.id", "clientId"),
                _login(given, "sasl.oauthbearer.client.secret", "clientSecret"),
                _login(given, "sasl.oauthbearer.scope", "scope", needed=False),
                _extensions(given),
            )
        else:
            for name in ("username", "password"):
                arguments[f"sasl_plain_{name}"] = _login(given, f"sasl.{name}", name)
    if "SSL" in protocol:
        arguments["ssl_context"] = context = _tls(given, private)
        arguments["ssl_check_hostname"] = context.check_hostname
    return arguments


def _pem_file(given: _Given, part: str, private: Path) -> tuple[str | None, str]:
    """The file of `ssl.<part>.location` or one with `ssl.<part>.pem`, and a name for messages."""
    if not (text := given.get(key := f"ssl.{part}.pem")):
        return (path := given.get(f"ssl.{part}.location")) or None, path
    # Java's lines that go on are joined, with or without spaces, and OpenSSL needs them apart.
    blocks = re.findall(r"(-----BEGIN [^-]+-----)(.*?)(-----END [^-]+-----)", text, re.DOTALL)
    lines = (
        line
        for begin, body, end in blocks
        for line in (begin, *([body.strip()] if ":" in body else body.split()), end)
    )
    (private / key).write_text("".join(f"{line}\n" for line in lines))
    return str(private / key), key


def _tls(given: _Given, private: Path) -> ssl.SSLContext:
    try:
        file, name = _pem_file(given, "ca", private)
        context = ssl.create_default_context(cafile=file)
        file, name = _pem_file(given, "certificate", private)
        if file:
            key = _pem_file(given, "key", private)[0]
            context.load_cert_chain(file, key, given.get("ssl.key.password"))
    except ssl.SSLError:
        raise UsageError(
            f"cannot load {name}. It must be PEM, not JKS or PKCS12, "
            "and an encrypted key needs ssl.key.password."
        ) from None
    except OSError as error:
        raise UsageError(f"cannot read {name} or its key: {error.strerror}") from None
    checked = given.get("ssl.endpoint.identification.algorithm", "https")
    context.check_hostname = checked.lower() not in ("", "none")
    return context
