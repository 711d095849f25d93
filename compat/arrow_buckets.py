"""S3 and Google Cloud Storage as Arrow file systems, which need rights to the bucket itself."""

import os
import threading
from concurrent.futures import Future
from contextlib import closing
from datetime import timedelta
from functools import lru_cache
from typing import Any

import pyarrow as pa
from pyarrow import fs

from ..schemas.errors import SunfieldError, Unavailable, UsageError

_SETTINGS = ("AWS_", "GOOGLE_", "STORAGE_EMULATOR_HOST")
_RETRY_SECONDS = 20
_ONE_REQUEST = 8 << 20
"""Bytes that Arrow sends to S3 in one request, which is whole or fails."""


def open_bucket(url: str) -> tuple[fs.FileSystem, str]:
    """The file system of a bucket that exists, and the URL's path in it."""
    scheme, _, path = url.partition("://")
    bucket = path.partition("/")[0]
    if scheme not in ("s3", "gs") or not bucket or "//" in path:
        raise UsageError(f"{url}: give a folder, s3://BUCKET/PATH or gs://BUCKET/PATH")
    settings = frozenset(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
    return _connect(scheme, bucket, settings), path


@lru_cache(8)
def _connect(scheme: str, bucket: str, settings: frozenset[tuple[str, str]]) -> fs.FileSystem:
    try:
        filesystem = _s3(bucket, dict(settings)) if scheme == "s3" else _gcs(dict(settings))
        missing = filesystem.get_file_info(bucket).type == fs.FileType.NotFound
    except (OSError, ValueError) as error:
        raise Unavailable(f"cannot open the bucket {scheme}://{bucket}: {error}") from None
    if missing:
        raise SunfieldError(f"the bucket {scheme}://{bucket} does not exist. Create it first.")
    return filesystem


def _s3(bucket: str, settings: dict[str, str]) -> fs.FileSystem:
    endpoint = settings.get("AWS_ENDPOINT_URL_S3") or settings.get("AWS_ENDPOINT_URL")
    region = settings.get("AWS_REGION") or settings.get("AWS_DEFAULT_REGION")
    return fs.S3FileSystem(
        endpoint_override=endpoint,
        region=(region or "us-east-1") if endpoint else fs.resolve_s3_region(bucket),
        allow_delayed_open=True,  # One request for a small file, in place of three.
        background_writes=False,
        request_timeout=_RETRY_SECONDS,
    )


def _gcs(settings: dict[str, str]) -> fs.FileSystem:
    options = {}
    if emulator := settings.get("STORAGE_EMULATOR_HOST"):
        scheme, _, host = emulator.rstrip("/").rpartition("://")
        options = {"scheme": scheme or "http", "endpoint_override": host, "anonymous": True}
    return fs.GcsFileSystem(retry_time_limit=timedelta(seconds=_RETRY_SECONDS), **options)


def list_gcs(path: str) -> list[fs.FileInfo]:
    """List a folder of Google Cloud Storage. Raises OSError.

    Arrow's own listing leaves out every folder that has no marker object.
    """
    from google.api_core.exceptions import GoogleAPIError
    from google.api_core.retry import Retry
    from google.auth.exceptions import GoogleAuthError

    bucket, _, folder = f"{path}/".partition("/")
    try:
        client = _gcs_client(os.environ.get("STORAGE_EMULATOR_HOST"))
        retry = Retry(timeout=_RETRY_SECONDS)
        blobs = client.list_blobs(bucket, prefix=folder, delimiter="/", retry=retry)
        files = [
            fs.FileInfo(f"{bucket}/{b.name}", fs.FileType.File, mtime=b.time_created, size=b.size)
            for b in blobs
            if b.name != folder
        ]
    except (GoogleAPIError, GoogleAuthError) as error:
        raise OSError(str(error)) from None
    return files + [
        fs.FileInfo(f"{bucket}/{p[:-1]}", fs.FileType.Directory) for p in blobs.prefixes
    ]


@lru_cache(2)
def _gcs_client(emulator: str | None) -> Any:
    from google.auth.credentials import AnonymousCredentials
    from google.cloud.storage import Client

    if not emulator:
        return Client(project=None)
    endpoint = emulator.rstrip("/") if "://" in emulator else f"http://{emulator}"
    return Client(None, AnonymousCredentials(), client_options={"api_endpoint": endpoint})


def upload(filesystem: fs.FileSystem, path: str, data: bytes | memoryview) -> None:
    """Upload an object whole or not at all.

    Arrow publishes a stream's object however the stream ends, even by an exception. Ctrl-C raises
    one only in the main thread, so the upload has a thread of its own. A large object goes in
    parts, of which one may fail, so that is left to the cloud's own client. Raises OSError.
    """
    if len(data) > _ONE_REQUEST:
        is_s3 = isinstance(filesystem, fs.S3FileSystem)
        bucket, _, key = path.partition("/")
        return (
            _upload_to_s3(filesystem.region, bucket, key, data)
            if is_s3
            else _upload_to_gcs(bucket, key, data)
        )
    done: Future[None] = Future()

    def work() -> None:
        try:
            with filesystem.open_output_stream(path, compression=None) as stream:
                stream.write(data)
            done.set_result(None)
        except Exception as error:
            done.set_exception(error)

    threading.Thread(target=work).start()
    return done.result()


def _upload_to_s3(region: str, bucket: str, key: str, data: bytes | memoryview) -> None:
    import boto3
    from boto3.exceptions import Boto3Error
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError, ClientError

    # Not every S3 server knows the checksums that boto3 would add.
    config = Config(read_timeout=_RETRY_SECONDS, request_checksum_calculation="when_required")
    try:
        with closing(boto3.Session().client("s3", region, config=config)) as client:
            client.upload_fileobj(pa.BufferReader(data), bucket, key)
    except (Boto3Error, BotoCoreError, ClientError) as error:
        raise OSError(str(error)) from None


def _upload_to_gcs(bucket: str, key: str, data: bytes | memoryview) -> None:
    from google.api_core.exceptions import GoogleAPIError
    from google.auth.exceptions import GoogleAuthError

    try:
        blob = _gcs_client(os.environ.get("STORAGE_EMULATOR_HOST")).bucket(bucket).blob(key)
        blob.upload_from_file(pa.BufferReader(data), size=len(data))
    except (GoogleAPIError, GoogleAuthError) as error:
        raise OSError(str(error)) from None
