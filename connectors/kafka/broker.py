"""A site's topics on a Kafka cluster, and clients for them."""

from __future__ import annotations

import contextlib
import logging
import re
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.admin import ConfigResource
from kafka.net.compat import KafkaNetClient

from ...schemas.errors import SunfieldError, Unavailable, UsageError
from ...schemas.messages import MAX_FRAME_BYTES, MAX_MESSAGE_BYTES
from .settings import read_settings

REQUEST_MS = 10_000
_BATCH_BYTES = MAX_MESSAGE_BYTES + (64 << 10)
_APPEND_TIME = {"message.timestamp.type": "LogAppendTime"}
_TOPICS = {
    "frames": _APPEND_TIME | {"max.message.bytes": str(_BATCH_BYTES)},
    "samples": _APPEND_TIME | {"max.message.bytes": str(_BATCH_BYTES)},
    "results": _APPEND_TIME | {"max.message.bytes": str(_BATCH_BYTES)},
    "feed": {"cleanup.policy": "compact", "segment.ms": "3600000"},
}
_MANAGED_MESSAGE_BYTES = 8 << 20
"""The largest message that managed services such as Confluent Cloud allow."""
_FOR_GOOD = (
    errors.AuthorizationError,
    errors.CorruptRecordError,
    errors.MessageSizeTooLargeError,
    errors.SaslAuthenticationFailedError,
    errors.UnsupportedCodecError,
    errors.UnsupportedCompressionTypeError,
)
"""The client's errors that waiting does not mend."""
_ENVELOPE = 8 << 10
"""Room beside a frame for its names, its header and Kafka's own."""
_WAIT_AT_START = 4.0


@dataclass(frozen=True)
class Broker:
    """The connection to a Kafka cluster, for one site's topics.

    `servers` is HOST:PORT, or several with commas. `config` is a properties file's path or URL.
    `protocol` is the security.protocol that a job's launcher has, and its workers must have too.
    """

    servers: str
    site: str
    prefix: str = "sunfield"
    config: str | None = None
    protocol: str | None = None

    def __post_init__(self) -> None:
        for server in self._servers:
            found = re.fullmatch(r"(\[[\w:.]+\]|[\w.-]+):(\d{1,5})", server)
            if not found or int(found[2]) > 65535:
                raise UsageError("--brokers takes HOST:PORT, or several with commas between them")
        if not re.fullmatch(r"[A-Za-z0-9._-]+", self.prefix) or len(self.topic("samples")) > 249:
            raise UsageError("--topic-prefix must be short, and of letters, digits, . _ and -")

    @property
    def _servers(self) -> list[str]:
        return [server.strip() for server in self.servers.split(",")]

    @property
    def name(self) -> str:
        """The prefix and the site's id, in which `_` and a hex byte stand for what Kafka bars."""
        site = re.sub(rb"[^A-Za-z0-9_-]", lambda m: b"_%02x" % m[0][0], self.site.encode())
        return f"{self.prefix}.{site.decode()}"

    def topic(self, kind: str) -> str:
        return f"{self.name}.{kind}"

    @property
    def inputs(self) -> tuple[str, str]:
        return self.topic("frames"), self.topic("samples")

    def consumer(self, group: str | None = None) -> KafkaConsumer:
        """A consumer that never waits for data, and never skips any on its own."""
        return self._client(
            KafkaConsumer,
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            allow_auto_create_topics=False,
            fetch_min_bytes=0,
            fetch_max_wait_ms=0,
            fetch_max_bytes=8 << 20,
            max_partition_fetch_bytes=4 << 20,
            metadata_max_age_ms=10_000,
            metrics_enabled=False,
        )

    @contextlib.contextmanager
    def producer(self) -> Iterator[KafkaProducer]:
        """A producer. Check every send's future: closing waits for none, and reports nothing."""
        producer = self._client(
            KafkaProducer,
            max_request_size=_BATCH_BYTES,
            max_block_ms=REQUEST_MS,
            delivery_timeout_ms=2 * REQUEST_MS,
            allow_auto_create_topics=False,
            metrics_enabled=False,
        )
        try:
            yield producer
        finally:
            with contextlib.suppress(errors.KafkaError):
                producer.close(1)

    def _client(self, kind: Any, bootstrap_ms: int = REQUEST_MS, **options: Any) -> Any:
        settings, made = self._settings(), list[KafkaNetClient]()
        # Below this level the client logs its settings, and the password with them.
        logging.getLogger("kafka").setLevel(logging.WARNING)
        self._knock()

        def connection(**config: Any) -> KafkaNetClient:
            made.append(KafkaNetClient(**config))
            return made[0]

        try:
            with self.answering():
                return kind(
                    bootstrap_servers=self._servers,
                    client_id="sunfield",
                    request_timeout_ms=REQUEST_MS,
                    bootstrap_timeout_ms=bootstrap_ms,
                    reconnect_backoff_max_ms=1000,
                    kafka_client=connection,
                    **settings,
                    **options,
                )
        except BaseException:  # A client that fails to start leaves its thread and its sockets.
            for half_made in made:
                half_made.close()
            raise

    def _settings(self) -> dict[str, Any]:
        settings = read_settings(self.config)
        if self.protocol not in (None, own := settings["security_protocol"]):
            raise SunfieldError(
                f"the job was started with security.protocol {self.protocol}, but its worker has "
                f"{own}. Give the workers the same SUNFIELD_KAFKA_ variables, or give "
                "--kafka-config a file in a bucket."
            )
        if provider := settings.get("sasl_oauth_token_provider"):
            provider.token()  # Here a refusal is heard. The client would only log it.
        return settings

    def as_launched(self) -> Broker:
        """The broker for a job's workers, which refuse to connect in another way than this one."""
        return replace(self, protocol=read_settings(self.config)["security_protocol"])

    def _knock(self) -> None:
        """See if anyone listens, which is quicker than a client's timeout, and names the cause."""
        for server in self._servers:
            host, _, port = server.rpartition(":")
            try:
                return socket.create_connection((host.strip("[]"), int(port)), 5).close()
            except (OSError, UnicodeError) as error:
                why = getattr(error, "strerror", None) or error
        raise Unavailable(f"cannot reach a Kafka broker at {self.servers}: {why}")

    @contextlib.contextmanager
    def answering(self) -> Iterator[None]:
        """Turns the client's errors into Unavailable, or SunfieldError if waiting will not help."""
        try:
            yield
        except _FOR_GOOD as error:
            raise SunfieldError(f"Kafka at {self.servers} refused: {error}") from None
        except (errors.KafkaError, OSError) as error:
            raise Unavailable(f"Kafka at {self.servers} does not answer: {error}") from None

    def prepare(self) -> Topics:
        """Connect, saying why not if it fails, and create the topics that are missing."""
        with contextlib.closing(self._admin()) as admin, self.answering():
            wanted = {self.topic(kind): configs for kind, configs in _TOPICS.items()}
            for name in wanted.keys() - set(admin.list_topics()):
                _create(admin, name, wanted[name])
            admin.wait_for_topics(list(wanted))
            asked = [ConfigResource("topic", name) for name in self.inputs]
            found = admin.describe_configs(asked, config_filter="all").get("topic", {})

        def value(topic: str, key: str) -> str:
            return found.get(topic, {}).get(key, {}).get("value") or wanted[topic][key]

        room = int(value(self.topic("frames"), "max.message.bytes")) - _ENVELOPE
        warnings = [
            f"{topic} has {key}={value(topic, key)}, so producers' clocks decide what is late. "
            f"Set it to {setting}."
            for topic in self.inputs
            for key, setting in _APPEND_TIME.items()
            if value(topic, key) != setting
        ]
        return Topics(min(room, MAX_FRAME_BYTES), warnings)

    def diagnose(self) -> None:
        """Connect anew. Raises Unavailable, or SunfieldError if the broker will not let us in."""
        self._admin().close()

    def _admin(self) -> KafkaAdminClient:
        self._settings()
        until = time.monotonic() + _WAIT_AT_START
        while time.monotonic() < until:
            with contextlib.suppress(Unavailable):
                self._knock()
                break
            time.sleep(0.5)
        self._knock()
        # The client tries until its time is up whatever the cause, which it only logs.
        with _overhearing() as heard:
            for bootstrap_ms in (3000, REQUEST_MS):
                with contextlib.suppress(Unavailable):
                    return self._client(KafkaAdminClient, bootstrap_ms)
                if cause := _cause(" ".join(heard)):
                    raise SunfieldError(f"Kafka at {self.servers}: {cause}")
        raise Unavailable(
            f"{self.servers} is open, but does not answer as Kafka. "
            "Check the port, and whether the broker wants another security.protocol."
        )


@dataclass(frozen=True)
class Topics:
    """A site's topics. `largest` is the size of the largest frame that can be sent."""

    largest: int
    warnings: list[str]


def _create(admin: KafkaAdminClient, topic: str, configs: dict[str, str]) -> None:
    """Create a topic with as many of these settings as the cluster allows."""
    limit = {key: str(_MANAGED_MESSAGE_BYTES) for key in configs.keys() & {"max.message.bytes"}}
    needed = {key: configs[key] for key in configs.keys() & {"cleanup.policy"}}
    timed = {key: configs[key] for key in configs.keys() & _APPEND_TIME.keys()}
    for tried in (configs, configs | limit, needed | timed, needed | limit, needed):
        try:
            admin.create_topics({topic: {"num_partitions": 1, "configs": tried}})
            return
        except errors.TopicAlreadyExistsError:
            return
        except errors.BrokerResponseError as error:
            refusal = error
            if isinstance(error, errors.AuthorizationError):
                break
    raise SunfieldError(f"cannot create the topic {topic}: {refusal}")


def _cause(log: str) -> str | None:
    if "UnsupportedSaslMechanism" in log:
        return "authentication failed: the broker does not offer this sasl.mechanism"
    # The client loses the broker's refusal if it reads the hang-up along with it.
    hung_up = re.search(r"version identified.*disconnected", log) and ": Connected" not in log
    if re.search(r"CERTIFICATE_REQUIRED|BAD_CERTIFICATE|CERTIFICATE_UNKNOWN|UNKNOWN_CA", log):
        return "authentication failed: it wants a client certificate that it trusts"
    if "SaslAuthenticationFailed" in log or hung_up:
        return "authentication failed: the broker refused the user name or the password"
    if found := re.search(r"certificate verify failed: ([^(]*)", log):
        return f"its TLS certificate is not trusted ({found[1].strip()}). See ssl.ca.location."
    return None


@contextlib.contextmanager
def _overhearing() -> Iterator[list[str]]:
    heard: list[str] = []

    class Ear(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            heard.append(record.getMessage())

    logging.getLogger("kafka").addHandler(ear := Ear())
    (steps := logging.getLogger("kafka.net.connection")).setLevel(logging.INFO)
    try:
        yield heard
    finally:
        steps.setLevel(logging.NOTSET)
        logging.getLogger("kafka").removeHandler(ear)
