"""`compound check`: validate a config, and print the size of its job."""

from .options import ConfigFile


def check(config: ConfigFile) -> None:
    """Validate a config, and print the size of the job and any parameters that are solved."""
    from rich.filesize import decimal

    from ..config import load
    from ..summary.solved import SOLVED, STATED, solved_rows, stated_rows
    from ..terminal import print_table, printable, say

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
    if solved := solved_rows(job.portfolio):
        say()
        print_table(SOLVED, solved, title="Solved parameters", left=(0, 1))
        say()
        print_table(STATED, stated_rows(job.portfolio), title="How well they meet what was stated", left=(0, 1, 2))
