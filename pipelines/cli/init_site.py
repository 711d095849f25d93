"""`sunfield init`: drafts a site file from an archive."""

from collections.abc import Mapping
from pathlib import Path

from ...connectors.drafting.draft import draft_site
from ...connectors.storage.store import Store
from ...schemas.clock import time_zone
from ...schemas.errors import SunfieldError, UsageError


def init(
    archive: str | Path, out: Path | None, place: Mapping[str, float], timezone: str | None
) -> tuple[Path, list[str]]:
    """Draft a new site file from an archive, and return its path and notes for the user.

    `place` holds any of latitude, longitude and altitude.
    """
    store = Store(archive)
    if not store.is_folder():
        raise UsageError(f"{store} is not a folder")
    try:
        time_zone(timezone or "UTC")
    except ValueError as error:
        raise UsageError(f"--timezone: {error}") from None
    out = out or Path("." if store.in_bucket else archive, "site.toml")
    if out.exists():
        raise UsageError(f"{out} exists. Name another file with --out.")
    draft = draft_site(store, place, timezone)
    if not draft.tables:
        raise SunfieldError(
            "\n".join([*draft.notes, f"found no frames or logger files in {store}"])
        )
    try:
        with out.open("x", encoding="utf-8", errors="replace") as file:
            file.write("\n".join(draft.tables))
    except OSError as error:
        raise UsageError(f"cannot write {out}: {error.strerror}") from None
    return out, draft.notes
