"""What every request passes through: the token, the response headers and the log of reads."""

from __future__ import annotations

import hashlib
import hmac
import json
import logging
import re
import secrets
from typing import Any

from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ecgarchive.errors import UsageError
from ecgarchive.times import now

ACCESS_LOG = logging.getLogger("ecgarchive.access")
_SHORTEST_TOKEN = 16
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


def new_token() -> str:
    return secrets.token_urlsafe(24)


def check_token(token: str) -> None:
    if not re.fullmatch(rf"[!-~]{{{_SHORTEST_TOKEN},}}", token):
        raise UsageError(
            f"The token needs {_SHORTEST_TOKEN} or more ASCII characters and no spaces. "
            "Set ECGARCHIVE_TOKEN to such a one, or unset it to have one made."
        )


def error_response(status: int, kind: str, message: str, headers: Any = None) -> JSONResponse:
    text = message.encode("utf-8", "backslashreplace").decode()
    return JSONResponse({"error": kind, "message": text}, status, headers)


def note_read(request: Request, *records: str, **details: Any) -> None:
    """Names the records that a request is about, for its line in the log."""
    request.scope["read"] = {"records": list(dict.fromkeys(records)), **details}


class Guard:
    """Everything needs the token, but for the viewer's own files, which hold nothing from the archive."""

    def __init__(self, app: ASGIApp, token: str, public: frozenset[str]) -> None:
        self._app, self._public = app, public
        self._digest = hashlib.sha256(token.encode()).digest()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send) if scope["type"] == "lifespan" else None

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
                # Before the body, so that nothing leaves unlogged.
                _log(scope, message["status"])
            await send(message)

        app = self._app
        if scope["path"] not in self._public and not self._is_authorised(scope):
            message = "The token is missing or wrong. Send it in the header `Authorization: Bearer TOKEN`."
            app = error_response(401, "token", message, {"WWW-Authenticate": "Bearer"})
        await app(scope, receive, sending)

    def _is_authorised(self, scope: Scope) -> bool:
        scheme, _, given = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        # Digests, so that the time taken tells nothing of the token's length either.
        matches = hmac.compare_digest(hashlib.sha256(given.strip()).digest(), self._digest)
        return matches and scheme.lower() == b"bearer"


def _log(scope: Scope, status: int) -> None:
    """One line of JSON. No address or header is copied into it, so neither is a token sent by mistake."""
    if "read" in scope or status == 401:
        entry = {
            "time": now().isoformat(timespec="seconds"),
            "client": (scope.get("client") or [None])[0],
            "request": scope["path"] if "read" in scope else None,
            "status": status,
        }
        ACCESS_LOG.info("%s", json.dumps(entry | scope.get("read", {})))
