"""Keeps the tests away from the user's own servers and keys, and runs the command line for them."""

import atexit
import contextlib
import gc
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest

ROOT = Path(__file__).parents[1]
#: Seconds that any process of a test may take, however busy the machine.
PATIENCE = 600
#: These take longest, so they start first, and no process is left with one at the end.
LONG = ("tests/flows/running/", "tests/cluster/running/", "tests/robustness/", "tests/papers/", "tests/compatibility/")

# At Python's default, the compiler spends much of its time on searching Prefect's and pandas's objects for garbage.
gc.set_threshold(50_000)

for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_"))]:
    del os.environ[name]
_home = tempfile.mkdtemp(prefix="compound-tests-")
atexit.register(shutil.rmtree, _home, ignore_errors=True)
os.environ.update(
    PREFECT_HOME=_home,
    PREFECT_SERVER_API_PORT="0",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    DO_NOT_TRACK="1",
    AWS_EC2_METADATA_DISABLED="true",
)
# A shell's background job ignores Ctrl-C, and so would the processes that tests start and then interrupt.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN and threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)


_shared, _started = contextlib.ExitStack(), {}


def _shares(item):
    return bool({"prefect_server", "client"} & set(item.fixturenames))


def shared_fixture(function):
    """A fixture that is set up once for all the tests that use it."""

    @pytest.fixture(name=function.__name__)
    def fixture():
        if function not in _started:
            _started[function] = _shared.enter_context(contextlib.contextmanager(function)())
        return _started[function]

    return fixture


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process takes a whole file. One also takes all that use the shared server or cluster, and starts those."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group("servers" if _shares(item) else item.nodeid.partition("::")[0]))
    items.sort(key=lambda item: (not _shares(item), not item.nodeid.startswith(LONG)))


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    """Even when idle, the server and the cluster take a tenth of a core. So they end with the last test of theirs."""
    if _shares(item) and not (nextitem and _shares(nextitem)):
        _shared.close()
        _started.clear()


def pytest_collection_finish():
    gc.freeze()  # what has been imported so far is never garbage


class Ended(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `compound ...` in this process, in an empty folder."""
    from flows.cli.app import app
    from flows.cli.exits import exit_statuses

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped, exit_statuses():
            app([str(argument) for argument in arguments], prog_name="compound")
        return Ended(stopped.value.code, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


class Process(subprocess.Popen):
    """Python in a session of its own, as a shell would start it."""

    def __init__(self, arguments, folder, environment):
        stem = uuid.uuid4().hex
        self.logs = [Path(folder, f"{stem}.{stream}") for stream in ("out", "err")]
        environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
        with self.logs[0].open("w") as out, self.logs[1].open("w") as err:
            options = {"cwd": folder, "env": environment, "stdout": out, "stderr": err, "start_new_session": True}
            super().__init__([sys.executable, *map(str, arguments)], stdin=subprocess.DEVNULL, **options)
        self.family = {psutil.Process(self.pid)}

    @property
    def out(self):
        return self.logs[0].read_text()

    @property
    def err(self):
        return self.logs[1].read_text()

    def alive(self):
        """It and those of its descendants that have been seen, if they still run."""
        found = set()
        # Each search reads every process of the machine, so only orphans get one of their own.
        reached = set()
        for member in sorted(self.family, key=lambda member: member.pid != self.pid):
            if member not in reached:
                with contextlib.suppress(psutil.NoSuchProcess):
                    reached.update(member.children(recursive=True))
        self.family |= reached
        for member in self.family:
            with contextlib.suppress(psutil.NoSuchProcess):
                if member.is_running() and member.status() != psutil.STATUS_ZOMBIE:
                    found.add(member)
        return found

    def until(self, condition, seconds=PATIENCE):
        deadline = time.monotonic() + seconds
        while True:
            running = self.alive() or self.poll() is None
            if found := condition():
                return found
            assert running and time.monotonic() < deadline, f"gave up waiting:\n{self.out}\n{self.err}"
            time.sleep(0.2)

    def ended(self):
        """How it ended, once everything that it started has ended too."""
        self.until(lambda: self.poll() is not None)
        self.until(lambda: not self.alive(), seconds=30)
        return Ended(self.returncode, self.out, self.err)


@pytest.fixture
def spawn(tmp_path):
    """Starts `python ...`. Keyword arguments are environment variables."""
    started = []

    def start(*arguments, **environment):
        started.append(Process(arguments, tmp_path, {name: str(value) for name, value in environment.items()}))
        return started[-1]

    yield start
    for process in started:
        for member in process.alive():
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


@pytest.fixture
def write_config(tmp_path):
    """Writes a config of two small cells, with any keys added or replaced, and gives its path."""

    def write(file="model.json", **keys):
        cells = [
            {
                "name": name,
                "labels": {"line": line},
                "frequency": {"family": "poisson", "mean": mean},
                "severity": {"family": "lognormal", "mu": 0, "sigma": sigma},
            }
            for name, line, mean, sigma in [("fraud", "retail", 100, 2), ("fire", "property", 3, 1.5)]
        ]
        (tmp_path / file).write_text(json.dumps({"cells": cells} | keys, indent=1))
        return tmp_path / file

    return write


class Api(NamedTuple):
    url: str

    def find(self, what, **filters):
        """Prefect's records of one kind, such as flow_runs."""
        import httpx

        return httpx.post(f"{self.url}/{what}/filter", json=filters, timeout=60).raise_for_status().json()

    def flow_run(self, store):
        (found,) = (run for run in self.find("flow_runs") if run["parameters"].get("store") == str(store))
        return found

    def of(self, flow_run, what):
        by_id = {"any_": [flow_run["id"]]}
        return self.find(what, **({"logs": {"flow_run_id": by_id}} if what == "logs" else {"flow_runs": {"id": by_id}}))


@shared_fixture
def prefect_server():
    """One server for every test that does not need a run to start its own."""
    from flows.running.server import Server

    with Server() as server:
        with server.connected() as url:
            pass
        yield Api(url)


@pytest.fixture
def configured(prefect_server):
    from prefect.settings import temporary_settings

    with temporary_settings({"api.url": prefect_server.url}):
        yield prefect_server


@shared_fixture
def client():
    """One cluster for every test that does not need a run to start its own."""
    import distributed

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **addresses) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def own_home(prefect_server, tmp_path):
    """A Prefect home with a copy of the shared server's database, which spares a server the making of one."""
    (home := tmp_path / "home").mkdir()
    with (
        contextlib.closing(sqlite3.connect(Path(_home, "prefect.db"))) as shared,
        contextlib.closing(sqlite3.connect(home / "prefect.db")) as copy,
    ):
        shared.backup(copy)
    return home


@pytest.fixture(scope="session")
def api_at():
    return Api
