"""Runs a range of seeds, prints every problem that was not answered rightly, and counts the outcomes."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from .judging import FAULTS
from .kinds import KINDS


def main():
    parser = argparse.ArgumentParser(prog="python -m sweep", description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("start", type=int, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", help="one past the last seed; without it, show the one problem")
    parser.add_argument("--seconds", type=float, default=30, help="the CPU time after which a route counts as slow")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    seeds, counts = range(options.start, options.stop or options.start + 1), Counter()
    with ProcessPoolExecutor(options.workers) as pool:
        each = pool.map if options.workers > 1 else map
        for seed, (script, verdicts) in zip(
            seeds, each(partial(KINDS[options.kind].judge, seconds=options.seconds), seeds)
        ):
            if options.stop is None:
                print(script)
            for verdict in verdicts:
                counts[verdict.route, verdict.outcome] += 1
                if verdict.outcome != "right":
                    print(f"seed {seed}, {verdict.route}, {verdict.outcome}: {verdict.detail[:200]}", flush=True)
    for route in sorted({route for route, _ in counts}):
        print(f"{route}:", ", ".join(f"{n} {outcome}" for (r, outcome), n in sorted(counts.items()) if r == route))
    return any(outcome in FAULTS for _, outcome in counts)


if __name__ == "__main__":
    sys.exit(main())
