"""The Prefect server that a flow reports to: the configured one, or else our own on loopback."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, Self

from cluster.errors import RunError
from cluster.running.deadline import Deadline
from cluster.store.locations import redact

_SCRIPT = Path(__file__).with_name("server_process.py")
#: Seconds. The first start on a busy machine, with no compiled bytecode, can take minutes.
_START_LIMIT = 600
_STOP_LIMIT = 15
#: Nothing here uses blocks, and registering them is the slowest part of a first start.
_FOR_ONE_RUN = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}


def _settings() -> Any:
    from prefect.settings import get_current_settings

    return get_current_settings()


class Server:
    """Entering starts a server if none is configured, and does not wait for it. `connected` does.

    A `lasting` server also runs schedules and serves the web interface.
    """

    def __init__(self, lasting: bool = False) -> None:
        self.lasting = lasting
        self._stack = contextlib.ExitStack()

    @property
    def is_own(self) -> bool:
        return not _settings().api.url

    def __enter__(self) -> Self:
        # Reading Prefect's settings takes a second. Rather than wait, let the script read them, and end if it must.
        settings = _settings() if "prefect.settings" in sys.modules else None
        if not (settings.api.url if settings else os.environ.get("PREFECT_API_URL")):
            chosen = settings.to_environment_variables(exclude_unset=True) if settings else {}
            inherited = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
            self._log: IO[bytes] = self._stack.enter_context(tempfile.TemporaryFile())
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(_SCRIPT), *["lasting"] * self.lasting],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=inherited | chosen | (_for_schedules() if self.lasting else _FOR_ONE_RUN),
                start_new_session=True,  # Ctrl-C must not reach it before it has recorded how the run ended
            )
            self._stack.callback(self._stop)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _stop(self) -> None:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.close()
        try:
            self._process.wait(_STOP_LIMIT)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
            self._process.wait()
            self._process.stdout.close()

    def _wait_for_port(self) -> int:
        limit = threading.Timer(_START_LIMIT, self._process.kill)
        limit.daemon = True
        limit.start()
        try:
            for line in self._process.stdout or ():
                if ready := re.match(rb"listening on port (\d+)", line):
                    return int(ready[1])
        finally:
            limit.cancel()
        self._log.seek(0)
        causes = re.findall(r"^[\w.]+(?:Error|Exception)\b.*", self._log.read().decode(errors="replace"), re.MULTILINE)
        raise RunError(
            f"Prefect's server did not start: {causes[-1] if causes else 'it was stopped'}\n"
            f"It keeps its database in {_settings().home}. Set PREFECT_HOME to use another folder."
        )

    @contextlib.contextmanager
    def connected(self, deadline: Deadline | None = None) -> Iterator[str]:
        """Point Prefect at the server, once that answers, and give its API's address."""
        from prefect.settings import temporary_settings

        deadline = deadline or Deadline()
        if not self.is_own:
            yield deadline.run(lambda: _reachable(_settings().api.url))
            return
        _bypass_proxies()
        url = f"http://127.0.0.1:{deadline.run(self._wait_for_port)}/api"
        own: Any = {"api.url": url, "client.server_version_check_enabled": False}
        with temporary_settings(own):
            try:
                yield url
            finally:
                # In a thread of its own, since in one that has an event loop, as a notebook's does, it cannot wait.
                with ThreadPoolExecutor(1) as thread:
                    thread.submit(_send_the_rest).result()


def _for_schedules() -> dict[str, str]:
    return {
        # Prefect copies the interface's files, by default into its own package, which may be read-only.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(_settings().home / "ui"),
        "PREFECT_SERVER_UI_API_URL": "/api",
        # Kept in memory, the lease on a schedule's one slot would die with the server, and the slot stay taken.
        "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": "prefect.server.concurrency.lease_storage.filesystem",
    }


def _reachable(url: str) -> str:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            error = client.api_healthcheck()
    except RuntimeError as refusal:  # the client asks for the server's version as it opens
        error = refusal.__cause__ if isinstance(refusal.__cause__, Exception) else refusal
    if error is not None:
        advice = "Start it, or unset PREFECT_API_URL in the environment and in Prefect's profile."
        raise RunError(redact(f"cannot reach the Prefect server at {url} ({error}).\n{advice}")) from None
    return redact(url)


def _send_the_rest() -> None:
    """Logs and the states of tasks are sent in the background, and must arrive before the server stops."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=_STOP_LIMIT)
    EventsWorker.drain_all(timeout=_STOP_LIMIT)


def _bypass_proxies() -> None:
    """A company's proxy cannot reach this machine's loopback."""
    if any(name.lower() in ("http_proxy", "https_proxy", "all_proxy") for name in os.environ):
        hosts = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
        if "127.0.0.1" not in hosts and hosts != "*":
            os.environ["no_proxy"] = os.environ["NO_PROXY"] = f"{hosts},127.0.0.1".lstrip(",")
