"""A run in three stages. `solve` and `finalise` may be called again after a failure, and do only what is left.

with prepare(job, "bank.zarr") as run, executor(workers=4) as workers:
    solve(run, workers)
    outcome = finalise(run, workers)
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cluster.errors import RunError
from cluster.job.config import Job
from cluster.running.run import Run
from cluster.store.chunks import receipt_names
from cluster.store.locations import locate
from cluster.store.plan import Kind, Partition
from cluster.work import tasks
from cluster.work.executor import Executor
from cluster.work.worker import Solved
from compound import derivatives
from compound.solver import warm_up

_FIGURES: tuple[Kind, ...] = ("sensitivities", "policies", "cells", "groups")
_SOLVED: tuple[Kind, ...] = ("inputs", *_FIGURES)
# Partitions in one task of an audit, which is far quicker than solving them.
_AUDITED_AT_ONCE = 8


@dataclass(frozen=True)
class Outcome:
    #: An absolute path, or an s3:// URL.
    store: str
    #: "complete", or "partial" if some points failed.
    status: str
    points: int
    #: Points with a figure that could not be computed, and points with one that missed its tolerance.
    failed: int
    missed: int
    #: The store that an overwrite has kept, because it has fewer failed points.
    kept: str | None = None

    @property
    def remark(self) -> str:
        """What became of the store that was to be replaced, if it was not."""
        return f"The earlier results are kept in {self.kept}, and this run's are in {self.store}." if self.kept else ""


def prepare(job: Job, store: str | os.PathLike[str], overwrite: bool = False) -> Run:
    """Plan the job, lock the store, and create it or take it up again."""
    return Run(job, locate(store), overwrite)


def solve(run: Run, executor: Executor, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
    """Compute every partition that the store lacks. `progress` hears how many are done, and of how many."""
    with run.location.access():
        _audit(run, executor)
        if any(_pending(run, *_SOLVED, "predictive")):
            run.mark("running")
            if run.job.solver.method.name == "auto":
                warm_up(lattice=True)
            if run.job.allocate or run.job.sensitivities:
                derivatives.warm_up()
        total = run.plan.count(*_SOLVED)
        done = total - sum(1 for _ in _pending(run, *_SOLVED))
        progress(done, total)
        for count, _ in enumerate(_solve_pending(run, executor), done + 1):
            progress(count, total)


def finalise(run: Run, executor: Executor) -> Outcome:
    """Add the predictive figures, set the status, and put the store in its place."""
    if any(_pending(run, *_SOLVED)):
        raise RunError(f"{run.location} cannot be finished while some of its partitions are unsolved")
    with run.location.access():
        if run.plan.draws:
            from cluster.work.predictive.stages import predict

            for partition, receipt in predict(run.work, executor, list(_pending(run, "predictive"))):
                run.tally.add(partition, receipt)
        site = run.work.site.location
        if unseen := run.tally.finished - receipt_names(site):
            run.tally.finished -= unseen
            raise RunError(f"{len(unseen)} solved partitions are not in {site}; do the workers share that storage?")
        failed, missed = run.tally.failed, run.tally.missed
        status = "partial" if failed else "complete"
        run.mark(status, failed_points=failed, missed_points=missed)
        store, kept = run.publish()
    return Outcome(store.url, status, run.job.points.size, failed, missed, kept.url if kept else None)


def _pending(run: Run, *kinds: Kind) -> Iterator[Partition]:
    return (partition for partition in run.plan.partitions(*kinds) if partition.name not in run.tally.finished)


def _audit(run: Run, executor: Executor) -> None:
    """Count as finished what an earlier run left intact."""
    claimed = [partition for partition in _pending(run, *_SOLVED, "predictive") if partition.name in run.unaudited]
    lots = (claimed[start : start + _AUDITED_AT_ONCE] for start in range(0, len(claimed), _AUDITED_AT_ONCE))
    for partitions, receipts in executor.map(tasks.audit, run.work, lots):
        for partition, receipt in zip(partitions, receipts, strict=True):
            if receipt is None:
                run.mark("running")
            else:
                run.tally.add(partition, receipt)
    run.unaudited = set()


def _solve_pending(run: Run, executor: Executor) -> Iterator[Partition]:
    work, draws = run.work, run.job.points.draws
    if draws and draws.samples:  # only the driver has these
        for partition in _pending(run, "inputs"):
            run.tally.add(partition, tasks.write_inputs(work, partition, draws))
            yield partition
    for partition, receipt in executor.map(tasks.draw, work, _pending(run, "inputs")):
        run.tally.add(partition, receipt)
        yield partition
    untouched = _solve_untouched(run, executor)
    items = ((partition, untouched.get((partition.kind, partition.rows), {})) for partition in _pending(run, *_FIGURES))
    for (partition, _), receipt in executor.map(tasks.solve, work, items):
        run.tally.add(partition, receipt)
        yield partition


def _solve_untouched(run: Run, executor: Executor) -> dict[tuple[Kind, range], dict[int, Solved]]:
    """Once for all blocks, the cells and groups that the sweep does not touch."""
    if run.plan.sides == run.plan.shape:
        return {}
    work = run.work
    one_of_each = {(partition.kind, partition.rows): partition for partition in _pending(run, "cells", "groups")}
    needed = (
        partition
        for (kind, rows), partition in one_of_each.items()
        if not all(work.points.touches(work.member(kind, row)[1]) for row in rows)
    )
    return {(part.kind, part.rows): solved for part, solved in executor.map(tasks.solve_untouched, work, needed)}
