"""Leases, replaced files, failed requests and narrow rights, on MinIO and on a GCS server."""

import contextlib
import http.client
import os
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np
import pytest

from sunfield.connectors.output.ledger import Ledger
from sunfield.connectors.output.parquet_files import FileGone, opened
from sunfield.connectors.storage import leases
from sunfield.connectors.storage.leases import Busy, Lease, LeaseLost
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.compact import compact
from sunfield.pipelines.prune import prune
from sunfield.pipelines.replay import replay
from sunfield.products.tables import to_span

from interleaving import PRUNED, check_interleaving, write_sites
from rig import upload
from sites import assert_same_rows

ENDPOINTS = {"minio": "AWS_ENDPOINT_URL", "gcs": "STORAGE_EMULATOR_HOST"}


@pytest.fixture(params=ENDPOINTS)
def bucket(request):
    return request.getfixturevalue(request.param)


@contextlib.contextmanager
def in_front(url, monkeypatch, refuse=lambda request: None):
    """A server before the store's own. `refuse` may give a status, or change the headers."""
    name = ENDPOINTS["gcs" if url.startswith("gs") else "minio"]
    target = urlsplit(os.environ[name]).netloc

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True  # Or else each body waits 40 ms behind its headers.

        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, data = refuse(self), {}, b""
            if not status:
                with contextlib.closing(http.client.HTTPConnection(target)) as server:
                    server.request(self.command, self.path, body, dict(self.headers))
                    reply = server.getresponse()
                    status, headers, data = reply.status, dict(reply.getheaders()), reply.read()
            self.send_response(status)
            headers.pop("Transfer-Encoding", None)
            for header in (headers | {"Content-Length": len(data)}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(data)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as front, monkeypatch.context() as patch:
        threading.Thread(target=front.serve_forever, daemon=True).start()
        patch.setenv(name, f"http://127.0.0.1:{front.server_port}")
        yield
        front.shutdown()


@pytest.mark.parametrize("number", range(3))
def test_writers_in_any_order_and_with_kills_on_s3(minio, number, request, once, monkeypatch):
    folder, seed = once("writers", write_sites), 100 * request.config.getoption("seed") + number
    check_interleaving(seed, folder, upload(folder / "old", minio), monkeypatch)


def test_of_many_takers_one_gets_a_lease(bucket, caplog):
    def take(_):
        with contextlib.suppress(Busy):
            (lease := Lease(Store(bucket), "lease", "it")).acquire(wait=False)
            return lease

    with ThreadPoolExecutor(8) as pool:
        for _ in range(5):
            (winner,) = filter(None, [*pool.map(take, range(8))])
            winner.release()
    assert "no conditional writes" not in caplog.text


def test_a_lease_outlives_its_lifetime_only_while_it_is_renewed(bucket, monkeypatch):
    monkeypatch.setattr(leases, "LIFETIME", 2.0)
    first, second = (Lease(Store(bucket), "lease", "it") for _ in range(2))
    out = first.acquire()
    time.sleep(2.5)
    with pytest.raises(Busy):
        second.acquire(wait=False)
    with first._lock._mutex:  # As if its process were paused.
        second.acquire().write("file", b"second")
    for change in (lambda: out.write("file", b"first"), lambda: out.delete("file")):
        with pytest.raises(LeaseLost):
            change()
    first.release()
    second.check()
    second.release()
    assert out.read("file") == b"second"


@pytest.mark.parametrize("where", ["disk", "minio"])
def test_a_killed_holder_on_this_machine_is_not_waited_for(request, where, tmp_path):
    url = tmp_path if where == "disk" else request.getfixturevalue(where)
    script = f"""from sunfield.connectors.storage.leases import Lease, Store
(lease := Lease(Store({str(url)!r}), "lease", "it")).acquire()
input("held\\n")"""
    lease, pipes = (
        Lease(Store(url), "lease", "it"),
        dict.fromkeys(("stdin", "stdout"), subprocess.PIPE),
    )
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(Busy):
            lease.acquire(wait=False)
        holder.kill()
        holder.wait()
    with lease.held(wait=False):
        lease.check()


@pytest.mark.parametrize("status", [None, 501])
def test_a_server_that_ignores_or_refuses_conditions(s3, monkeypatch, caplog, status):
    def refuse(request):
        given = {"If-Match", "If-None-Match"} & set(request.headers)
        for name in given:
            del request.headers[name]
        return status if given else None

    with in_front(s3, monkeypatch, refuse), Lease(Store(s3), "lease", "it").held():
        with pytest.raises(Busy):
            Lease(Store(s3), "lease", "it").acquire(wait=False)
        assert caplog.text.count("has no conditional writes") == 1


def test_a_file_that_is_replaced_never_comes_cut_off_or_mixed(bucket, out):
    store, versions = Store(bucket), [bytes([k]) * 400_000 * k for k in (1, 2)]
    store.write("file", versions[0])
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [store.write("file", versions[k % 2]) for k in range(30)])
        while not writing.done():
            assert store.read("file") in versions
    large = max(out.glob("maps/*/*/*"), key=lambda path: path.stat().st_size).read_bytes()
    store.write("file", large)
    with pytest.raises(FileGone), opened(store, "file") as file:
        store.write("file", np.random.default_rng(0).bytes(len(large)))
        file.read()


def test_a_request_that_fails_is_tried_again_and_is_no_empty_note(bucket, monkeypatch):
    Ledger(Store(bucket), "a").put("note", kept=True)
    statuses = [503, 503]

    def refuse(request):
        return statuses.pop() if statuses and "note.json" in request.path else None

    with in_front(bucket, monkeypatch, refuse):
        ledger = Ledger(Store(bucket), "a")
        assert (ledger.get("note"), statuses, ledger.get("missing")) == ({"kept": True}, [], {})
        with pytest.raises(FileGone), opened(Store(bucket), "missing.parquet"):
            pass


def test_rights_to_the_objects_under_out_are_enough(bucket, once, monkeypatch):
    folder, prefix, refused = once("writers", write_sites), bucket.split("/", 3)[3] + "/", []
    known, first_day = Store(bucket), to_span(None, "2024-06-15")

    def refuse(request):
        """As a policy does that allows objects under the prefix, and listings of that."""
        asked = urlsplit(request.path)
        key = re.sub(r"^.*/b/sunfield(/o)?/?|^/sunfield/?", "", unquote(asked.path))
        name = key or parse_qs(asked.query).get("prefix", [""])[0]
        if not (name.startswith(prefix) or "uploadType" in asked.query):
            refused.append(request.path)
            return 403
        reading = bucket.startswith("s3") and key and request.command == "GET"
        return 403 if reading and not known.exists(key.removeprefix(prefix)) else None

    with in_front(bucket, monkeypatch, refuse):
        replay(folder / "new.toml", bucket, window=first_day, workers=1)
        assert compact(bucket).days == 1
        assert prune(bucket, *PRUNED)[0].dates == 1
        assert_same_rows(folder / "clean", bucket, ["samples", "points"], first_day)
    assert refused == []
