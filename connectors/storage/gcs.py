"""A bucket on Google Cloud Storage."""

import contextlib
import os
from collections.abc import Iterator

import pyarrow as pa
from google.api_core import exceptions
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import GoogleAuthError
from google.cloud.storage import Client
from google.cloud.storage.exceptions import DataCorruption, InvalidResponse
from google.cloud.storage.retry import DEFAULT_RETRY
from urllib3.exceptions import HTTPError

from .objects import TIMEOUT, Listed, Part, Replaced, failed

_PATIENT = {"timeout": TIMEOUT, "retry": DEFAULT_RETRY.with_timeout(TIMEOUT)}
_FAILURES = exceptions.GoogleAPIError, GoogleAuthError, DataCorruption, InvalidResponse, HTTPError


class GcsBucket:
    """Implements Bucket. The usual environment variables apply. A tag is an object's generation."""

    def __init__(self, name: str) -> None:
        self._name = name
        # For its traces, the client would ask about the bucket itself after each missing object.
        os.environ.setdefault("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
        with self._requesting():
            if emulator := os.environ.get("STORAGE_EMULATOR_HOST"):
                endpoint = emulator.rstrip("/") if "://" in emulator else f"http://{emulator}"
                options = {"api_endpoint": endpoint}
                client = Client(None, AnonymousCredentials(), client_options=options)
            else:
                client = Client(project=None)
        self._bucket = client.bucket(name)

    @contextlib.contextmanager
    def _requesting(self, key: str = "") -> Iterator[None]:
        url = f"gs://{self._name}/{key}"
        try:
            yield
        except exceptions.NotFound:
            raise FileNotFoundError(url) from None
        except exceptions.PreconditionFailed:
            raise Replaced(url) from None
        except _FAILURES as error:
            raise failed(url, error) from None
        except OSError as error:  # Those of `requests` have no errno.
            raise failed(url, error) from None

    def list(self, prefix: str, most: int | None = None) -> Iterator[Listed]:
        with self._requesting(prefix):
            blobs = self._bucket.list_blobs(
                prefix=prefix, delimiter="/", page_size=most, **_PATIENT
            )
            for page in blobs.pages:
                yield from (Listed(blob.name, blob.size, blob.time_created) for blob in page)
                yield from map(Listed, page.prefixes)
                if most and (page.num_items or page.prefixes):
                    return

    def get(self, key: str, offset: int = 0, size: int | None = None, tag: str = "") -> bytes:
        blob = self._bucket.blob(key, generation=int(tag) if tag else None)
        end = offset + size - 1 if size else None
        with self._requesting(key), contextlib.suppress(exceptions.RequestRangeNotSatisfiable):
            start = offset if offset or size else None
            return blob.download_as_bytes(start=start, end=end, **_PATIENT)[:size]
        return b""

    def tail(self, key: str, size: int) -> Part:
        with self._requesting(key):
            (blob := self._bucket.blob(key)).reload(**_PATIENT)
        tag = str(blob.generation)
        return Part(self.get(key, max(blob.size - size, 0), None, tag), tag, blob.size)

    def put(self, key: str, data: bytes | memoryview, tag: str | None = None) -> str:
        blob, generation = self._bucket.blob(key), None if tag is None else int(tag or 0)
        with self._requesting(key):
            file = pa.BufferReader(data)
            blob.upload_from_file(file, size=len(data), if_generation_match=generation, **_PATIENT)
        return str(blob.generation)

    def delete(self, key: str) -> None:
        with self._requesting(key):
            self._bucket.delete_blob(key, **_PATIENT)
