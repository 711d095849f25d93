"""Arguments and options that several commands share."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from ...schemas.errors import UsageError


class Time(click.ParamType):
    """ISO 8601, in UTC unless it says otherwise."""

    name = "time"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> datetime:
        try:
            moment = datetime.fromisoformat(value)
        except ValueError:
            self.fail(
                f"{value!r} is not a time such as 2015-09-19 or 2015-09-19T09:30Z", param, ctx
            )
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


class PassesOn(click.Command):
    """Keeps what follows `--` for Beam, so that a stray word before it is still an error."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        split = args.index("--") if "--" in args else len(args)
        ctx.meta["beam"] = args[split + 1 :]
        return super().parse_args(ctx, args[:split])


PATH = click.Path(path_type=Path)
site = click.argument("site", type=PATH)
sites = click.argument("sites", metavar="SITE...", type=PATH, nargs=-1, required=True)
site_id = click.option("--site", help="Only the site with this id.")
archive = click.option("--archive", help="Where the files are.  [default: the site file's folder]")
start = click.option(
    "--start", type=Time(), help="From this time on (UTC, unless it has an offset)."
)
end = click.option("--end", type=Time(), help="Up to this time.")
out = click.option("--out", required=True, help="Where the tables and the library go.")
method = click.option("--method", type=click.Choice(["default", "paper"]), default="default")
brokers = click.option("--brokers", required=True, metavar="HOST:PORT", help="Kafka, with commas.")
topic_prefix = click.option("--topic-prefix", default="sunfield", show_default=True)
kafka_config = click.option(
    "--kafka-config", metavar="FILE", help="A properties file for TLS and SASL, or its URL."
)
mqtt = click.option(
    "--mqtt", metavar="URL", help="Publish each result to mqtt://[USER@]HOST[:PORT][/PREFIX]."
)


def period(start: datetime | None, end: datetime | None) -> tuple[float, float]:
    if start and end and start >= end:
        raise UsageError("--start must be before --end")
    return start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf


def pictures_in(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the images in it."""
    found = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else None
        kinds = (".jpg", ".jpeg", ".png", ".tif", ".tiff")
        found += [path] if inside is None else [p for p in inside if p.suffix.lower() in kinds]
    if not found:
        raise UsageError(f"{paths[0]} holds no JPEG, PNG or TIFF image")
    return found
