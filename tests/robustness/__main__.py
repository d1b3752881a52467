"""The long search. It fails if a figure is outside its estimate, if anything crashes, or if too little is checked."""

import argparse
import contextlib
import functools
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.robustness.cases import case_of, kind_of
from tests.robustness.search import line_of, tried
from tests.robustness.tally import faults, passes, tally


def lines_in(path):
    """By seed. A line that a stop cut short is passed over."""
    found = {}
    for text in path.read_text().splitlines() if path.exists() else ():
        with contextlib.suppress(json.JSONDecodeError):
            line = json.loads(text)
            found[line["seed"]] = line
    return found


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.robustness", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("end", type=int, nargs="?", help="one past the last; without it, the first is shown in full")
    parser.add_argument("--out", type=Path, default=Path("search.jsonl"), help="gets a line a seed, and is resumed")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--limit", type=float, default=2.0, help="the processor's seconds for one seed; 0 for no limit")
    parser.add_argument("--kind", default="", help="only the seeds whose kind of model has this in its name")
    options = parser.parse_args(arguments)
    if options.end is None:
        case = case_of(options.first)
        print(case.kind, f"at level {case.level} and tolerance {case.tolerance or 'the default'}:", *case.figures)
        print(json.dumps(case.written), *tried(case)[0], sep="\n")
        return 0
    seeds = [seed for seed in range(options.first, options.end) if options.kind in kind_of(seed)[0]]
    done = lines_in(options.out)
    work, left = functools.partial(line_of, limit=options.limit), [seed for seed in seeds if seed not in done]
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("a") as out, ProcessPoolExecutor(options.jobs) as pool:
        out.write("\n" * (options.out.read_text()[-1:] not in "\n"))
        for line in (pool.map if options.jobs > 1 else map)(work, left):
            print(json.dumps(line), file=out, flush=True)
            done[line["seed"]] = line
    lines = [done[seed] for seed in seeds]
    print(*(f"seed {seed}: {verdict}" for seed, verdict in faults(lines)), tally(lines), sep="\n")
    return 0 if passes(lines) else 1


if __name__ == "__main__":
    sys.exit(main())
