"""The server's routes. Their docstrings are the text of its OpenAPI description."""

import math
import threading
from datetime import datetime
from functools import partial
from http import HTTPStatus
from importlib.metadata import version
from typing import Any, Literal
from urllib.parse import quote

from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse, StreamingResponse

from ...connectors.live.newest import Kind
from ...connectors.live.results import to_json
from ...connectors.storage.store import Store
from ...schemas.clock import DAY, Span
from ...schemas.errors import SunfieldError, UsageError
from . import shapes
from .access import Door, Turns
from .answers import Answers, NotFound, Rows
from .events import MOST_LISTENERS, Events
from .maps import map_file
from .memo import Memo
from .page import page_routes
from .search import Series
from .shapes import Bound, Format, Lead, Point, Quantity, Source, Table, Until, seconds

LONGEST_PERIOD = DAY
_SITE = "/v1/sites/{site:path}"
"""A site's id may hold a slash."""
_KEPT_MAPS = 8
_ROWS: dict[str, Any] = {
    "response_model": shapes.RowsAnswer,
    "responses": {200: {"content": {"text/csv": {}}}},
}


def build_app(
    store: Store, token: str | None, busy: threading.Event, closing: threading.Event
) -> FastAPI:
    """The server for one OUT. It yields to a tick while `busy`, and ends events when `closing`."""
    app = FastAPI(
        title="sunfield",
        version=version("sunfield"),
        summary="Irradiance maps and nowcasts. Each answer has its age and its flags.",
        docs_url=None,  # Those pages load their scripts from another host.
        redoc_url=None,
        redirect_slashes=False,
    )
    answers, turns = Answers(store), Turns(busy)
    app.add_middleware(Door, token=token, turns=turns)
    for kind in (SunfieldError, OSError):
        app.add_exception_handler(kind, _explain)
    app.include_router(_row_routes(answers, turns, closing))
    app.include_router(_site_routes(answers, turns))
    app.include_router(page_routes(answers, turns))
    if token:
        scheme = {"token": {"type": "http", "scheme": "bearer"}}
        app.openapi()["components"]["securitySchemes"] = scheme
        app.openapi()["security"] = [{"token": []}]
    return app


def _explain(_: Request, error: Exception) -> Response:
    known: dict[type, int] = {NotFound: HTTPStatus.NOT_FOUND, UsageError: HTTPStatus.BAD_REQUEST}
    status = known.get(type(error), HTTPStatus.SERVICE_UNAVAILABLE)
    return JSONResponse({"detail": str(error)}, status)


def _headers(head: dict[str, Any]) -> dict[str, str]:
    flags = ",".join(head["flags"])
    return {
        "Sunfield-Time": head["time"],
        "Sunfield-Age": str(head["age"]),
        "Sunfield-Flags": flags,
    }


def _end(time: datetime | None) -> float:
    """The first second whose tick is not wanted."""
    return math.floor(seconds(time)) + 1 if time else math.inf


def _row_routes(answers: Answers, turns: Turns, closing: threading.Event) -> APIRouter:
    routes = APIRouter()

    def heading(rows: Rows) -> dict[str, Any]:
        head = answers.heading(rows.result.site, *rows.facts)
        return head | {"flags": [*head["flags"], *rows.flags]}

    def encode(rows: Rows, head: dict[str, Any] | None = None) -> bytes:
        return b'%s,"rows":%s}' % (to_json(head or heading(rows))[:-1], rows.json)

    def respond(rows: Rows, form: str) -> Response:
        head = heading(rows)
        if form == "csv":
            return Response(rows.csv(head), headers=_headers(head), media_type="text/csv")
        return Response(encode(rows, head), headers=_headers(head), media_type="application/json")

    async def latest(series: Series, kind: Kind, time: datetime | None, form: str) -> Response:
        def work() -> Response:
            return respond(answers.latest(series, kind, _end(time)), form)

        costly = time or (form == "csv" and not series.point)
        return await (turns.costly(work) if costly else run_in_threadpool(work))

    events = Events(answers, encode, turns, closing)

    @routes.get(f"{_SITE}/nowcast", **_ROWS)
    async def nowcast(
        site: str,
        point: Point = None,
        source: Source = None,
        quantity: Quantity = None,
        table: Table = "points",
        time: Until = None,
        form: Format = "json",
    ) -> Response:
        """The newest nowcast, with all its leads."""
        return await latest(Series(site, table, point, source, quantity), "nowcast", time, form)

    @routes.get(f"{_SITE}/present", **_ROWS)
    async def present(
        site: str,
        point: Point = None,
        source: Source = None,
        quantity: Quantity = None,
        table: Table = "points",
        time: Until = None,
        form: Format = "json",
    ) -> Response:
        """The newest tick's values at lead 0, which come more often than nowcasts."""
        return await latest(Series(site, table, point, source, quantity), "present", time, form)

    @routes.get(f"{_SITE}/nowcasts", **_ROWS)
    async def nowcasts(
        site: str,
        start: Bound,
        end: Bound,
        point: Point = None,
        source: Source = None,
        quantity: Quantity = None,
        lead: Lead = None,
        table: Table = "points",
        form: Format = "json",
    ) -> Response:
        """The rows of a period of up to a day, as far as the tables have them."""
        span = Span(seconds(start), seconds(end))
        if not 0 < span.end - span.start <= LONGEST_PERIOD:
            raise UsageError("end must be after start, by a day at most")
        series = Series(site, table, point, source, quantity, lead)
        return await turns.costly(lambda: respond(answers.between(series, span), form))

    @routes.get(f"{_SITE}/events", response_class=Response, responses=_giving("text/event-stream"))
    def listen(
        site: str,
        point: Point = None,
        source: Source = None,
        quantity: Quantity = None,
        table: Table = "points",
    ) -> Response:
        """Server-sent events `nowcast`, `present` and `health`, each as its route gives it."""
        answers.require(site)
        if events.listeners >= MOST_LISTENERS:
            text = f"the server has {MOST_LISTENERS} listeners already. Poll it instead."
            raise HTTPException(HTTPStatus.TOO_MANY_REQUESTS, text)
        series = Series(site, table, point, source, quantity)
        return StreamingResponse(events.of(series), media_type="text/event-stream")

    return routes


def _giving(kind: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {kind: {}}}}


def _site_routes(answers: Answers, turns: Turns) -> APIRouter:
    routes, kept = APIRouter(), Memo(_KEPT_MAPS)

    def draw(
        site: str,
        form: Literal["png", "tif"],
        band: str,
        source: str | None,
        lead: int | None,
        time: datetime | None,
    ) -> Response:
        answers.require(site)
        asked = site, form, band, source, lead, _end(time)
        found = kept.recent(asked, answers.listed, partial(map_file, answers.store, *asked))
        headers = _headers(answers.heading(site, *found.facts))
        headers["Sunfield-Source"] = quote(found.source)
        kind = "image/png" if form == "png" else "image/tiff"
        return Response(found.data, headers=headers, media_type=kind)

    def judged(body: object, healths: list[dict[str, Any]]) -> Response:
        unwell = any(one["problem"] for one in healths)
        status = HTTPStatus.SERVICE_UNAVAILABLE if unwell else HTTPStatus.OK
        return Response(to_json(body), status, media_type="application/json")

    @routes.get("/v1/sites", response_model=shapes.Sites)
    def sites() -> dict[str, Any]:
        """The sites, each with the age of its newest tick."""
        return {"sites": [answers.health(site) | {"id": site} for site in answers.sites()]}

    @routes.get("/v1/health", response_model=shapes.Healths)
    def health() -> Response:
        """Each site's health. The status is 503 if a stream is unwell."""
        healths = [answers.health(site) for site in answers.sites()]
        return judged({"sites": healths}, healths)

    @routes.get(f"{_SITE}/health", response_model=shapes.Health)
    def site_health(site: str) -> Response:
        """One site's health. The status is 503 if its stream is unwell."""
        return judged(own := answers.health(site), [own])

    @routes.get(f"{_SITE}/map.png", response_class=Response, responses=_giving("image/png"))
    async def png(
        site: str, band: str = "ghi", source: Source = None, lead: Lead = None, time: Until = None
    ) -> Response:
        """One band of the newest map, or with a `lead` of the newest nowcast."""
        return await turns.costly(partial(draw, site, "png", band, source, lead, time))

    @routes.get(f"{_SITE}/map.tif", response_class=Response, responses=_giving("image/tiff"))
    async def geotiff(
        site: str, source: Source = None, lead: Lead = None, time: Until = None
    ) -> Response:
        """All bands of the newest map as a GeoTIFF, or with a `lead` of the newest nowcast."""
        return await turns.costly(partial(draw, site, "tif", "", source, lead, time))

    return routes
