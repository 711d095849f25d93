"""The report as a live page, with the age of each site's newest result at its top."""

from functools import cache
from importlib import resources

from fastapi import APIRouter, Response

from ...schemas.clock import Span
from ..report.page import render, to_json
from ..report.watch import Follower
from .access import Turns
from .answers import Answers, NotFound
from .memo import Memo


def page_routes(answers: Answers, turns: Turns) -> APIRouter:
    """The page, and the two routes by which it follows the tables."""
    routes, memo = APIRouter(include_in_schema=False), Memo(1)
    follower = Follower(answers.store, None, Span())

    @cache
    def whole() -> bytes:
        ages = (resources.files(__package__) / "ages.js").read_bytes()
        return render({"sites": [], "live": True}) + b'<script type="module">%s</script>' % ages

    def days() -> str:
        return memo.recent("index", 4 * answers.listed, lambda: to_json(follower.index()))

    @routes.get("/")
    async def page() -> Response:
        return Response(await turns.costly(whole), media_type="text/html")

    @routes.get("/index")
    async def index() -> Response:
        return Response(await turns.costly(days), media_type="application/json")

    @routes.get("/day")
    async def day(site: str, date: str) -> Response:
        if (packed := await turns.costly(lambda: follower.day(site, date))) is None:
            raise NotFound("the report has no such day")
        return Response(packed, media_type="application/octet-stream")

    return routes
