import json
import os
import re
import signal
from datetime import UTC

import httpx

import flows
from flows.running.schedule import first_time


def test_times_are_in_the_zone():
    assert first_time("30 2 * * *", "Asia/Tokyo").astimezone(UTC).strftime("%H:%M") == "17:30"


def test_a_schedule_fires_beside_a_users_flows_and_rereads_its_config(spawn, write_config, tmp_path, own_home, api_at):
    config = write_config(name="nightly")
    options = "--cron", "* * * * * */5", "--timezone", "Europe/London", "--workers", 1
    quick = {"PREFECT_RUNNER_POLL_FREQUENCY": 1, "PREFECT_HOME": own_home}
    quick["PREFECT_SERVER_DEPLOYMENTS_CONCURRENCY_SLOT_WAIT_SECONDS"] = 1
    quick["PREFECT_SERVER_REGISTER_BLOCKS_ON_START"] = "false"  # the test of alerts starts such a server with them
    (tmp_path / "flows").mkdir()
    (tmp_path / "flows" / "__init__.py").write_text("raise ImportError('the user has a package of this name')")
    process = spawn("-c", "from compound.flows import _main; _main()", "schedule", config, *options, **quick)
    api = api_at(process.until(lambda: re.search(r"Prefect server: (http://127.0.0.1:\d+/api)", process.out))[1])
    assert "<html" in httpx.get(api.url.removesuffix("api"), follow_redirects=True, timeout=60).text

    results = tmp_path / "results" / "nightly"
    process.until(lambda: list(results.glob("*.zarr")))
    write_config(name="nightly", cells=json.loads(config.read_text())["cells"][:1])
    process.until(lambda: len(re.findall("UTC  (Completed|Failed|Crashed)", process.err)) >= 2)
    (deployment,) = api.find("deployments")
    artifacts = api.find("artifacts", artifacts={"key": {"any_": ["capital-nightly"]}})
    os.killpg(process.pid, signal.SIGINT)
    status, _, err = process.ended()
    err = err.partition("Exception ignored in: <module 'threading'")[0]  # Ctrl-C may find a run in Prefect's exit hook
    assert status == 0 and err.count("Completed: ") >= 2 and "Traceback" not in err, err

    assert deployment["schedules"][0]["schedule"]["timezone"] == "Europe/London"
    history = flows.open_history(results).isel(run=[0, 1])
    assert history.VaR.sel(cell="fire", level=0.999).notnull().values.tolist() == [True, False]
    assert "What moved the total" in (results / history.store.values[1]).with_suffix(".html").read_text()
    for store, totals in zip(history.store.values, history.VaR.sel(cell="total").values, strict=True):
        (artifact,) = (artifact for artifact in artifacts if store in artifact["description"])
        assert json.loads(artifact["data"])[-1]["VaR"] == totals[0]
        assert "fraud" in (results / store).with_suffix(".html").read_text()
