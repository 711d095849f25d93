"""Several sites in one job, and what an operator sees of them."""

import re
import socket
import urllib.error
import urllib.request
from dataclasses import replace

import psutil
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from sunfield.connectors.storage.store import Store
from sunfield.pipelines.feed import feed
from sunfield.pipelines.monitor import check_health, serving
from sunfield.schemas.clock import Span
from sunfield.schemas.tables import TABLES
from sunfield.simulation.site import START

from rig import wait_until
from sites import ROOT, all_rows, sunfield


def add_sites(rig, *names):
    for name in names:
        rig.others.append(path := rig.site.with_name(f"{name}.toml"))
        path.write_text(rig.site.read_text().replace('id = "demo"', f'id = "{name}"'))


def rows_of(out, table, site):
    return [row[:-1] for row in all_rows(out, table) if row[-1] == repr(site)]


def get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_silent_a_garbled_and_a_broken_site_hold_up_no_other(on_each, out):
    rig = on_each
    add_sites(rig, "twin", "silent", "garbled", "broken")
    rig.beam = rig.beam and [*rig.beam, "--parallelism=2"]
    Store(rig.out).write(checkpoint := "_stream/site=broken/checkpoint.npz", b"damaged")
    garbled = replace(rig.broker, site="garbled")
    garbled.prepare()
    with garbled.producer() as producer:
        for k in range(50):
            producer.send(garbled.topic("frames"), b"rubbish %d" % k).get(30)
    job = rig.start("stream")
    rig.feed()
    feed(rig.others[0], brokers=rig.brokers, topic_prefix=rig.prefix)

    def health():
        assert job.poll() is None, job.log.read_text()
        return {one.site: one for one in check_health(rig.out)}

    wait_until(lambda: [getattr(health().get(s), "ticks", 0) for s in ("demo", "twin")] == [99, 99])
    wait_until(lambda: [name for name, one in health().items() if one.problem] == ["broken"])
    with serving(rig.out, "0") as url:
        status, text = get(f"{url}/healthz")
        families = list(text_string_to_metric_families(get(f"{url}/metrics")[1]))
    assert (status, text[:8], "checkpoint.npz is damaged" in text) == (503, "broken: ", True)
    values = {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}
    assert [values["sunfield_up", site] for site in ("demo", "silent", "broken")] == [1, 1, 0]
    assert 0 < values["sunfield_result_age_seconds", "demo"] < 600
    assert ("sunfield_result_age_seconds", "silent") not in values
    assert 0 < values["sunfield_input_age_seconds", "cam1", "camera", "twin"] < 600
    rules = yaml.safe_load((ROOT / "deploy/alerts.yaml").read_text())["groups"][0]["rules"]
    used = {name for rule in rules for name in re.findall(r"sunfield_\w+", rule["expr"])}
    assert {key[0] for key in values} >= used != set()
    counters = {s.name for family in families if family.type == "counter" for s in family.samples}
    rates = {n for rule in rules for n in re.findall(r"(?:increase|rate)\((\w+)", rule["expr"])}
    assert counters >= rates != set()

    Store(rig.out).delete(checkpoint)  # Once it is mended, it needs no restart.
    wait_until(lambda: not health()["broken"].problem)
    job.terminate()
    said = rig.finish(job)
    assert ("broken: stalled: " in said, "50 unreadable" in said) == (True, True)
    for table in set(TABLES) - {"rejects"}:
        for site in ("demo", "twin"):
            same = rows_of(rig.out, table, site) == rows_of(out, table, "demo")
            assert same, (table, site)
    ended = sunfield("health", rig.out, "--site", "demo")
    assert (ended.returncode, ended.stdout[:23]) == (1, "demo: its job has ended")


def test_a_drain_does_the_sound_sites_and_names_the_broken_one(on_prism, out):
    rig = on_prism
    add_sites(rig, "broken")
    Store(rig.out).write("_stream/site=broken/checkpoint.npz", b"damaged")
    rig.feed(window=Span(end=START - 86400 * 2))
    said = rig.run("stream", "--drain", status=1)
    assert "1 day(s): 20 frames" in said
    assert re.search(r"^broken: .* is damaged", said, re.MULTILINE)


def test_a_job_that_cannot_start_leaves_the_running_one_alone_and_no_port_is_open(on_prism):
    rig = on_prism
    rig.feed(window=Span(end=START - 86400 * 2))
    job = rig.start("stream")
    rig.await_tick(job)
    with socket.create_server(("127.0.0.1", 0)) as reserved:
        nobody = f"127.0.0.1:{reserved.getsockname()[1]}"
    rig.beam = ["--runner=PortableRunner", f"--job_endpoint={nobody}", "--job_server_timeout=1"]
    assert "did not take the job" in rig.run("stream", status=1)
    rig.beam = []
    assert (job.poll(), check_health(rig.out)[0].problem) == (None, "")

    own = [psutil.Process(job.pid), *psutil.Process(job.pid).children()]
    ports = {c.laddr.port for p in own for c in p.net_connections() if c.status == "LISTEN"}
    assert len(ports) == 2
    addresses = [a for some in psutil.net_if_addrs().values() for a in some]
    outward = [
        a.address for a in addresses if a.family == socket.AF_INET and a.address[:4] != "127."
    ]
    for port in ports:
        socket.create_connection(("127.0.0.1", port), 5).close()
        for address in outward:  # This machine's own, as a neighbour would name it.
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection((address, port), 5)
    if not outward:
        pytest.skip("this machine has only the loopback, so nothing could be refused")
