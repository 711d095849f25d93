"""`sunfield serve`, through a real HTTP client."""

import io
import json
import shutil
import socket
import time
from dataclasses import replace
from urllib.parse import quote, urlsplit

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rasterio
import requests
from matplotlib import colormaps
from openapi_spec_validator import validate
from PIL import Image

from sunfield.connectors.live.newest import NewestWriter, newest_path
from sunfield.connectors.live.results import STALE_AFTER, Result, stale_after
from sunfield.connectors.output.ledger import Ledger
from sunfield.connectors.site.site_file import read_site
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.compact import compact
from sunfield.products.serving import routes, search
from sunfield.products.serving.maps import BRIGHTEST
from sunfield.products.serving.server import serving
from sunfield.products.tables import read_map, read_table
from sunfield.schemas.clock import MICRO, to_datetime
from sunfield.schemas.errors import UsageError
from sunfield.schemas.flags import CellFlag
from sunfield.schemas.tables import rows
from sunfield.simulation.site import START

from sites import stamps

TOKEN = "a-secret-of-the-test"
DEMO = "/v1/sites/demo"


@pytest.fixture(scope="module")
def url(out):
    before = sorted(out.rglob("*")), stamps(out)
    with serving(out, 0) as address:
        yield address
    assert (sorted(out.rglob("*")), stamps(out)) == before


def get(url, status=200, **query):
    answer = requests.get(url, query, timeout=120)
    assert answer.status_code == status, answer.text
    return answer


def eventually(ask, wanted):
    """The limit only ends a test that hangs."""
    until = time.monotonic() + 60
    while not wanted(found := ask()):
        assert time.monotonic() < until, found
        time.sleep(0.05)
    return found


def assert_rows(given, out, table="points", *, start, end=None, **filters):
    period = {"start": to_datetime(start), "end": to_datetime(end or start + 1)}
    stored = read_table(out, table, **period, filters=filters or None)
    stored, given = stored.drop(columns=["site", "latitude", "longitude"]), pd.DataFrame(given)
    assert len(stored)
    keys, given = list(stored.columns), given[stored.columns].astype(stored.dtypes)
    in_order = (part.sort_values(keys, ignore_index=True) for part in (given, stored))
    pd.testing.assert_frame_equal(*in_order, check_exact=True)


def result(tick, site="demo", leads=(0, 60), flags=0):
    times = np.full(len(leads), int(tick) * MICRO)
    values = {"source": "fused", "point": "mast", "quantity": "ghi", "value": 500.0}
    batch = rows("points", time=times, lead=np.array(leads), flags=flags, **values)
    return Result(site, int(tick), {"points": pa.Table.from_batches([batch])})


def publish(out, *results):
    writer = NewestWriter(str(out), results[0].site)
    for one in results:
        writer.put(one)
    writer.finish()
    writer.close()


def events_of(answer):
    for line in answer.iter_lines(chunk_size=None):
        if line.startswith(b"event: "):
            name = line[7:].decode()
        elif line:
            yield name, json.loads(line.removeprefix(b"data: "))


def test_the_newest_nowcast_has_the_tables_rows_and_its_age(url, out, site):
    assert [one["id"] for one in get(f"{url}/v1/sites").json()["sites"]] == ["demo"]
    began, found = time.time(), get(f"{url}{DEMO}/nowcast", point="field").json()
    assert found["time"] == "2024-04-18T10:08:00Z"
    assert began - 0.1 <= found["age"] + START + 480 <= time.time() + 0.1
    assert found["flags"][:2] == ["stale", "expired"]
    assert found["stale_after"] == STALE_AFTER == stale_after(read_site(site))
    assert_rows(found["rows"], out, start=START + 480, point="field")


@pytest.mark.parametrize("compacted", [False, True])
def test_past_rows_as_json_and_csv(own_out, compacted):
    if compacted:
        compact(own_out)
    with serving(own_out, 0) as url:
        moment = {"time": "2024-04-18T12:05:50+02:00", "point": "field"}
        found = get(f"{url}{DEMO}/nowcast", **moment).json()["rows"]
        assert_rows(found, own_out, start=START + 300, point="field")
        found = get(f"{url}{DEMO}/present", **moment).json()["rows"]
        assert_rows(found, own_out, start=START + 345, point="field")
        night = get(f"{url}{DEMO}/nowcast", time="2024-04-18T03:00").json()
        assert night["time"].startswith("2024-04-17")

        period = {"start": "2024-04-18T10:01", "end": "2024-04-18T10:06"}
        text = get(f"{url}{DEMO}/nowcasts", **period, lead=60, table="quantiles", format="csv").text
    found = pd.read_csv(io.StringIO(text))
    assert found.stale.all()
    assert_rows(found, own_out, "quantiles", start=START + 60, end=START + 360, lead=60)


def test_maps_as_png_and_geotiff(url, out):
    stored = read_map(out, to_datetime(START + 480)).bands["dni"]
    answer = get(f"{url}{DEMO}/map.png", band="dni")
    assert answer.headers["Sunfield-Time"] == "2024-04-18T10:08:00Z"
    assert "stale" in answer.headers["Sunfield-Flags"].split(",")
    colours = colormaps["cividis"](stored / BRIGHTEST, bytes=True)
    np.testing.assert_array_equal(Image.open(io.BytesIO(answer.content)), colours)

    stored = read_map(out, to_datetime(START + 300), "fused", lead=120)
    answer = get(f"{url}{DEMO}/map.tif", lead=120, time="2024-04-18T10:05:30")
    with rasterio.MemoryFile(answer.content) as memory, memory.open() as file:
        assert (file.bounds.left, file.bounds.top) == (stored.west, stored.north)
        ghi = file.read(file.descriptions.index("ghi") + 1)
    np.testing.assert_array_equal(ghi, stored.bands["ghi"])


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/v1/sites/..%2F..%2Fmaps/nowcast", 404, "There are: demo"),
        (f"{DEMO}/nowcast?point=feild", 404, "feild"),
        (f"{DEMO}/nowcast?time=0001-01-01T00:00%2B05:00", 404, "up to this time"),
        (f"{DEMO}/nowcast?time=noon", 422, "time"),
        (f"{DEMO}/nowcast?table=rejects", 422, "points"),
        (f"{DEMO}/nowcast?table=power", 404, "no rows of power"),
        (f"{DEMO}/nowcast?table=power&quantity=ghi", 400, "leave that out"),
        (f"{DEMO}/nowcast?point={'x' * 3000}", 414, "2048"),
        (f"{DEMO}/nowcasts?start=2024-04-16&end=2024-04-19", 400, "a day at most"),
        (f"{DEMO}/nowcasts?start=2024-04-18&end=2024-04-19&lead={2**40}", 422, "lead"),
        (f"{DEMO}/map.png?lead=21600", 404, "There are: 0, 60"),
        (f"{DEMO}/map.png?band=flags", 404, "There are: dni"),
        (f"{DEMO}/map.tif?source=moon", 404, "moon"),
        ("/v1/sites/none/events", 404, "There are: demo"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_a_bad_request_is_told_why(url, path, status, words):
    assert words in get(url + path, status).text


def test_it_only_reads_and_only_so_much(url, monkeypatch):
    assert requests.delete(f"{url}{DEMO}/nowcast", timeout=60).status_code == 405
    assert requests.get(url, headers={"Host": "example.org"}, timeout=60).status_code == 403
    monkeypatch.setattr(search, "MOST_ROWS", 100)
    day = {"start": "2024-04-18", "end": "2024-04-19"}
    assert "at most 100 rows" in get(f"{url}{DEMO}/nowcasts", 400, **day).text
    monkeypatch.setattr(routes, "MOST_LISTENERS", 1)
    with requests.get(f"{url}{DEMO}/events?point=field", stream=True, timeout=60) as first:
        next(events := events_of(first))
        get(f"{url}{DEMO}/events", 429)
        events.close()


def test_other_machines_need_a_token(out):
    for host, token in (("0.0.0.0", None), ("", None), ("127.0.0.1", "short")):
        with (
            pytest.raises(UsageError, match="SUNFIELD_TOKEN"),
            serving(out, 0, host=host, token=token),
        ):
            pass
    with serving(out, 0, token=TOKEN) as url:
        for path in ("/", "/index", "/openapi.json", "/v1/sites", f"{DEMO}/events"):
            get(url + path, 401)
        for given, status in ((f"Bearer {TOKEN}", 200), ("Bearer é", 401), ("Basic é", 401)):
            headers = {"Authorization": given}
            assert requests.get(f"{url}/v1/sites", headers=headers).status_code == status
        described = requests.get(f"{url}/openapi.json", auth=("", TOKEN), timeout=60).json()
        with pytest.raises(UsageError, match="See --port"), serving(out, urlsplit(url).port):
            pass
    validate(described)
    assert described["security"]
    assert "/v1/sites/{site}/nowcast" in described["paths"]
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(url).port))


def test_a_stream_is_served_without_any_table_and_its_flags_tell_its_worth(tmp_path):
    site, now = "a/b ☀", time.time()
    with serving(tmp_path / "out", 0) as url:
        assert get(f"{url}/v1/sites").json() == {"sites": []}
        route = f"{url}/v1/sites/{quote(site, safe='')}"

        def newest(tick):
            moment = f"{to_datetime(tick):%Y-%m-%dT%H:%M:%SZ}"
            return eventually(
                lambda: requests.get(f"{route}/nowcast?point=mast", timeout=60).json(),
                lambda found: found.get("time") == moment,
            )

        publish(tmp_path / "out", replace(result(now - 700, site, [0]), stale_after=3600))
        assert newest(now - 700)["flags"] == ["no_forecast"]
        publish(tmp_path / "out", result(now - 600, site, [0, 60, 21600]))
        assert newest(now - 600)["flags"] == ["stale"]
        publish(
            tmp_path / "out", result(now - 9, site, flags=CellFlag.LOW_SUN), result(now, site, [0])
        )
        found = newest(now - 9)
        assert (found["flags"], found["rows"][1]["low"]) == (["low_sun"], None)

        assert get(f"{url}/v1/health").json()["sites"][0]["stream"] is None
        Ledger(Store(tmp_path / "out"), site, "_stream").put("owner", run="dead")
        eventually(lambda: newest(now - 9), lambda found: "unwell" in found["flags"])
        assert get(f"{route}/health", 503).json()["problem"] == "its job has not begun"


def test_the_later_of_a_stream_and_the_tables_is_served(own_out):
    def newest():
        return get(f"{url}{DEMO}/nowcast").json()["time"]

    publish(own_out, result(START))
    with serving(own_out, 0) as url:
        assert newest() == "2024-04-18T10:08:00Z"
        publish(own_out, result(START + 600))
        eventually(newest, "2024-04-18T10:10:00Z".__eq__)
        assert get(f"{url}{DEMO}/nowcast", point="field").json()["time"] == "2024-04-18T10:08:00Z"
        for kind in ("nowcast", "present"):
            (own_out / newest_path("demo", kind)).write_bytes(b"PK cut off")
        eventually(newest, "2024-04-18T10:08:00Z".__eq__)
        shutil.rmtree(own_out / "points/site=demo/date=2024-04-18")
        eventually(newest, lambda moment: moment.startswith("2024-04-17"))


def test_events_bring_each_new_result(tmp_path):
    publish(tmp_path, result(START))
    with serving(tmp_path, 0) as url:
        events = events_of(requests.get(f"{url}{DEMO}/events", stream=True, timeout=60))
        assert [next(events)[0] for _ in range(3)] == ["nowcast", "present", "health"]
        results = (event for event in events if event[0] != "health")
        publish(tmp_path, result(START + 15, leads=[0]))
        name, found = next(results)
        assert (name, found["time"], found["flags"]) == (
            "present",
            "2024-04-18T10:00:15Z",
            ["stale"],
        )
        publish(tmp_path, result(START + 60))
        assert len(dict([next(results), next(results)])["nowcast"]["rows"]) == 2
    assert not list(results)  # The server has ended the stream.
