"""The page of `sunfield serve`, in a real browser."""

import pytest
from playwright.sync_api import expect

from sunfield.products.serving.server import serving
from sunfield.simulation.site import START

from test_report import page as page
from test_serving import TOKEN, publish, result

pytestmark = pytest.mark.services
LISTEN = """() => new Promise((done) => {
  const events = new EventSource("v1/sites/demo/events?point=field");
  events.addEventListener("nowcast", ({ data }) => (events.close(), done(JSON.parse(data).time)));
})"""


def test_the_report_is_live_and_tells_its_age(page, own_out):
    with serving(own_out, 0, token=TOKEN) as url:
        page.set_extra_http_headers({"Authorization": f"Bearer {TOKEN}"})
        page.goto(url)
        page.wait_for_selector(f'body[data-time="{START + 480}"]')
        expect(page.locator("#ages")).to_contain_text("days old: stale")
        assert page.evaluate(LISTEN) == "2024-04-18T10:08:00Z"
        publish(own_out, result(page.evaluate("Date.now() / 1000")))
        expect(page.locator("#ages")).to_contain_text(" s old.")
        page.goto("about:blank")
