"""Containers and log on S3-compatible storage, through fsspec.

An object appears whole or not at all, so publishing needs no rename. The log is one object an entry, each
written with If-None-Match, so two writers can never both take the same place in the chain.
"""

from __future__ import annotations

import base64
import hashlib
import os
import random
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ecgarchive.archive.storage.log import parse_entry
from ecgarchive.archive.storage.store import LogConflict, LogLine
from ecgarchive.errors import StorageError, UsageError, missing_extra

_OPTIONS = {"endpoint": "endpoint_url", "profile": "profile"}
_LOG = "log/"
_ENTRY = re.compile(r"log/(\d{12})\.json")
_AT_ONCE = 8
_CONFLICT_RETRIES = 5
_CONFIGURATION = {
    # Backs off and tries again on 500, 502, 503, 504 and lost connections, AWS_MAX_ATTEMPTS times in all.
    "retries": {"mode": "standard"},
    # Every upload has Content-MD5. Many compatible servers refuse the newer checksums in trailers.
    "request_checksum_calculation": "when_required",
    "response_checksum_validation": "when_required",
}
_ADVICE = {
    "NoSuchBucket": " Make the bucket, or check its name and the endpoint.",
    "AccessDenied": " It takes s3:GetObject, s3:PutObject, s3:DeleteObject and s3:ListBucket.",
}


class _Refusal(StorageError):
    """With S3's error code, where the server gave one."""

    code = ""


def checked_store_url(url: str) -> str:
    try:
        pieces = urlsplit(url)
        options = dict(parse_qsl(pieces.query, keep_blank_values=True))
        good = pieces.scheme == "s3" and re.fullmatch(r"[\w.-]+", pieces.netloc) and not pieces.fragment
    except ValueError:
        options, good = {}, False
    # An endpoint left empty, by a variable that was not set, must not send the recordings to Amazon.
    if (
        not good
        or any("@" in text for text in (url, *options.values()))
        or not all(name in _OPTIONS and value for name, value in options.items())
        or not options.get("endpoint", "https://").startswith(("http://", "https://"))
    ):
        # The URL is not repeated, as it may hold a secret.
        raise UsageError(
            "Object storage is named as s3://bucket/prefix, with ?endpoint=https://HOST or ?profile=NAME if "
            "needed. Give credentials in the usual AWS variables or files, not in the URL."
        )
    return url


class ObjectStore:
    def __init__(self, url: str) -> None:
        pieces = urlsplit(checked_store_url(url))
        self._bucket, self._prefix = pieces.netloc, f"{pieces.path.strip('/')}/".lstrip("/")
        self._options = {_OPTIONS[name]: value for name, value in parse_qsl(pieces.query)}
        self._connect()

    def _connect(self) -> None:
        try:
            import s3fs
        except ImportError:
            raise missing_extra("Object storage", "s3") from None
        # An instance kept from another archive would keep that one's endpoint and credentials.
        self._files = s3fs.S3FileSystem(
            skip_instance_cache=True, config_kwargs=_CONFIGURATION, **self._options
        )
        # Its retries, which also cover a body that breaks off, multiply with botocore's.
        self._files.retries = 2
        self._process = os.getpid()

    def _path(self, name: str) -> str:
        return f"{self._bucket}/{self._prefix}{name}"

    def _attempt(self, doing: str, name: str, request: Callable[[], Any]) -> Any:
        if self._process != os.getpid():
            self._connect()
        try:
            return request()
        except Exception as error:
            # s3fs lets through the errors of botocore, aiohttp and asyncio, which have no other common base.
            response = getattr(error.__cause__ or error, "response", None) or {}
            code = response.get("Error", {}).get("Code", "")
            reason = (str(error) or type(error).__name__).rstrip(".")
            refusal = _Refusal(f"Cannot {doing} s3://{self._path(name)}: {reason}.{_ADVICE.get(code, '')}")
            refusal.code = code
            # With no cause: s3fs makes EIO of a code that it does not know, which would pass for a bad disk.
            raise refusal from None

    def _call(self, doing: str, name: str, method: str, **request: object) -> Any:
        return self._attempt(doing, name, lambda: self._files.call_s3(method, Bucket=self._bucket, **request))

    def write(self, name: str, data: bytes, **conditions: str) -> None:
        # With Content-MD5 the server refuses a body that was changed on its way.
        checksum = base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()
        key = self._prefix + name
        self._call("write", name, "put_object", Key=key, Body=data, ContentMD5=checksum, **conditions)

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """Only NoSuchKey means a lost file. A missing bucket, or some gateway's 404, is a failure."""
        try:
            # Giving both ends, or asking for no concurrency, saves the request for the object's size.
            return self._attempt(
                "read",
                name,
                lambda: self._files.cat_file(self._path(name), start=start, end=stop, max_concurrency=1),
            )
        except _Refusal as refusal:
            if refusal.code not in ("NoSuchKey", "InvalidRange"):
                raise
            return None if refusal.code == "NoSuchKey" else b""

    def read_range(self, name: str, start: int, stop: int) -> bytearray | None:
        # HTTP has no empty range: a server ignores it and sends everything.
        data = self.read(name, start, max(stop, start + 1))
        return None if data is None else bytearray(data[: stop - start])

    def remove(self, names: Sequence[str]) -> None:
        for name in names:
            self._call("remove", name, "delete_object", Key=self._prefix + name)

    def names(self, prefix: str, after: str | None = None) -> Iterator[str]:
        request = {"Prefix": self._prefix + prefix}
        if after is not None:
            request["StartAfter"] = self._prefix + after
        while True:
            page = self._call("list", prefix, "list_objects_v2", **request)
            if "IsTruncated" not in page:
                raise StorageError(f"Cannot list s3://{self._path(prefix)}: the answer is not a listing.")
            # Consoles make empty objects that stand for folders.
            keys = (item["Key"] for item in page.get("Contents", ()) if not item["Key"].endswith("/"))
            yield from (key.removeprefix(self._prefix) for key in keys)
            if not page["IsTruncated"]:
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def log_lines(self, position: int = 0) -> Iterator[LogLine]:
        # Listed rather than counted through, so that a lost entry does not hide those after it.
        names = self.names(_LOG, after=_entry_name(position - 1) if position else None)
        places = (int(match[1]) - 1 for match in map(_ENTRY.fullmatch, names) if match)
        # Most callers want a line or two. Those who go on get ever more, fetched side by side.
        size = 1
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            while batch := list(islice(places, size)):
                texts = (threads.map if len(batch) > 1 else map)(self.read, map(_entry_name, batch))
                for place, text in zip(batch, list(texts), strict=True):
                    yield LogLine(place, place + 1, text or b"")
                size = min(2 * size, 8 * _AT_ONCE)

    def _create(self, name: str, data: bytes) -> bool:
        """False if the object exists already."""
        retries = 0
        while True:
            try:
                self.write(name, data, IfNoneMatch="*")
                return True
            except _Refusal as refusal:
                if refusal.code == "PreconditionFailed":
                    return False
                # 409: another request for this key was under way, and may yet fail.
                if refusal.code != "ConditionalRequestConflict" or retries == _CONFLICT_RETRIES:
                    raise
            time.sleep(random.uniform(0, 0.1 * 2**retries))
            retries += 1

    def append_log(self, position: int, text: bytes) -> None:
        name = _entry_name(position)
        # A retry after a lost answer meets the first attempt's own object.
        if not self._create(name, text) and self.read(name) != text:
            raise LogConflict
        if position == 0 and self._create(name, text):
            self.remove([name])
            raise StorageError(
                f"The server of s3://{self._path('')} ignores If-None-Match, so writers could overwrite each "
                "other's log entries. Upgrade it to a version with conditional writes."
            )

    def replace_log(self, lines: Sequence[bytes]) -> None:
        present = {line.position: line.text for line in self.log_lines()}
        try:
            for position, text in enumerate(lines):
                if position not in present:
                    self.append_log(position, text)
                elif present[position] != text:
                    self.write(_entry_name(position), text)
        except LogConflict:
            raise StorageError(
                f"Another process has written to the log of s3://{self._path('')}. Run the command again."
            ) from None
        # A whole entry past the end may be another machine's newest commit, and so stays.
        beyond = (place for place, text in present.items() if place >= len(lines) and not parse_entry(text))
        self.remove([_entry_name(place) for place in beyond])


def _entry_name(position: int) -> str:
    return f"{_LOG}{position + 1:012}.json"
