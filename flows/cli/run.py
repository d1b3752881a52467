"""`compound run`: the main job."""

import shlex
from typing import Annotated

import typer

from .exits import Status, ended_by
from .options import Cluster, ConfigFile, Timeout, Workers


def run(
    config: ConfigFile,
    store: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="A folder or an s3:// URL. One that holds the same inputs is resumed. "
            "By default, results/<name>/<UTC time>.zarr.",
        ),
    ] = None,
    cluster: Cluster = None,
    workers: Workers = None,
    direct: Annotated[bool, typer.Option("--direct", help="Use neither Prefect nor Dask, for a quick answer.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the store, once this run is done.")] = False,
    as_of: Annotated[
        str | None, typer.Option(metavar="DATE", help="The date that the figures stand for, such as 2026-03-31.")
    ] = None,
    timeout: Timeout = None,
) -> None:
    """Compute capital, as a Prefect flow on a Dask cluster, and store it."""
    from cluster.running.deadline import Deadline

    from ..config import load
    from ..running.capital import execute
    from ..running.stages import Stages, dated
    from ..terminal import note, printable, say
    from .progress import Progress

    deadline = Deadline(timeout)
    job = dated(load(config), as_of)
    progress = Progress()
    stages = Stages(job, store, cluster, workers, direct, overwrite, progress.update, deadline)
    with ended_by(deadline.left, deadline.error()), stages:
        try:
            with progress.shown(f"Running {printable(job.name)}" + ("" if direct else " with Prefect and Dask")):
                outcome = execute(stages, str(config))
        except BaseException:
            if stages.has_begun:
                note(f"Stopped. To resume, repeat the command with --store {shlex.quote(stages.location.url)}")
            raise

    from ..summary.cube import Cube
    from ..summary.tables import print_summary, problems

    cube = Cube(outcome.store)
    print_summary(cube)
    say(f"Store: {printable(outcome.store)}")
    say(f"Open it with: xarray.open_zarr({outcome.store!r})")
    for line in problems(cube):
        note(line)
    if outcome.remark:
        note(outcome.remark)
    if outcome.failed or outcome.missed:
        raise typer.Exit(Status.PARTIAL)
