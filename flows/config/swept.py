"""What to warn of where a sweep moves cells whose parameters are solved."""

from collections.abc import Collection, Iterator

from cluster.job.config import Job
from compound.errors import ModelError
from compound.judgement.stresses import doubtful_sets, weak_stresses
from compound.models.parameters import solutions_in

# About this many parameter sets are solved to look for bad fits, which takes a fraction of a second.
_SAMPLE, _FEWEST = 4096, 16


def sweep_slips(job: Job) -> Iterator[ModelError]:
    """Each in the form of an error, as `likely_slips` gives them."""
    model, points = job.portfolio, job.points
    solved = [j for j, cell in enumerate(model.cells) if job.sweep and any(solutions_in(cell))]
    if not solved:
        return
    stresses: list[Collection[str]] = [*([axis.parameter] for axis in points.grid.values()), *points.cases.values()]
    stresses.append(points.draws.paths if points.draws else [])
    yield from (slip.inside("sweep") for slip in weak_stresses(model, stresses))
    touched = [j for j in solved if points.places(j)]
    for position in touched:
        most = max(_SAMPLE // len(touched), _FEWEST)
        side = max(int(most ** (1 / (len(points.axes([position])) + bool(points.draws) or 1))), 2)
        strides = [max((size - 1) // (side - 1), 1) for size in points.shape]
        if points.cases:  # they have no order, so none stands for its neighbours
            strides[len(points.grid)] = 1
        for direction in (1, -1):  # from each end of the grid, where the strain is greatest
            block = tuple(slice(None, None, direction * stride) for stride in strides)
            inputs = points.draws.between(0, min(points.draws.size, side)) if points.draws else None
            batch, _ = points.batch([position], block, inputs)
            if batch.valid.any() and (slips := list(doubtful_sets(batch.rows(batch.valid).stacked))):
                yield from (slip.inside("sweep") for slip in slips)
                break
