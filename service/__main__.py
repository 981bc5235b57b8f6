"""The service process."""

import gc
import logging
import os
import socket
import ssl
import sys

import uvicorn

from service.app import create_app
from softgauge.errors import InputError
from softgauge.processes import SOCKET_VARIABLE, listen, run_process, url_of
from softgauge.settings import Settings


def main(settings: Settings) -> None:
    settings.check_exposure()
    config = uvicorn.Config(
        create_app(settings),
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=3,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
        ssl_ca_certs=settings.tls_client_ca and str(settings.tls_client_ca),
        ssl_cert_reqs=ssl.CERT_REQUIRED if settings.tls_client_ca else ssl.CERT_NONE,
    )
    try:
        config.load()
    except ssl.SSLError as error:
        raise InputError(f"the files of SOFTGAUGE_TLS_* cannot be used: {error}") from None
    inherited = os.environ.pop(SOCKET_VARIABLE, None)
    listener = socket.socket(fileno=int(inherited)) if inherited else listen(settings)
    logging.getLogger("service").info("started", extra={"url": url_of(listener, settings)})
    # A short request hands over the interpreter many times, and waits this long each time beside a long one.
    sys.setswitchinterval(0.001)
    gc.freeze()  # What is loaded by now stays, so the collector need not look at it again.
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    run_process("service", main)
