"""A bucket or a broker that goes away. `--outage 120` makes them those of docs/streaming.md."""

import re
import subprocess
import time

import numpy as np
import pytest

from sunfield.connectors.storage.store import Store
from sunfield.pipelines.monitor import check_health
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import Unavailable
from sunfield.simulation.site import START

from proxy import Proxy
from rig import upload, wait_until
from sites import COMMAND, assert_same_rows


@pytest.fixture
def proxy(services, s3, monkeypatch):
    """What is started from now on reaches the bucket through it. This process does not."""
    with Proxy(services.ports["s3"]) as proxy:
        popen = subprocess.Popen.__init__

        def started(self, *arguments, **options):
            with monkeypatch.context() as patch:
                patch.setenv("AWS_ENDPOINT_URL", proxy.url)
                popen(self, *arguments, **options)

        monkeypatch.setattr(subprocess.Popen, "__init__", started)
        yield proxy


def go_away(proxy, request):
    proxy.away = True
    time.sleep(request.config.getoption("outage"))
    proxy.away = False


def test_a_replay_rides_out_a_flaky_bucket_and_its_outage(site, out, s3, proxy, request):
    where = "--archive", upload(site.parent, f"{s3}/archive"), "--out", f"{s3}/out"
    proxy.flaky, command = 0.01, [*COMMAND, "replay", site, *where, "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        wait_until(lambda: replay.poll() is not None or Store(s3).list("out/maps"))
        go_away(proxy, request)
        said = replay.communicate(timeout=600)[1]
    assert (replay.returncode, "Waiting for it" in said, "answers again" in said) == (0, True, True)
    assert proxy.dropped > 20
    assert_same_rows(out, f"{s3}/out")


def test_a_stream_rides_out_the_buckets_outage_and_the_brokers(on_prism, out, s3, proxy, request):
    rig = on_prism
    rig.out, proxy.flaky = s3, 0.01
    rig.feed(window=Span(end=START + 60))
    job = rig.start("stream")
    rig.await_tick(job)
    go_away(proxy, request)
    rig.await_tick(job, START + 45)
    rig.services.kill("kafka")
    killed = time.monotonic()
    wait_until(lambda: "Kafka" in check_health(s3)[0].problem)
    assert check_health(s3)[0].lag is None
    wait_until(lambda: re.search("demo: stalled: .*Kafka", job.log.read_text()))
    time.sleep(max(killed + request.config.getoption("outage") - time.monotonic(), 0))
    rig.services.up(["kafka"])
    rig.feed()
    rig.await_tick(job, START + 480)
    wait_until(lambda: not check_health(s3)[0].problem)
    job.terminate()
    assert "demo: stalled: s3://sunfield" in rig.finish(job)
    assert_same_rows(out, s3)


def test_a_large_upload_that_fails_leaves_the_old_object(services, s3, monkeypatch):
    data = np.random.default_rng(0).bytes(25 << 20)
    Store(s3).write("file", b"old")
    with Proxy(services.ports["s3"]) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        proxy.barred = b"partNumber=2"
        with pytest.raises(Unavailable):
            Store(s3).write("file", data)
        assert Store(s3).read("file") == b"old"
        proxy.barred = None
        Store(s3).write("file", data)
        assert Store(s3).read("file") == data


def test_a_large_upload_to_gcs(gcs):
    data = np.random.default_rng(0).bytes(9 << 20)
    with Store(gcs).staging() as staged:
        staged.write_bytes(data)
        Store(gcs).publish("file", staged)
    assert Store(gcs).read("file") == data
