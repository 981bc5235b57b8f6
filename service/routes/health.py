"""Health checks and metrics."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from service.bodies import Json
from service.context import context_of
from service.metrics import scrape
from softgauge.errors import UnavailableError
from softgauge.store.leases import live_workers

router = APIRouter(tags=["health"])


@router.get("/healthz")
async def alive() -> Response:
    """The process answers."""
    return Json({"status": "alive"})


@router.get("/readyz")
def ready(request: Request) -> Response:
    """Redis, the database and at least one worker are up."""
    context = context_of(request)
    # Anyone may ask this, so the answer leaves out the causes, which can name hosts.
    try:
        context.streams.ping()
    except UnavailableError:
        raise UnavailableError("Redis is unavailable") from None
    try:
        with context.database.read() as connection:
            workers = len(live_workers(connection))
    except UnavailableError:
        raise UnavailableError("the database is unavailable") from None
    if not workers:
        raise UnavailableError("no worker is running")
    return Json({"status": "ready", "workers": workers})


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(request: Request) -> Response:
    """Estimates, model health and the service's own figures, for Prometheus."""
    return Response(scrape(context_of(request)), media_type=CONTENT_TYPE_PLAIN_0_0_4)
