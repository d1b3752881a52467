"""The long search: `python -m tests.robustness FIRST_SEED END_SEED`. It fails if any error estimate is too small."""

import sys
import time
from collections import Counter

from tests.robustness.check import check
from tests.robustness.models import random_model

counts = Counter()
for seed in range(int(sys.argv[1]), int(sys.argv[2])):
    model, level = random_model(seed)
    start = time.process_time()
    try:
        verdict = check(model, level)
    except Exception as error:
        counts["raised"] += 1
        print(seed, level, repr(error), model.to_dict(), flush=True)
        continue
    counts[verdict.method] += 1
    counts["warned"] += verdict.warned
    counts[verdict.outcome] += 1
    counts["checked to 1e-6"] += bool(verdict.outcome == "passed" and verdict.witness <= 1e-6)
    counts["checked to 1e-3"] += bool(verdict.outcome == "passed" and verdict.witness <= 1e-3)
    if verdict.warned or verdict.outcome != "passed":
        print(seed, level, verdict, f"{time.process_time() - start:.1f} s", model.to_dict(), flush=True)
print(dict(counts))
sys.exit(1 if counts["discordant"] + counts["raised"] else 0)
