"""A script that serves Prefect's API on loopback, until its standard input closes.

That pipe closes however the parent ends, so not even a killed parent leaves a server behind. When the server is
ready, it prints its port. With the argument `lasting` it also runs schedules and the web interface.
"""

import gc
import os
import socket
import sys
import threading
import time
from typing import Any

_HOST = "127.0.0.1"
#: Seconds in which to record the last events, once told to stop.
_GRACE = 10


def _listener(preferred_port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, preferred_port))
    except OSError:
        return socket.create_server((_HOST, 0))


def _await_parent(running: list[Any]) -> None:
    os.read(sys.stdin.fileno(), 1)
    for server in running:
        server.should_exit = True
        time.sleep(_GRACE)
    os._exit(0)


def main(lasting: bool) -> None:
    running: list[Any] = []
    threading.Thread(target=_await_parent, args=(running,), daemon=True).start()
    gc.disable()  # importing makes millions of objects, and no garbage

    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:  # from a profile or a file, which the parent has not yet read
        os._exit(0)

    import filelock
    import uvicorn
    from prefect.server.api.server import create_app

    settings.home.mkdir(mode=0o700, parents=True, exist_ok=True)
    listener = _listener(settings.server.api.port if lasting else 0)

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            # Starting creates or migrates the database, which two servers must not do at once.
            with filelock.FileLock(settings.home / "compound-start.lock"):
                await super().startup(sockets)
            if self.started:
                gc.freeze()
                gc.enable()
                running.append(self)
                print(f"listening on port {listener.getsockname()[1]}", flush=True)

    app = create_app(ephemeral=not lasting)
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1)
    Server(config).run([listener])
    os._exit(0)  # the database is closed, and tearing down the interpreter would take a second more


if __name__ == "__main__":
    main(lasting="lasting" in sys.argv[1:])
