"""TLS, SASL and buckets, and the one message that each failure to get in gives."""

import json
import socket

import pytest

from sunfield.connectors.storage.store import Store
from sunfield.products import open_maps
from sunfield.products.report.page import write_report
from sunfield.products.tables import read_table
from sunfield.schemas.errors import Unavailable

from rig import PASSWORD, upload
from services import free_port
from sites import assert_same_rows, sunfield


def secure(rig, password=PASSWORD, trusted=True):
    rig.brokers = f"127.0.0.1:{rig.services.ports['secure']}"
    lines = [
        "security.protocol=SASL_SSL",
        "sasl.mechanism=PLAIN",
        "sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required \\",
        f'  username="site" password="{password}";',
        f"ssl.truststore.location={rig.services.folder / 'ca.pem'}" * trusted,
    ]
    (rig.folder / "client.properties").write_text("\n".join(lines))
    return "--kafka-config", rig.folder / "client.properties"


def test_tls_sasl_and_s3_on_flink_and_no_secret_anywhere(on_flink, out, s3):
    rig = on_flink
    rig.out, config = f"{s3}/out", secure(rig)
    rig.run("feed", *config, "--archive", upload(rig.site.parent, f"{s3}/archive"))
    rig.run("stream", *config, "--drain")
    assert_same_rows(out, rig.out)
    jobs = [job["id"] for job in rig.services.ask_flink("jobs")["jobs"]]
    texts = [json.dumps(rig.services.ask_flink(f"jobs/{job}/config")) for job in jobs]
    assert any("maxBundleTimeMills" in text for text in texts)
    texts += [
        log.read_text() for at in (rig.folder, rig.services.folder) for log in at.glob("*.log")
    ]
    assert not any(PASSWORD in text for text in texts)


def test_secrets_from_the_environment_and_gcs_on_prism(on_prism, out, gcs, monkeypatch):
    rig = on_prism
    rig.out, config = f"{gcs}/out", secure(rig, password="stale")
    monkeypatch.setenv("SUNFIELD_KAFKA_CONFIG", str(config[1]))
    monkeypatch.setenv("SUNFIELD_KAFKA_SASL_PASSWORD", PASSWORD)
    rig.run("feed", "--archive", upload(rig.site.parent, f"{gcs}/archive"))
    rig.run("stream", "--drain")
    assert_same_rows(out, rig.out)


@pytest.mark.parametrize("kind", ["s3", "gcs"])
def test_replay_check_and_metrics_in_a_bucket(request, kind, site, out, tmp_path):
    url = request.getfixturevalue(kind)
    archive = "--archive", upload(site.parent, f"{url}/an archive")
    for again in ("", "(3 already done)"):
        done = sunfield("replay", site, *archive, "--out", f"{url}/out/", "--workers", 1)
        assert (done.returncode, done.stderr, again in done.stdout) == (0, "", True)
    assert_same_rows(out, f"{url}/out")
    assert sunfield("metrics", f"{url}/out").stdout == sunfield("metrics", out).stdout != ""
    assert open_maps(f"{url}/out").identical(open_maps(out))
    assert read_table(f"{url}/out", "points").equals(read_table(out, "points"))
    assert write_report(f"{url}/out") == f"{url}/out/report.html"
    assert b'id="day-2"' in Store(url).read("out/report.html")
    assert sunfield("check", site, *archive, "--out", f"{url}/check", cwd=tmp_path).returncode == 0
    assert Store(url).read("check/orthoimage.png").startswith(b"\x89PNG")

    missing = sunfield("replay", site, "--out", url.replace("//sunfield", "//missing"))
    assert missing.returncode == 1
    assert missing.stderr.endswith("://missing does not exist. Create it first.\n")
    assert missing.stderr.count("\n") == 1


def test_a_bucket_that_goes_away_is_not_taken_for_an_empty_one(services, s3):
    store = Store(s3)
    store.write("ticks/file", b"text")
    services.kill("s3")
    for action in (lambda: store.read_if_there("ticks/file"), lambda: read_table(s3, "ticks")):
        with pytest.raises(Unavailable, match="s3://sunfield"):
            action()


@pytest.mark.parametrize(
    ("command", "trouble", "words"),
    [
        ("feed", "no broker", "cannot reach a Kafka broker at 127.0.0.1"),
        ("stream", "no broker", "cannot reach a Kafka broker at 127.0.0.1"),
        ("feed", "mute port", "does not answer as Kafka"),
        ("feed", "password", "refused the user name or the password"),
        ("stream", "password", "refused the user name or the password"),
        ("feed", "certificate", "certificate is not trusted"),
        ("stream", "bucket", "s3://missing does not exist"),
    ],
)
def test_one_clear_message(rig, s3, command, trouble, words):
    options = ()
    with socket.create_server(("127.0.0.1", 0)) as mute:
        if trouble == "bucket":
            rig.out = "s3://missing/out"
        elif trouble in ("password", "certificate"):
            options = secure(rig, "a-wrong-one", trusted=trouble == "password")
        else:
            port = mute.getsockname()[1] if trouble == "mute port" else free_port()
            rig.brokers = f"127.0.0.1:{port}"
        text = rig.run(command, *options, status=1)
    assert words in text
    assert text.count("\n") == 1
    assert "a-wrong-one" not in text
