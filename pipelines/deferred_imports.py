"""Spares sunfield's own processes the parts of their libraries that they may never use.

Beam imports a client for each cloud and database, and pvlib imports all of itself and most of
SciPy. What is deferred here is imported at its first use. Whatever a library renames is imported
as usual, and only costs time again.
"""

import builtins
import functools
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from typing import Any

_DEFERRED: dict[str, list[str]] = {
    "apache_beam.internal.http_client": ["get_new_http"],
    "apache_beam.io.aws.s3filesystem": ["S3FileSystem"],
    "apache_beam.io.gcp.bigquery": ["*"],
    "apache_beam.io.gcp.gcsfilesystem": ["GCSFileSystem"],
    "apache_beam.io.gcp.gcsio": [],
    "apache_beam.io.gcp.pubsub": ["*"],
    "apache_beam.io.hadoopfilesystem": ["HadoopFileSystem"],
    "apache_beam.io.mongodbio": ["*"],
    "apache_beam.transforms.xlang.io": ["*"],
    "boto3": [],
    "h5py": [],
    "numpy.f2py": [],
    "numpy.testing": [],
    "pvlib.bifacial": [],
    "pvlib.iam": [],
    "pvlib.iotools": ["bsrn", "srml", "surfrad"],
    "pvlib.ivtools": [],
    "pvlib.location": [],
    "pvlib.modelchain": [],
    "pvlib.pvarray": [],
    "pvlib.pvsystem": [],
    "pvlib.scaling": [],
    "pvlib.shading": [],
    "pvlib.singlediode": [],
    "pvlib.spectrum": [],
    "pvlib.tracking": [],
    "scipy.fft": [],
    "scipy.interpolate": ["splev"],
    "scipy.linalg": ["hankel"],
    "scipy.optimize": ["bisect", "brentq", "least_squares", "leastsq", "newton", "nnls"],
    "scipy.spatial": ["KDTree"],
    "scipy.spatial.distance": ["cdist"],
    "scipy.spatial.transform": ["Rotation"],
    "yaml": [],
}
"""Modules, each with the names that may be imported from it without loading it."""
_IMPORTERS = {"apache_beam", "numpy", "pvlib", "rasterio", "sunfield"}
"""The packages whose imports are deferred. They only call those names, or read their attributes."""


class _Deferred:
    """Stands for the module, function or class with this `path`, and imports it when it is used."""

    __all__ = ()

    def __init__(self, path: str) -> None:
        self._find = functools.cache(lambda: pkgutil.resolve_name(path))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._find()(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__version__":
            raise AttributeError(name)
        return getattr(self._find(), name)


def _waits(module: str) -> bool:
    return module in _DEFERRED and module not in sys.modules


def _stand_in(module: str, members: Mapping[str, str]) -> _Deferred:
    """A deferred module, and deferred `members` of it, which are given as names and paths."""
    found = _Deferred(f"{module}:")
    vars(found).update({name: _Deferred(path) for name, path in members.items()})
    return found


@functools.cache
def defer_imports() -> None:
    """From now on, an import statement for a deferred module binds a stand-in."""
    plain = builtins.__import__

    def deferring(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        if level or str((globals or {}).get("__name__")).partition(".")[0] not in _IMPORTERS:
            return plain(name, globals, locals, fromlist, level)
        names: Sequence[str] = fromlist or ()
        if _waits(name) and names and set(names) <= set(_DEFERRED[name]):
            return _stand_in(name, {one: f"{name}:{one}" for one in names})
        if _waits(name) and not names and name.count(".") < 2:
            package, _, child = name.partition(".")
            return _stand_in(package, {child: f"{name}:"} if child else {})
        if later := {one: f"{name}.{one}:" for one in names if _waits(f"{name}.{one}")}:
            plain(name, globals, locals, [one for one in names if one not in later])
            return _stand_in(name, later)
        return plain(name, globals, locals, fromlist, level)

    builtins.__import__ = deferring
