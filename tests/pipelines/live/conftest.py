"""Real services, from deploy/services.py. These tests run with `-m services`."""

import contextlib
import os
import shutil
import subprocess
import uuid
from pathlib import Path

import pytest

from sunfield.connectors.storage.store import Store

from mosquitto import Mosquitto
from rig import PASSWORD, Rig, needs, wait_until, write_certificate
from services import Services, free_port, listens


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker("services")
    # At the front, these long tests all go to one worker, and so only one cluster is started.
    items.sort(key=lambda item: "flink" not in item.name or not item.get_closest_marker("services"))


@pytest.fixture(scope="session")
def services(tmp_path_factory):
    """Nothing runs yet. The broker's port `secure` will have TLS and SASL.

    Its port `mutual` will ask for a client's certificate.
    """
    services = Services(tmp_path_factory.mktemp("services"), free_ports=True)
    write_certificate(services.folder)
    ports = services.ports
    ports["secure"], ports["mutual"] = free_port(), free_port()
    listeners = f"PLAINTEXT://{services.brokers},SASL_SSL://127.0.0.1:{ports['secure']}"
    listeners += f",SSL://127.0.0.1:{ports['mutual']}"
    module, sasl = "org.apache.kafka.common.security.{} required {};", "listener.name.sasl_ssl"
    protocols = "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL,CONTROLLER:PLAINTEXT"
    logins = {
        "plain": ("plain.PlainLoginModule", f'user_site="{PASSWORD}"'),
        "scram-sha-512": ("scram.ScramLoginModule", ""),
        "oauthbearer": ("oauthbearer.OAuthBearerLoginModule", 'unsecuredLoginStringClaim_sub="a"'),
    }
    services.kafka = {
        "listeners": f"{listeners},CONTROLLER://127.0.0.1:{ports['controller']}",
        "advertised.listeners": listeners,
        "listener.security.protocol.map": protocols,
        "sasl.enabled.mechanisms": ",".join(logins).upper(),
        **{f"{sasl}.{name}.sasl.jaas.config": module.format(*own) for name, own in logins.items()},
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": services.folder / "broker.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": services.folder / "ca.pem",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "SUNFIELD_KAFKA_"))]:
            patch.delenv(name)
        for name, value in services.environment.items():
            patch.setenv(name, value)
        try:
            yield services
        finally:
            services.down()


@pytest.fixture
def s3(services):
    """A place in the bucket."""
    services.up(["s3"])
    return f"s3://sunfield/{uuid.uuid4().hex}"


@contextlib.contextmanager
def listening(command, port, **options):
    """Runs a server, which has begun to listen when the block begins."""
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(command, **quiet, **options) as server:
        try:
            wait_until(lambda: listens(port))
            yield
        finally:
            server.kill()


@pytest.fixture(scope="session")
def minio_endpoint(tmp_path_factory):
    needs("minio")
    folder, port = tmp_path_factory.mktemp("minio"), free_port()
    (folder / "data/sunfield").mkdir(parents=True)
    command = ["minio", "server", "data", "--address", f"127.0.0.1:{port}", "--certs-dir", "certs"]
    settings = {"MINIO_ROOT_USER": "local", "MINIO_ROOT_PASSWORD": PASSWORD}
    settings |= {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off", "PATH": os.environ["PATH"]}
    with listening(command, port, cwd=folder, env=settings | {"HOME": str(folder)}):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def minio(services, minio_endpoint, monkeypatch):
    """A place in a bucket on a real S3 server, which has conditional writes."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", minio_endpoint)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", PASSWORD)
    Store("s3://sunfield", patience=30)  # It answers 503 while it starts.
    return f"s3://sunfield/{uuid.uuid4().hex}"


@pytest.fixture
def gcs(tmp_path, monkeypatch):
    needs("fake-gcs-server")
    port = free_port()
    (tmp_path / "buckets/sunfield").mkdir(parents=True)
    host = f"127.0.0.1:{port}"
    options = f"-scheme http -backend memory -host 127.0.0.1 -port {port} -public-host {host}"
    command = [shutil.which("fake-gcs-server"), *options.split(), "-external-url", f"http://{host}"]
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://{host}")
    with listening([*command, "-data", tmp_path / "buckets"], port):
        yield f"gs://sunfield/{uuid.uuid4().hex}"


@pytest.fixture
def mosquitto(tmp_path):
    needs("mosquitto", "mosquitto_passwd")
    (tmp_path / "mosquitto").mkdir()
    broker = Mosquitto(tmp_path / "mosquitto")
    yield broker
    broker.client.disconnect()
    broker.client.loop_stop()
    broker.stop()


@pytest.fixture
def rig(services, own_site, tmp_path):
    """Topics of its own on the broker, for a copy of the small site."""
    needs("java", "mvn")
    services.up(["kafka"])
    rig = Rig(services, own_site, tmp_path)
    yield rig
    rig.close()


@pytest.fixture
def on_prism(rig):
    needs("prism")
    return rig


@pytest.fixture
def on_flink(rig):
    rig.services.up(["flink"])
    rig.beam = rig.services.beam_options
    return rig


@pytest.fixture(params=["prism", "flink"])
def on_each(request):
    return request.getfixturevalue(f"on_{request.param}")
