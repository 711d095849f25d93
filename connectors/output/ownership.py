"""Keeps two replays with different settings for one site from writing into one OUT at once.

The later one takes over, as a stream does. The days' leases alone would let each write some days.
"""

from pathlib import Path

from ...schemas.errors import SunfieldError
from ..storage.store import PATIENCE, Store
from .ledger import Ledger


class TakenOver(SunfieldError):
    """A replay with other settings has claimed the site."""


def claim(out: Store, site: str, fingerprint: str) -> None:
    """Make every running replay of this site stop, unless it has the same `fingerprint`."""
    Ledger(out, site).put("owner", fingerprint=fingerprint)


def check_claim(out: Store, site: str, fingerprint: str) -> None:
    """Raise TakenOver if the site has since been claimed with another fingerprint."""
    if Ledger(out, site).get("owner").get("fingerprint", fingerprint) != fingerprint:
        raise TakenOver(
            f'a replay with another site file, method or archive has taken over the site "{site}" '
            f"in {out}, so this one has stopped. Give each its own --out or id, "
            "or run them in turn."
        )


class ClaimedStore(Store):
    """OUT for a replay that has claimed a site. Each change first checks that the claim holds."""

    def __init__(self, location: str, site: str, fingerprint: str) -> None:
        super().__init__(location, PATIENCE)
        self._claim = site, fingerprint

    def write(self, path: str, data: bytes | memoryview) -> None:
        check_claim(self, *self._claim)
        super().write(path, data)

    def put_staged(self, path: str, staged: Path) -> None:
        check_claim(self, *self._claim)
        super().put_staged(path, staged)

    def delete(self, path: str) -> None:
        check_claim(self, *self._claim)
        super().delete(path)
