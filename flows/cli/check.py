"""`compound check`: validate a config, and print the size of its job."""

from flows.cli.options import ConfigFile


def check(config: ConfigFile) -> None:
    """Validate a config, and print the size of the job."""
    from rich.filesize import decimal

    from flows.config import load
    from flows.terminal import printable, say

    job = load(config)
    size = job.size
    sweep = " x ".join(f"{name} {length:,}" for name, length in size.dimensions.items())
    facts = {
        "name": job.name,
        "cells": f"{size.cells:,}",
        "levels": ", ".join(f"{level:.12g}" for level in job.levels),
        "method": f"{job.solver.method.name}, to a tolerance of {job.solver.tolerance_for(job.portfolio):g}",
        "points": f"{size.points:,}" + (f" ({sweep})" if sweep else ""),
        "groups": size.groups and f"{size.groups:,}",
        "sensitivities": size.parameters and f"{size.parameters:,} parameters",
        "results": f"{decimal(size.bytes)} before compression",
    }
    say(f"{printable(config)} is valid.")
    for name, fact in facts.items():
        if fact:
            say(f"  {name:15}{printable(fact)}")
