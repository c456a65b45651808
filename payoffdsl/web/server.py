"""Serves the workbench with Django, on loopback only."""

from __future__ import annotations

import json
import logging
import secrets
import sys
import threading
from collections import OrderedDict
from importlib import resources
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.servers.basehttp import ThreadedWSGIServer, WSGIRequestHandler
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse, JsonResponse
from django.urls import path

from payoffdsl.base import limits
from payoffdsl.base.errors import Diagnostic, PayoffError, error
from payoffdsl.engines.choice import choose_engine
from payoffdsl.pages.layout import ASSETS as PAGE_ASSETS
from payoffdsl.web import workbench
from payoffdsl.web.requests import Request

_ASSETS = Path(__file__).parent / "assets"
_FILES = {
    "": (_ASSETS / "index.html", "text/html"),
    "workbench.js": (_ASSETS / "workbench.js", "text/javascript"),
    "questions.js": (_ASSETS / "questions.js", "text/javascript"),
    "editor.js": (_ASSETS / "editor.js", "text/javascript"),
    "workbench.css": (_ASSETS / "workbench.css", "text/css"),
    "tables.css": (PAGE_ASSETS / "tables.css", "text/css"),
    "ace.js": (resources.files("django_ace") / "static/django_ace/ace/ace.js", "text/javascript"),
}
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
)
# These two bound the memory that requests can take up.
_MOST_PAGES = 100  # whose newest edits are remembered
_LONGEST_PAGE_ID = 64


class _Superseded(Exception):
    pass


class _Edits:
    """The newest edit that each open page has sent."""

    def __init__(self) -> None:
        self._newest: OrderedDict[str, int] = OrderedDict()
        self._lock = threading.Lock()

    def check(self, page: str, edit: int) -> None:
        with self._lock:
            newest = self._newest[page] = max(self._newest.pop(page, edit), edit)
            if len(self._newest) > _MOST_PAGES:
                self._newest.popitem(last=False)
        if newest > edit:
            raise _Superseded


_EDITS = _Edits()


def _file(request: Any, name: str) -> Any:
    location, kind = _FILES[name]
    headers = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}
    return HttpResponse(
        location.read_bytes(), content_type=f"{kind}; charset=utf-8", headers=headers
    )


def _action(request: Any, name: str) -> Any:
    origin = f"http://{request.get_host()}"
    if request.headers.get("Origin", origin) != origin:
        return HttpResponse("only the workbench's own page may ask", status=403)
    # Another site's page cannot send JSON without asking first, and is never given leave.
    if request.method != "POST" or request.content_type != "application/json":
        return HttpResponse("send a POST with a JSON body", status=400)
    try:
        body = json.loads(request.body)
        page = str(body.get("page"))[:_LONGEST_PAGE_ID]
        edit = int(body.get("edit", 0))
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError):
        return HttpResponse("the body is not a JSON object", status=400)
    try:
        _EDITS.check(page, edit)
        asked = Request(body, lambda *_: _EDITS.check(page, edit), settings.PAYOFF_ENGINE)
        return JsonResponse(workbench.ACTIONS[name](asked))
    except _Superseded:
        return JsonResponse({"superseded": True})
    except PayoffError as cause:
        problems = cause.diagnostics
    except Exception as cause:  # whatever a product does, the page must live on
        logging.getLogger(__name__).exception("a fault in payoffdsl")
        problems = (Diagnostic(f"a fault in payoffdsl itself, and not in your file: {cause!r}"),)
    return JsonResponse({"problems": [workbench.problem(item) for item in problems]})


urlpatterns = [
    *(path(name, _file, {"name": name}) for name in _FILES),
    *(path(f"api/{name}", _action, {"name": name}) for name in workbench.ACTIONS),
]


def make_server(port: int, engine: str | None = None) -> Any:
    """Port 0 takes any that is free."""
    if not settings.configured:
        settings.configure(
            ALLOWED_HOSTS=["127.0.0.1", "localhost"],
            APPEND_SLASH=False,
            DATA_UPLOAD_MAX_MEMORY_SIZE=2 * limits.SHEET_BYTES.most,
            LOGGING_CONFIG=None,
            MIDDLEWARE=[
                "django.middleware.security.SecurityMiddleware",
                "django.middleware.common.CommonMiddleware",
            ],
            ROOT_URLCONF=__name__,
            SECRET_KEY=secrets.token_hex(),
        )
        logging.getLogger("django").setLevel(logging.CRITICAL)
    settings.PAYOFF_ENGINE = engine and choose_engine(engine)
    try:
        # On Windows, reusing an address lets two servers share a port.
        server = ThreadedWSGIServer(
            ("127.0.0.1", port), WSGIRequestHandler, allow_reuse_address=sys.platform != "win32"
        )
    except OSError as cause:
        raise error(
            f"cannot listen on port {port}: {cause.strerror}", hint="choose another with --port"
        ) from None
    server.set_app(get_wsgi_application())
    return server
