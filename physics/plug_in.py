"""A source from outside sunfield, as a site's model carries it to the workers."""

from __future__ import annotations

import hashlib
import json
import uuid
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cloudpickle

from ..schemas.errors import UsageError

if TYPE_CHECKING:
    from .sources.interface import Source


@dataclass(frozen=True)
class PlugIn:
    """A `source` with its `name`, its `version` and a digest of its attributes as `settings`.

    The `token` differs with each loading. So no cache takes a source for an earlier one of the same
    version, whose code has since been edited in a notebook.
    """

    source: Source[Any] = field(compare=False)
    name: str
    version: str
    settings: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, source: Source[Any], package: str = "") -> PlugIn:
        """`package` is the name and the version of the package that offers the source, if any."""
        about = package, type(source).__qualname__, source.needs, source.maps, source.period
        text = json.dumps(_comparable((about, source.__getstate__())))
        digest = hashlib.sha256(text.encode()).hexdigest()[:32]
        return cls(source, source.name, str(source.version), digest)

    def __reduce__(self) -> tuple[Any, ...]:
        try:  # Unlike pickle, it sends the code of a class that a script defines.
            packed = cloudpickle.dumps(self.source)
        except Exception as error:
            raise UsageError(
                f'source "{self.name}" cannot be sent to the workers: {error}. '
                "Keep open files, locks and connections out of its attributes."
            ) from None
        return _unpickle, (packed, self.name, self.version, self.settings, self.token)


def _unpickle(packed: bytes, *fields: str) -> PlugIn:
    return PlugIn(cloudpickle.loads(packed), *fields)


def _comparable(value: Any) -> Any:
    """Settings as JSON that is the same in every process, as far as they are plain values."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list | tuple):
        return [*map(_comparable, value)]
    if isinstance(value, dict | set | frozenset):
        items = value.items() if isinstance(value, dict) else value
        return sorted(map(_comparable, items), key=json.dumps)
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
    except Exception:  # Such as a lock. A source that holds one can only be used in this process.
        return type(value).__qualname__
