"""Containers and log on S3-compatible storage, through fsspec.

An object appears whole or not at all, so publishing needs no rename. The log is one object an entry, each
written with If-None-Match, so two writers can never both take the same place in the chain.
"""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ecgarchive.archive.storage.store import LogConflict, LogLine
from ecgarchive.errors import StorageError, UsageError, missing_extra

_OPTIONS = {"endpoint": "endpoint_url", "profile": "profile"}
_LOG = "log/"


def checked_store_url(url: str) -> str:
    pieces = urlsplit(url)
    options = dict(parse_qsl(pieces.query))
    if pieces.scheme != "s3" or not pieces.netloc or "@" in url or options.keys() - _OPTIONS.keys():
        # The URL is not repeated, as it may hold a secret.
        raise UsageError(
            "Object storage is named as s3://bucket/prefix, with ?endpoint=URL or ?profile=NAME if needed. "
            "Give credentials in the usual AWS variables or files, not in the URL."
        )
    return url


class ObjectStore:
    def __init__(self, url: str) -> None:
        try:
            import fsspec
            import s3fs  # noqa: F401
        except ImportError:
            raise missing_extra("Object storage", "s3") from None
        pieces = urlsplit(checked_store_url(url))
        self._bucket, self._prefix = pieces.netloc, f"{pieces.path.strip('/')}/".lstrip("/")
        self._files = fsspec.filesystem(
            "s3",
            use_listings_cache=False,
            # An instance kept from another archive would keep that one's endpoint and credentials.
            skip_instance_cache=True,
            config_kwargs={"retries": {"mode": "standard", "max_attempts": 3}},
            **{_OPTIONS[name]: value for name, value in parse_qsl(pieces.query)},
        )

    def _path(self, name: str) -> str:
        return f"{self._bucket}/{self._prefix}{name}"

    @contextmanager
    def _errors(self, doing: str, name: str) -> Iterator[None]:
        """A missing object ends the block quietly. A missing bucket is a failure, not a lost container."""
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            yield
        except (OSError, BotoCoreError, ClientError) as error:
            if doing != "read" or not isinstance(error, FileNotFoundError) or _code(error) == "NoSuchBucket":
                raise StorageError(
                    f"Cannot {doing} s3://{self._path(name)}: {str(error).rstrip('.')}."
                ) from error

    def _put(self, name: str, data: bytes, **conditions: str) -> None:
        # With Content-MD5 the server refuses a body that was changed on its way.
        checksum = base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()
        key = self._prefix + name
        self._files.call_s3(
            "put_object", Bucket=self._bucket, Key=key, Body=data, ContentMD5=checksum, **conditions
        )

    def write(self, name: str, data: bytes) -> None:
        with self._errors("write", name):
            self._put(name, data)

    def _get(self, name: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        with self._errors("read", name):
            try:
                # Giving both ends saves the request for the object's size.
                return self._files.cat_file(self._path(name), start=start, end=stop, max_concurrency=1)
            except OSError as error:
                if _code(error) != "InvalidRange":
                    raise
                return b""
        return None

    def read(self, name: str) -> bytes | None:
        return self._get(name)

    def read_range(self, name: str, start: int, stop: int) -> bytearray | None:
        data = self._get(name, start, stop)
        return None if data is None else bytearray(data)

    def remove(self, names: Sequence[str]) -> None:
        for name in names:
            with self._errors("remove", name):
                self._files.call_s3("delete_object", Bucket=self._bucket, Key=self._prefix + name)

    def names(self, prefix: str, after: str | None = None) -> Iterator[str]:
        request = {"Bucket": self._bucket, "Prefix": self._prefix + prefix}
        if after is not None:
            request["StartAfter"] = self._prefix + after
        while True:
            with self._errors("list", prefix):
                page = self._files.call_s3("list_objects_v2", **request)
            yield from (item["Key"].removeprefix(self._prefix) for item in page.get("Contents", ()))
            if not page["IsTruncated"]:
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def log_lines(self, position: int = 0) -> Iterator[LogLine]:
        # Listed rather than counted through, so that a lost entry does not hide those after it.
        for name in self.names(_LOG, after=_entry_name(position - 1) if position else None):
            with suppress(ValueError):
                place = int(name.removeprefix(_LOG).removesuffix(".json")) - 1
                yield LogLine(place, place + 1, self.read(name) or b"")

    def append_log(self, position: int, text: bytes) -> None:
        name = _entry_name(position)
        with self._errors("write", name):
            try:
                self._put(name, text, IfNoneMatch="*")
            except OSError as error:
                if _code(error) not in ("PreconditionFailed", "ConditionalRequestConflict"):
                    raise
                # A retry after a lost answer meets the first attempt's own object.
                if self.read(name) != text:
                    raise LogConflict from None

    def replace_log(self, lines: Sequence[bytes]) -> None:
        present = {line.position: line.text for line in self.log_lines()}
        for position, text in enumerate(lines):
            if present.get(position) != text:
                self.write(_entry_name(position), text)


def _entry_name(position: int) -> str:
    return f"{_LOG}{position + 1:012}.json"


def _code(error: BaseException) -> str | None:
    """The S3 error code behind the OSError that s3fs makes of it."""
    response: dict[str, Any] = getattr(error.__cause__ or error, "response", None) or {}
    return response.get("Error", {}).get("Code")
