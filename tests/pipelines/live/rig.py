"""Runs the commands against the local services, and looks at what they leave there."""

import contextlib
import datetime
import ipaddress
import os
import shutil
import subprocess
import time
import uuid

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sunfield.connectors.kafka.broker import Broker
from sunfield.connectors.kafka.group import Group
from sunfield.connectors.kafka.log import Log
from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.feed import feed
from sunfield.products.tables import read_table
from sunfield.schemas import messages
from sunfield.schemas.errors import SunfieldError
from sunfield.schemas.tables import TABLES
from sunfield.transforms.live_job import LiveJob
from sunfield.transforms.session import Session
from sunfield.transforms.tick_writer import write_tick

from sites import COMMAND

PASSWORD = "s3cr3t-of-the-test"
PRODUCTS = [table for table in TABLES if table != "rejects"]


def needs(*tools):
    for tool in tools:
        if not shutil.which(tool):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"`{tool}` is not on the PATH")


def wait_until(condition, seconds=180):
    """The limit only ends a test that hangs."""
    until = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < until, "waited in vain"
        time.sleep(0.1)
    return found


def write_certificate(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test broker")])
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    public = builder.add_extension(address, False).sign(key, hashes.SHA256()).public_bytes(pem)
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / "ca.pem").write_bytes(public)
    (folder / "broker.pem").write_bytes(private + public)


def upload(folder, url):
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        Store(url).write(path.relative_to(folder).as_posix(), path.read_bytes())
    return url


class Rig:
    def __init__(self, services, site, folder):
        self.services, self.site, self.folder, self.out = services, site, folder, folder / "live"
        self.others = []
        self.prefix, self.brokers, self.beam, self._started = (
            uuid.uuid4().hex[:8],
            services.brokers,
            [],
            [],
        )

    @property
    def broker(self):
        return Broker(self.services.brokers, read_site(self.site).site.id, self.prefix)

    def configure(self, **stream):
        lines = "".join(f"{key} = {value}\n" for key, value in stream.items())
        self.site.write_text(f"{self.site.read_text()}\n[stream]\n{lines}")

    def start(self, command, *more):
        arguments = [
            command,
            *(self.others if command == "stream" else ()),
            self.site,
            "--brokers",
            self.brokers,
            "--topic-prefix",
            self.prefix,
            *more,
        ]
        if command == "stream":
            arguments += ["--out", self.out, "--", *self.beam]
        log = self.folder / f"{command}-{len(self._started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [*COMMAND, *map(str, arguments)], stdout=file, stderr=file, start_new_session=True
            )
        process.log = log
        self._started.append(process)
        return process

    def finish(self, process, status=0):
        """Gives what it printed."""
        assert process.wait(300) == status, process.log.read_text()
        return process.log.read_text()

    def run(self, command, *more, status=0):
        return self.finish(self.start(command, *more), status)

    def feed(self, **options):
        return feed(self.site, brokers=self.services.brokers, topic_prefix=self.prefix, **options)

    def send(self, *items, topic="frames", **options):
        """Inputs, or raw bytes."""
        broker = self.broker
        broker.prepare()
        with broker.producer() as producer:
            for item in items:
                raw = item is None or isinstance(item, bytes)
                value = item if raw else messages.encode(broker.site, item)
                producer.send(broker.topic(topic), value, b"key", **options).get(30)

    def messages(self, *kinds):
        broker = self.broker
        with contextlib.closing(Log(broker, [broker.topic(kind) for kind in kinds], {})) as log:
            return list(log.to_end())

    def job(self, drain=True):
        broker = self.broker
        with contextlib.closing(Group(broker, broker.name)) as group:
            until = group.ends() if drain else None
        return LiveJob(
            load_site(self.site), broker, broker.name, str(self.out), until, uuid.uuid4().hex
        )

    def drain_without_beam(self):
        """The reader and the session alone, which is quicker where the runner is not the point."""
        job = self.job()
        job.take_over()
        with contextlib.closing(Session(job)) as session:
            for element in session.steps_up_to(2**62):
                write_tick(element)
        return job.ended()

    def status(self):
        """The last job's progress and its lag, or None and None."""
        broker = self.broker
        with (
            contextlib.suppress(SunfieldError),
            contextlib.closing(Group(broker, broker.name)) as group,
        ):
            return group.progress(""), group.lag()
        return None, None

    def await_tick(self, job, tick=0):
        def there():
            assert job.poll() is None, job.log.read_text()
            progress = self.status()[0]
            return progress and progress.tick is not None and progress.tick >= tick

        wait_until(there)

    def table(self, name):
        return read_table(self.out, name)

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
        if self.beam:
            for job in self.services.ask_flink("jobs")["jobs"]:
                if job["status"] not in ("FINISHED", "CANCELED", "FAILED"):
                    self.services.ask_flink(f"jobs/{job['id']}", "PATCH")
