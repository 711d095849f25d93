"""The report as a reader uses it, on a phone and on a laptop."""

import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect

from sunfield.pipelines.replay import replay
from sunfield.products import open_maps, read_table, summarise
from sunfield.products.report.accuracy import scores_of
from sunfield.products.report.page import write_report
from sunfield.simulation.site import START

import camera_faults as faults
from sites import CLEAR
from test_report import page as page
from test_report import show, slide

pytestmark = pytest.mark.services


@pytest.fixture(scope="session")
def troubled(site, once):
    """A replay and its page. cam3 was dead on the clear day, and cam2 freezes on the cloudy one."""

    def fill(folder):
        own = shutil.copytree(site.parent, folder, dirs_exist_ok=True) / "site.toml"
        faults.kill(*faults.frames(own, "cam3", day=CLEAR))
        faults.freeze(*faults.frames(own, "cam2", 120))
        replay(own, folder / "out", workers=1)
        write_report(folder / "out")

    return once("troubled", fill) / "out"


def opened(page, out, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto((out / "report.html").as_uri())
    page.wait_for_selector("body[data-day]")


def pinned_dni(page):
    return int(re.search(r"DNI ≈ ([\d,]+)", page.inner_text("#pinned"))[1].replace(",", ""))


@pytest.mark.parametrize("width", [390, 1280])
def test_the_first_screen_sums_up_and_its_links_lead_on_and_back(page, troubled, width):
    opened(page, troubled, width)
    for part in ("#subtitle", "#sections", "#verdict", "#figures"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == width
    about = r"Simulated 4 shadow cameras and 18 sensors .* 3 days from 2024-04-14 to 2024-04-18"
    expect(page.locator("#subtitle")).to_contain_text(re.compile(about))
    expect(page.locator("#verdict")).to_contain_text("2 findings on 2 of 3 days")
    expect(page.locator("#verdict")).to_contain_text("wrong: cam2")
    held = summarise(troubled).query("source == 'shadow' and lead == 0 and quantity == 'ghi'")
    held = held.query("role == 'validation' and point != 'spatial-average'")
    rmse = ((held.n * held.rmse_minutes**2).sum() / held.n.sum()) ** 0.5
    assert float(page.inner_text("#figures strong").split()[0]) == pytest.approx(rmse, abs=0.6)
    expect(page.locator("#states tbody tr").first).to_have_text("camera cam2wrong")
    expect(page.locator("#map-flags")).to_contain_text('camera "cam2"')
    assert page.locator("#maps figure.flagged").count() == 4
    scale, middle = (
        page.locator(one).first.bounding_box() for one in (".ramp", ".ends :nth-child(2)")
    )
    assert (middle["x"] + middle["width"] / 2 - scale["x"]) / scale["width"] == pytest.approx(
        0.5, abs=0.01
    )

    page.click("#sections >> text=Accuracy")
    expect(page.locator("#scores-section h2")).to_be_in_viewport()
    page.click('#findings li:has-text("cam3") a')
    expect(page.locator("h1")).to_have_text("demo, 2024-04-17")
    expect(page.locator("#flaws tr", has_text="cam3")).to_contain_text("silent")
    page.go_back()
    expect(page.locator("h1")).to_have_text("demo, 2024-04-18")
    page.focus('[data-date="2024-04-14"]')
    page.keyboard.press("Enter")
    page.wait_for_selector('body[data-day="2024-04-14"]')
    expect(page.locator('[data-date="2024-04-14"]')).to_be_focused()
    page.go_back()
    page.wait_for_selector('body[data-day="2024-04-18"]')


@pytest.mark.parametrize("width", [390, 1280])
def test_a_place_is_pinned_by_touch_and_keys_and_kept_in_a_link(page, troubled, width):
    opened(page, troubled, width)
    slide(page, 4, START + 60)
    dni = open_maps(troubled, "shadow", start="2024-04-18").dni.values[:, 19:21, 59:61].mean((1, 2))
    picture = page.locator('.picture:has(canvas[aria-label="DNI"])')
    side = picture.bounding_box()["width"]
    picture.tap(position={"x": 0.75 * side, "y": 0.25 * side})
    expect(page.locator("#pinned")).to_contain_text(
        re.compile(r"2[45]\d m east and 2[45]\d m north")
    )
    series = page.evaluate("document.getElementById('pin-chart').data")
    assert dni.std() > 100
    assert np.median(abs(series[0]["y"] - dni)) < 15  # It differs only on a shadow's edge.
    assert len(series[2]["y"]) == 4  # The nowcast's leads.
    assert pinned_dni(page) == series[0]["y"][4]
    page.click("#play")
    page.wait_for_function("() => document.getElementById('slider').value > 6")
    expect(page.locator("#maps figcaption", has_text="DNI")).to_contain_text("≈")
    page.click("text=Pause")

    picture.focus()
    for key in ("Escape", "ArrowLeft", "ArrowLeft", "ArrowDown"):
        page.keyboard.press(key)
    slide(page, 8, START + 120)
    page.select_option("#sources", "network")
    page.select_option("#ahead", "fused, +3 min")
    link = page.url
    page.goto("about:blank")
    page.goto(link)
    page.wait_for_selector(f'body[data-time="{START + 120}"]')
    expect(page.locator("#pinned")).to_contain_text("50 m west and 25 m south")
    assert [page.input_value(k) for k in ("#sources", "#ahead")] == ["network", "fused, +3 min"]
    page.goto(link.partition("#")[0] + "#day=1999-01-01&pin=x,1&time=no&point=none")
    expect(page.locator("#status")).to_contain_text("no results for 1999-01-01")


def test_power_has_its_meter_its_error_every_lead_and_one_unit(page, plant_out, tmp_path):
    show(page, plant_out, tmp_path, start="2024-04-18")
    expect(page.locator("#verdict")).to_contain_text("No fault found")
    expect(page.locator("#power-lead option")).to_have_count(5)
    page.select_option("#power-lead", "+3 min")
    expect(page.locator("#power-error")).to_contain_text(re.compile(r"MW .* nowcast 3 min ahead"))
    lines = {one.get("name"): one for one in page.evaluate("document.getElementById('power').data")}
    metered = read_table(plant_out, "samples", start="2024-04-18").query("sensor == 'meter'").value
    assert lines["measured by meter"]["y"] == pytest.approx([*metered / 1e6], abs=1e-5)
    assert re.fullmatch(r"\(68 %: [\d.]+ to [\d.]+\)", lines["nowcast, +3 min"]["text"][0])
    page.select_option("#point", "meter, power")
    expect(page.locator("#series .ytitle")).to_have_text("power, MW")
    expect(page.locator("#tables tr", has_text="meter").first).to_contain_text("power, MW")


def test_no_skill_is_given_over_a_reference_without_error(out):
    clear = scores_of(str(out), start="2024-04-17", end="2024-04-18")["nowcasts"]
    cloudy = scores_of(str(out), start="2024-04-18")["nowcasts"].query("against == 'ghi sensors'")
    assert len(clear) > 20
    assert clear.skill.isna().all()
    assert cloudy.skill.notna().all()
