"""The report, in a real Chromium."""

import base64
import http.client
import os
import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import cv2
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from playwright.sync_api import expect, sync_playwright

from sunfield.pipelines.replay import replay
from sunfield.products import open_maps, summarise
from sunfield.products.report.page import write_report
from sunfield.products.report.watch import watching
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import SunfieldError
from sunfield.simulation.site import START
from sunfield.simulation.sky import Traits

from sites import CLOUDY, SKY_ONLY, STATION, write_site

HTML = "<!--<script><img src=x onerror=alert(1)><b>$&%{x}"
expect.set_options(timeout=60_000)
pytestmark = pytest.mark.services


@pytest.fixture
def page():
    """Fails the test on any error in the console, any dialog, and any request that leaves it."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on the PATH")
    with sync_playwright() as playwright:
        browser, troubles = playwright.chromium.launch(executable_path=path), []
        tab = browser.new_page(viewport={"width": 1366, "height": 800}, has_touch=True)
        tab.set_default_timeout(60_000)
        own = "file:", "data:", "blob:", "http://127.0.0.1:"
        tab.on("console", lambda line: line.type == "error" and troubles.append(line.text))
        tab.on("request", lambda asked: asked.url.startswith(own) or troubles.append(asked.url))
        tab.on("pageerror", lambda error: troubles.append(error))
        tab.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
        yield tab
        browser.close()
    assert not troubles


def show(page, out, folder, **options):
    page.goto(Path(write_report(out, folder / "page.html", **options)).as_uri())
    page.wait_for_selector("body[data-day]")


def slide(page, frame, time):
    page.locator("#slider").fill(str(frame))
    page.wait_for_selector(f'body[data-time="{time}"]')


def pixels(page, label):
    canvas = page.locator(f'canvas[aria-label="{label}"]').first
    data = base64.b64decode(canvas.evaluate("c => c.toDataURL()").partition(",")[2])
    return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR_RGB).astype(int)


def headings(page):
    """The first word of each section's heading, but for the terms at the end."""
    return [text.split(" ")[0] for text in page.locator("h2:visible").all_inner_texts()][:-1]


def test_the_slider_shows_each_ticks_own_map_with_north_up(page, out, tmp_path):
    show(page, out, tmp_path)
    top = int(page.locator(".ends span").nth(2).inner_text().split()[0])
    colours = colormaps["cividis"](np.arange(256), bytes=True)[:, :3].astype(int)
    for source, frame in (("shadow", 8), ("network", 16), ("shadow", 24)):
        page.select_option("#sources", source)
        slide(page, frame, START + 15 * frame)
        dni = open_maps(out, source, start="2024-04-18").dni[frame].values
        shown = np.abs(pixels(page, "DNI")[:, :, None] - colours).sum(-1).argmin(-1) * top / 255
        assert dni.std() > 100
        assert np.abs(shown - dni).mean() < 20
    expect(page.locator("#clock")).to_have_text("10:06:00")
    sunny = pixels(page, "Shadows")[..., 0] > 150
    assert np.mean(sunny == (dni > 0.9 * np.quantile(dni, 0.9))) > 0.97
    assert (
        pixels(page, "Orthoimage")[sunny].mean() > 1.3 * pixels(page, "Orthoimage")[~sunny].mean()
    )
    assert pixels(page, "+5 min").std() > 10
    expect(page.locator("#motion")).to_contain_text("m/s towards 6")
    arrow = page.locator("#maps .arrow").first.evaluate(
        "a => [a.getPointAtLength(0).x, a.getPointAtLength(0).y]"
    )
    assert arrow == pytest.approx([-21, 9], abs=2)  # Its tail, half a minute upwind.

    rmse = summarise(out, start="2024-04-18").query("lead == 0").set_index(["source", "point"]).rmse
    expect(page.locator("#tables tr", has_text="p8").first).to_contain_text(
        f"{rmse['shadow', 'p8']:.1f}"
    )
    expect(page.locator("#series-key")).not_to_contain_text("68 % interval")  # Minute means.
    page.select_option("#ahead", "fused, +1 min")
    expect(page.locator("#series-key")).to_contain_text("68 % interval")
    page.click("#play")
    page.wait_for_function("() => document.getElementById('slider').value > 26")
    page.click("text=Pause")
    page.click('[data-date="2024-04-14"]')
    expect(page.locator("h1")).to_have_text("demo, 2024-04-14")


def test_every_part_fits_a_laptop_and_a_phone(page, sky_out, tmp_path):
    for width in (1366, 360):
        page.set_viewport_size({"width": width, "height": 800})
        show(page, sky_out, tmp_path, start="2024-04-18")
        assert headings(page) == [
            "Maps",
            "Nowcast",
            "Sky",
            "Against",
            "Accuracy",
            "Health",
            "Input",
        ]
        assert page.evaluate("document.documentElement.scrollWidth") == width
    photo, cloudy = pixels(page, "sky"), pixels(page, "Mask")[..., 0] > 150
    clear, blueness = pixels(page, "Mask")[..., 0] == 0, photo[..., 2] - photo[..., 0]
    assert min(cloudy.mean(), clear.mean()) > 0.1
    assert blueness[clear].mean() > blueness[cloudy].mean() + 15


def test_a_sky_camera_alone(page, own_sky, tmp_path):
    text = own_sky.read_text()
    own_sky.write_text(text[: text.index("[[logger]]")])
    replay(own_sky, tmp_path / "out", window=Span(START, START + 120), workers=1)
    show(page, tmp_path / "out", tmp_path)
    expect(page.locator("#motion")).to_contain_text("the assumed 2,000 m")
    expect(page.locator("#map-flags")).to_contain_text("height is assumed")
    assert headings(page) == ["Maps", "Sky", "Health", "Input"]


def test_what_is_not_working_comes_first(page, tmp_path):
    site = replace(SKY_ONLY, minutes=2, sky_traits=(Traits(grey=True),)).write(tmp_path)
    text = site.read_text().replace('id = "sky"', f'id = "sky{HTML}"')
    site.write_text(text.replace("roll = -25", "roll = -25  # CHECK"))
    replay(site, tmp_path / "out", workers=1)
    show(page, tmp_path / "out", tmp_path)
    assert headings(page)[0] == "Needs"
    grey, marks = page.locator("#findings li").all_inner_texts()
    assert grey.startswith(f'camera "sky{HTML}" has no colour')
    assert grey.endswith("10:00:00 to 10:02:00 UTC")
    assert "CHECK marks: roll" in marks


def test_names_that_hold_html_stay_text(page, own_site, tmp_path):
    text = own_site.read_text()
    for name in ("demo", "east-dni", "cam2", "panel"):
        text = text.replace(f'id = "{name}"', f'id = "{name}</script>{HTML}"')
    own_site.write_text(text.replace("cam1/%Y%m%d/%H%M%S", "cam1/%Y%m%d/%H%M%S*"))
    areas = own_site.parent / "areas.geojson"
    areas.write_text(areas.read_text().replace("field", f"field{HTML}"))
    (own_site.parent / "cam1" / CLOUDY / f"110101{HTML}.jpg").touch()
    replay(own_site, tmp_path / "out", window=Span(START, START + 200), workers=1)
    show(page, tmp_path / "out", tmp_path)
    assert page.title().startswith(f"demo</script>{HTML}")
    for part in ("h1", "#maps", "#point", "#against", "#tables", "#states", "#rejects"):
        expect(page.locator(part)).to_contain_text(HTML)
    expect(page.locator("#availability")).to_contain_text("cam2</script><!--<scrip")
    assert page.locator("img").count() == 0


def test_many_days_of_one_sensor_make_a_calendar(page, tmp_path):
    noons = pd.date_range("2021-01-01T19:00", "2021-12-31T19:00", freq="26D")
    times = [noon + pd.Timedelta(seconds=second) for noon in noons for second in range(130)]
    ghi = [(100 if time.month == 2 else 500) + time.second / 10 for time in times]
    pd.DataFrame({"time": times, "GHI": ghi}).to_csv(tmp_path / "log.csv", index=False)
    replay(write_site(tmp_path, STATION), tmp_path / "out", workers=1)
    show(page, tmp_path / "out", tmp_path)
    assert headings(page) == ["Against", "Accuracy", "Health", "Input"]
    assert (page.locator(".month").count(), page.locator(".month button").count()) == (12, 15)
    dark, bright = (page.locator(f'[data-date="2021-{day}"]') for day in ("02-22", "01-27"))
    shades = (
        cv2.imdecode(np.frombuffer(b.screenshot(), np.uint8), 0).mean() for b in (dark, bright)
    )
    assert next(shades) + 50 < next(shades)
    dark.click()
    page.wait_for_selector('body[data-day="2021-02-22"]')
    assert page.evaluate("document.getElementById('series').data.at(-1).y")[-1] < 110
    with pytest.raises(SunfieldError, match="no tables for this period"):
        write_report(tmp_path / "out", start="2022-02-02")
    with pytest.raises(SunfieldError, match="no tables for this period"):  # Within a day with rows.
        write_report(tmp_path / "out", start="2021-01-01T20:00", end="2021-01-01T21:00")


def test_watching_follows_the_files_as_they_come(page, loose_out, tmp_path):
    def arrive(*patterns):
        shutil.copytree(loose_out, tmp_path / "next", ignore=shutil.ignore_patterns(*patterns))
        for path in sorted((tmp_path / "next").rglob("*.*")):
            target = tmp_path / "out" / path.relative_to(tmp_path / "next")
            if path.is_file():
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)
        shutil.rmtree(tmp_path / "next")

    with watching(tmp_path / "out") as url:
        page.goto(url)
        expect(page.locator("#status")).to_contain_text("Waiting")
        arrive("20240418T100[5-9]*")
        page.wait_for_selector(f'body[data-time="{START + 285}"]')
        arrive()
        page.wait_for_selector(f'body[data-time="{START + 480}"]')
        page.goto("about:blank")

        for path, host, status in (
            ("/day?site=demo&date=2024-04-17", "localhost", 200),
            ("/day?site=..&date=2024-04-17", "localhost", 404),
            ("/index", "example.org", 403),
        ):
            client = http.client.HTTPConnection("127.0.0.1", urlsplit(url).port)
            client.request("GET", path, headers={"Host": host})
            assert client.getresponse().status == status
            client.close()


def test_it_shows_which_source_carries_each_lead(page, forecast_out, tmp_path):
    page.goto(Path(write_report(forecast_out, tmp_path / "report.html")).as_uri())
    expect(page.locator("#weights-key")).to_contain_text("climatology")
    traces = page.evaluate("document.getElementById('weights').data")
    last = {trace["name"]: (trace["x"][-1], trace["y"][-1]) for trace in traces}
    assert last["nwp"][0] == 180 and last["nwp"][1] > 30 and last["nowcast"][1] == 0
