"""Finding the run that a report compares itself with."""

import json
import os
import warnings

from cluster.errors import RunError
from cluster.store.locations import Bucket, Location
from flows.report.blocks import moment
from flows.report.reading import Reading
from flows.summary.cube import Cube
from flows.summary.history import complete_runs


def parent_of(location: Location) -> tuple[Location, str]:
    """The folder, which may be the root of a bucket, and the name in it."""
    folder, name = location.url.rsplit("/", 1) if isinstance(location, Bucket) else os.path.split(location.url)
    return type(location)(folder), name


def previous_run(run: Reading) -> tuple[Reading | None, str]:
    """The last complete run of the same name that began earlier, in the same folder; or why it cannot serve."""
    cube = run.cube
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "left out of the history")  # the folder may hold anybody's stores
            runs = complete_runs(parent_of(cube.location)[0])
        for url, attributes in reversed(runs.items()):
            if attributes["created"] >= cube.attributes["created"]:
                continue
            if json.loads(attributes["config"])["name"] == cube.config["name"]:
                earlier = Reading(Cube(url))
                if not (obstacle := _obstacle(run, earlier)):
                    earlier.total()  # now, so that damage to it does not cost this run its report
                    return earlier, ""
                return None, f"The previous run, of {moment(attributes['created'])}, cannot be compared: {obstacle}."
    except RunError as error:
        return None, f"Earlier runs could not be read: {error}"
    return None, ""


def _obstacle(run: Reading, earlier: Reading) -> str:
    def meanings(reading: Reading) -> dict[str, str]:
        return {name: reading.cube.arrays[name].attrs["long_name"] for name in reading.point}

    if earlier.cube.config.get("currency") != run.cube.config.get("currency"):
        return "its currency differs"
    if not set(earlier.cube.levels) & set(run.cube.levels):
        return "it has none of these levels"
    if bool(earlier.cube.draws) != bool(run.cube.draws):
        return "only one of the two has draws"
    if meanings(earlier) != meanings(run):
        return "its grid differs"
    if earlier.coordinates != run.coordinates:
        found = {name: earlier.cube.read(name).tolist() for name in run.point}
        if any(value not in found[name] for name, value in run.coordinates.items()):
            return "its grid lacks this run's reference point"
        earlier.point = {name: found[name].index(value) for name, value in run.coordinates.items()}
        earlier.coordinates = run.coordinates
    return ""
