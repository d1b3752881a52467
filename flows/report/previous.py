"""Finding the run that a report compares itself with."""

import json
import warnings
from typing import Any

from cluster.errors import RunError
from cluster.store.reader import as_of

from ..summary.cube import Cube
from ..summary.history import complete_runs, place_in_time
from .reading import Reading


def earlier_runs(cube: Cube) -> dict[str, dict[str, Any]]:
    """The attributes of the complete runs of the same name, in the same folder, that come before it. Oldest first."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "left out of the history")  # the folder may hold anybody's stores
        runs = complete_runs(cube.location.split()[0])
    return {
        url: attributes
        for url, attributes in runs.items()
        if place_in_time(attributes) < place_in_time(cube.attributes)
        and json.loads(attributes["config"])["name"] == cube.config["name"]
    }


def previous_run(run: Reading) -> tuple[Reading | None, str]:
    """The last of the earlier runs; or why it cannot serve."""
    try:
        for url, attributes in reversed(earlier_runs(run.cube).items()):
            earlier = Reading(Cube(url))
            if not (obstacle := obstacle_between(run, earlier)):
                earlier.total()  # now, so that damage to it does not cost this run its report
                return earlier, ""
            return None, f"The previous run, as of {as_of(attributes)}, cannot be compared: {obstacle}."
    except RunError as error:
        return None, f"Earlier runs could not be read: {error}"
    return None, ""


def obstacle_between(run: Reading, earlier: Reading) -> str:
    """Why the two cannot be compared. If they can, the earlier is moved to this run's reference point."""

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
