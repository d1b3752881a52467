import os
import runpy
import sys


def run_module(arguments, log):
    """As `python -m`, with all output in a file."""
    with open(log, "w") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    sys.argv = arguments
    runpy.run_module(arguments[0], run_name="__main__")
