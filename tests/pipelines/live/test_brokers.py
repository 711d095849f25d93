"""Brokers as they are really run: compressed batches, other logins, limits, and changes."""

import base64
import contextlib
import json
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import psutil
import pytest
from kafka import KafkaAdminClient, KafkaProducer
from kafka.admin import ScramMechanism, UserScramCredentialUpsertion

from sunfield.connectors.kafka import broker as brokers
from sunfield.connectors.storage.store import Store
from sunfield.schemas import messages
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import SunfieldError
from sunfield.schemas.inputs import Frame
from sunfield.simulation.site import START

from rig import PASSWORD, wait_until


@pytest.fixture
def admin(rig):
    with contextlib.closing(KafkaAdminClient(bootstrap_servers=rig.brokers)) as admin:
        yield admin


def login(rig, port, *lines):
    protocol = "SASL_SSL" if port == "secure" else "SSL"
    path = rig.folder / "client.properties"
    trusted = f"ssl.ca.location={rig.services.folder / 'ca.pem'}"
    path.write_text("\n".join([f"security.protocol={protocol}", trusted, *lines]))
    return replace(rig.broker, servers=f"127.0.0.1:{rig.services.ports[port]}", config=str(path))


def test_batches_in_every_codec(rig):
    rig.broker.prepare()
    for k, codec in enumerate(("lz4", "snappy", "zstd", "gzip")):
        data = (rig.site.parent / f"cam1/20240418/110{k}00.jpg").read_bytes() + bytes(9999)
        value = messages.encode("demo", Frame("cam1", (START + 60 * k) * 10**6, data, codec))
        with contextlib.closing(
            KafkaProducer(bootstrap_servers=rig.brokers, compression_type=codec)
        ) as own:
            own.send(rig.broker.topic("frames"), value).get(30)
    assert rig.drain_without_beam().counts["frames"] == 4


def test_scram_and_a_password_that_changes_under_a_job(rig, admin, monkeypatch):
    def set_password(password):
        change = UserScramCredentialUpsertion(rig.prefix, ScramMechanism.SCRAM_SHA_512, password)
        assert admin.alter_user_scram_credentials([change]) == {rig.prefix: None}

    monkeypatch.setattr(brokers, "REQUEST_MS", 1500)
    set_password(PASSWORD)
    lines = (
        "sasl.mechanism=SCRAM-SHA-512",
        f"sasl.username={rig.prefix}",
        f"sasl.password={PASSWORD}",
    )
    broker = login(rig, "secure", *lines)
    rig.feed(window=Span(START, START + 30))
    job = replace(rig.job(), broker=broker)
    reader = job.reader(job.checkpoint())
    assert wait_until(lambda: reader.next(1)).tick.time == START
    set_password("another")
    reader.close()  # As when the broker restarts, or a connection has been idle.
    process = psutil.Process()
    before = threading.active_count(), process.num_fds()
    with pytest.raises(SunfieldError, match="refused the user name or the password"):
        wait_until(lambda: reader.next(1) and False)
    assert reader.trouble
    wait_until(lambda: threading.active_count() <= before[0] and process.num_fds() <= before[1], 9)


@pytest.mark.parametrize(
    ("keys", "line_end"),
    [
        (("ssl.keystore.key", "ssl.keystore.certificate.chain"), " \\\n  "),
        (("ssl.keystore.key", "ssl.keystore.certificate.chain"), "\\\n"),
        (("ssl.key.pem", "ssl.certificate.pem"), "\\n"),
    ],
)
def test_a_client_certificate_within_the_file(rig, keys, line_end):
    key, _, rest = (rig.services.folder / "broker.pem").read_text().partition("-----\n-----")
    texts = (text.strip().replace("\n", line_end) for text in (f"{key}-----", f"-----{rest}"))
    lines = (f"{name}={text}" for name, text in zip(keys, texts, strict=True))
    assert login(rig, "mutual", *lines).prepare().largest


def test_a_client_certificate_from_a_bucket(rig, s3):
    broker = login(rig, "mutual")
    with pytest.raises(SunfieldError, match="client certificate"):
        broker.prepare()
    for name in ("ca.pem", "broker.pem"):
        Store(s3).write(name, (rig.services.folder / name).read_bytes())
    text = "security.protocol=SSL\nssl.ca.location=ca.pem\nssl.certificate.location=broker.pem"
    Store(s3).write("client.properties", text.encode())
    assert replace(broker, config=f"{s3}/client.properties").prepare().largest


def test_oauthbearer(rig):
    asked = []

    class Endpoint(BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.rfile.read(int(self.headers["Content-Length"])))
            right = base64.b64encode(f"site:{PASSWORD}".encode()).decode()
            parts = (
                {"alg": "none"},
                {"sub": "site", "iat": time.time() - 1, "exp": time.time() + 99},
            )
            coded = (base64.urlsafe_b64encode(json.dumps(p).encode()).decode() for p in parts)
            self.send_response(200 if self.headers["Authorization"] == f"Basic {right}" else 401)
            self.end_headers()
            token = ".".join(part.rstrip("=") for part in coded) + "."
            self.wfile.write(json.dumps({"access_token": token, "expires_in": 99}).encode())

    with HTTPServer(("127.0.0.1", 0), Endpoint) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"sasl.oauthbearer.token.endpoint.url=http://127.0.0.1:{server.server_port}/token"
        lines = "sasl.mechanism=OAUTHBEARER", url, "sasl.oauthbearer.client.id=site"
        broker = login(rig, "secure", *lines, f"sasl.oauthbearer.client.secret={PASSWORD}")
        assert broker.prepare().largest == broker.prepare().largest
        assert asked == [b"grant_type=client_credentials"]
        with pytest.raises(SunfieldError, match="token endpoint refused the client"):
            login(rig, "secure", *lines, "sasl.oauthbearer.client.secret=wrong").prepare()
        server.shutdown()


def test_a_worker_without_the_launchers_credentials_or_code_takes_nothing_over(rig):
    rig.broker.prepare()
    running, job = rig.job(), rig.job()
    running.take_over()
    job.announce()
    with pytest.raises(SunfieldError, match="SASL_SSL, but its worker has PLAINTEXT"):
        replace(job, broker=replace(job.broker, protocol="SASL_SSL")).begin()
    with pytest.raises(SunfieldError, match="started with Python 2, but its worker has Python 3"):
        replace(job, launcher="Python 2").begin()
    assert (running.is_owner(), job.is_owner(), job.is_replaced()) == (True, False, False)
    job.begin()
    assert (running.is_replaced(), job.is_owner()) == (True, True)


def test_topics_are_made_without_the_settings_that_a_cluster_refuses(rig, monkeypatch):
    monkeypatch.setitem(brokers._TOPICS["frames"], "max.message.bytes", "refused")
    monkeypatch.setitem(brokers._TOPICS["feed"], "segment.ms", "refused")
    topics = rig.broker.prepare()
    assert (topics.warnings, topics.largest >> 10) == ([], 8 * 1024 - 8)
    assert rig.feed(window=Span(START, START + 15)).counts["frames"] == 4


@pytest.mark.parametrize("ticks", [1, 9], ids=["shorter", "longer"])
def test_topics_that_were_made_anew_are_read_from_their_start(rig, admin, ticks):
    rig.feed(window=Span(START, START + 60))
    rig.drain_without_beam()
    admin.delete_topics(list(rig.broker.inputs))
    wait_until(lambda: not set(admin.list_topics()) & set(rig.broker.inputs))
    rig.feed(window=Span(START + 60, START + 60 + 15 * ticks))
    assert rig.drain_without_beam().rejects == {"gap": 2}
    assert list(rig.table("ticks").frames) == [4] * (4 + ticks)
