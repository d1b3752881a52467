"""`compound schedule`: recurring runs."""

import math
from typing import Annotated

import typer

from .options import Cluster, ConfigFile, Timeout, Workers


def schedule(
    config: ConfigFile,
    cron: Annotated[str, typer.Option(metavar="EXPR", help="When to run: '0 2 * * 1-5' is 02:00 on weekdays.")],
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="Of those times, such as Europe/London.")] = "UTC",
    results: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="The folder or s3:// URL for the runs' stores. By default, results/<name>."),
    ] = None,
    cluster: Cluster = None,
    workers: Workers = None,
    timeout: Timeout = None,
) -> None:
    """Run a config on a schedule, until this command is stopped."""
    from cluster.running.deadline import Deadline
    from cluster.running.executors import check_choice
    from cluster.store.locations import locate

    from ..config import load
    from ..running.stages import plain_name, results_folder

    limit = Deadline(timeout).seconds
    job = load(config)
    check_choice(cluster, workers)
    folder = locate(results_folder(job) if results is None else results)

    from ..running.schedule import serve

    # Not `resolve`: a link that is pointed at a new config must be followed afresh in each run.
    parameters = {"config": str(config.absolute()), "results": folder.url, "cluster": cluster, "workers": workers}
    serve(plain_name(job), cron, timezone, parameters | {"timeout": limit if math.isfinite(limit) else None})
