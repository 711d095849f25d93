"""A bucket on S3, or on a server that speaks its protocol."""

import contextlib
from collections.abc import Iterator
from typing import Any

import boto3
import pyarrow as pa
from boto3.exceptions import Boto3Error
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from urllib3.exceptions import HTTPError

from .objects import ABSENT, TIMEOUT, Listed, Part, Replaced, Unconditional, failed

_ONE_REQUEST = 8 << 20
"""Bytes above which an object is sent in parts, as boto3 does by default."""
_CONNECTIONS = 32
"""Enough for a replay's decoders and for Arrow's readers."""


class S3Bucket:
    """Implements Bucket. The usual environment variables apply."""

    def __init__(self, name: str) -> None:
        self._name = name
        with self._requesting():
            session = boto3.Session()
            config = Config(
                signature_version=None if session.get_credentials() else UNSIGNED,
                connect_timeout=TIMEOUT,
                read_timeout=TIMEOUT,
                retries={"mode": "standard"},
                max_pool_connections=_CONNECTIONS,
                # Not every server knows the checksums that boto3 would add.
                request_checksum_calculation="when_required",
                response_checksum_validation="when_required",
            )
            self._client = session.client("s3", config=config)

    @contextlib.contextmanager
    def _requesting(self, key: str = "") -> Iterator[None]:
        url = f"s3://{self._name}/{key}"
        try:
            yield
        except ClientError as error:
            status = _status(error)
            if status in (404, 409, 412):  # 409 is for two conditional writes at once.
                raise (FileNotFoundError if status == 404 else Replaced)(url) from None
            raise (Unconditional(url) if status == 501 else failed(url, error)) from None
        except (Boto3Error, BotoCoreError, HTTPError) as error:
            raise failed(url, error) from None

    def list(self, prefix: str, most: int | None = None) -> Iterator[Listed]:
        asked: dict[str, Any] = {"Prefix": prefix, "Delimiter": "/", "MaxKeys": most or 1000}
        while True:
            with self._requesting(prefix):
                page = self._client.list_objects_v2(Bucket=self._name, **asked)
            yield from (
                Listed(o["Key"], o["Size"], o["LastModified"]) for o in page.get("Contents", ())
            )
            yield from (Listed(folder["Prefix"]) for folder in page.get("CommonPrefixes", ()))
            if most or not page.get("IsTruncated"):
                return
            asked["ContinuationToken"] = page["NextContinuationToken"]

    def _get(self, key: str, **conditions: str) -> Part | None:
        """None if the range lies beyond the object's end."""
        with self._requesting(key):
            try:
                reply = self._client.get_object(Bucket=self._name, Key=key, **conditions)
            except ClientError as error:
                if _status(error) == 416:
                    return None
                # S3 tells that a key is missing only to those who may list the whole bucket.
                if _status(error) == 403 and key not in (one.key for one in self.list(key, 1)):
                    raise FileNotFoundError(f"s3://{self._name}/{key}") from None
                raise
            data = reply["Body"].read()
        size = int(reply.get("ContentRange", "").rpartition("/")[2] or len(data))
        return Part(data, reply["ETag"], size)

    def get(self, key: str, offset: int = 0, size: int | None = None, tag: str = "") -> bytes:
        conditions = {"IfMatch": tag} if tag else {}
        if offset or size:
            conditions["Range"] = f"bytes={offset}-{offset + size - 1 if size else ''}"
        return part.data[:size] if (part := self._get(key, **conditions)) else b""

    def tail(self, key: str, size: int) -> Part:
        part = self._get(key, Range=f"bytes=-{size}") or self._get(key)  # It may be empty.
        assert part
        return part

    def put(self, key: str, data: bytes | memoryview, tag: str | None = None) -> str:
        with self._requesting(key):
            if len(data) > _ONE_REQUEST and tag is None:
                self._client.upload_fileobj(pa.BufferReader(data), self._name, key)
                return ""
            condition = {"IfNoneMatch": "*"} if tag == ABSENT else {"IfMatch": tag} if tag else {}
            reply = self._client.put_object(
                Bucket=self._name, Key=key, Body=bytes(data), **condition
            )
        return reply["ETag"]

    def delete(self, key: str) -> None:
        with self._requesting(key):
            self._client.delete_object(Bucket=self._name, Key=key)


def _status(error: ClientError) -> int:
    return error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
