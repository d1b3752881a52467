"""The time and memory of whole commands, with the solver already compiled.

python tests/benchmarks/commands.py [--repeats N]

Each line gives the quickest of the repeats. Memory is the most that one process held. The last line is a flow
that does nothing, on Prefect's own temporary server, against which the fixed cost of a run is judged.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
BANK, ONE_CELL = (str(ROOT / "configs" / name) for name in ("bank.yaml", "halperin.yaml"))
COMPOUND = ("-m", "flows")
EMPTY_FLOW = "import flows.running, prefect; prefect.flow(lambda: None, name='empty')()"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(folder, *arguments, **settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment = inherited | {"PYTHONPATH": str(ROOT), "PREFECT_HOME": f"{folder}/prefect"} | settings
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, *arguments], cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
        if status:
            log.seek(0)
            sys.exit(f"{' '.join(arguments)} failed:\n{log.read().decode()}")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))


def report(name, cost, remark=""):
    print(f"{name:42}{cost.seconds:8.2f}{cost.cpu_seconds:8.2f}{cost.megabytes:7.0f}  {remark}", flush=True)


def verdict(met, target):
    return f"{'meets' if met else 'MISSES'} {target}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as folder:

        def best(*arguments, **settings):
            return min(measure(folder, *arguments, **settings) for _ in range(repeats))

        measure(folder, *COMPOUND, "run", BANK, "--direct")  # compiles, if that is needed
        print(f"{f'{os.cpu_count()} cores':42}{'wall s':>8}{'CPU s':>8}{'MB':>7}")
        cost = best(*COMPOUND, "--help")
        report("--help", cost, verdict(cost.seconds < 0.5, "0.5 s"))
        report("check, the bank", best(*COMPOUND, "check", BANK))
        cost = best(*COMPOUND, "run", BANK, "--direct")
        report("run --direct, the bank", cost, verdict(cost.seconds < 5 and cost.megabytes < 1000, "5 s and 1 GB"))
        report("run, one cell, creating Prefect's database", measure(folder, *COMPOUND, "run", ONE_CELL))
        report("run, one cell: the fixed cost", fixed := best(*COMPOUND, "run", ONE_CELL))
        report("run, the bank", best(*COMPOUND, "run", BANK))
        empty = best("-c", EMPTY_FLOW, PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS="600")
        report("an empty Prefect flow", empty, f"the fixed cost is {fixed.seconds / empty.seconds:.2f} times this")


if __name__ == "__main__":
    main()
