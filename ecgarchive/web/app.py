"""Puts the API, the viewer's files and the guard together."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from importlib import resources
from pathlib import PurePath

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

import ecgarchive
from ecgarchive import errors
from ecgarchive.archive.api import Archive
from ecgarchive.web import routes
from ecgarchive.web.guard import Guard, check_token, error_response
from ecgarchive.web.windows import TooMuchError

_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_FAILURES: tuple[tuple[type[errors.ArchiveError], int, str], ...] = (
    (TooMuchError, 413, "too_much"),
    (errors.NotFoundError, 404, "not_found"),
    (errors.DamageError, 500, "damage"),
    (errors.VersionError, 500, "version"),
    (errors.StorageError, 503, "storage"),
    (errors.ArchiveError, 400, "usage"),
)


def create_app(archive: Archive, token: str) -> FastAPI:
    check_token(token)
    # The usual documentation pages load scripts from a CDN.
    app = FastAPI(
        title="ecgarchive",
        version=ecgarchive.__version__,
        description="Read-only access to an ECG archive. Times are seconds from the start of the record.",
        docs_url=None,
        redoc_url=None,
        # Addresses name patients, so no setting elsewhere may send them to a collector.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.archive = archive
    app.include_router(routes.router)
    public = set()
    for file in (resources.files(__package__) / "static").iterdir():
        if media := _MEDIA.get(PurePath(file.name).suffix):
            path = "/" + file.name.removesuffix("index.html")
            app.add_route(path, _serving(file.read_bytes(), media), include_in_schema=False)
            public.add(path)
    for failure in (errors.ArchiveError, RequestValidationError, HTTPException):
        app.add_exception_handler(failure, _explain)
    app.add_middleware(Guard, token=token, public=frozenset(public))
    description = app.openapi()
    description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    routes.describe_window(description["paths"])
    description["security"] = [{"token": []}]
    return app


def _serving(content: bytes, media: str) -> Callable[[Request], Awaitable[Response]]:
    async def serve(request: Request) -> Response:
        return Response(content, media_type=media)

    return serve


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        faults = (f"Parameter {fault['loc'][-1]}: {fault['msg']}." for fault in error.errors())
        return error_response(400, "usage", " ".join(faults))
    if isinstance(error, HTTPException):
        kind = "not_found" if error.status_code == 404 else "usage"
        message = f"{error.detail}. The API is read-only; /openapi.json lists its requests."
        return error_response(error.status_code, kind, message, error.headers)
    status, kind = next((status, kind) for failure, status, kind in _FAILURES if isinstance(error, failure))
    return error_response(status, kind, str(error))
