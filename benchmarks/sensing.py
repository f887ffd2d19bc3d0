"""The promise with two steps of delay and a sensor error of 0.02 on every state.

    python benchmarks/sensing.py [EPISODES [KIND ...]]

Bad policies fly the windy missions through `Shield`. The judge is the plant, and rules on the true
states. The sensor is biased, flips, lags the motion or is random, always up to its bound.
"""

import math
import sys
from pathlib import Path

from episodes import Tally
from judge import Task
from measure import print_table
from wind import fly_many

WIDE = Path(__file__).parent.parent / "tests" / "missions" / "wide"

if __name__ == "__main__":
    kinds = sys.argv[2:] or ["point", "mass", "drone"]
    paths = [path for kind in kinds for path in sorted(WIDE.glob(f"windy_{kind}_*.yaml"))]
    each, results = math.ceil(int(sys.argv[1] if sys.argv[1:] else 2000) / len(paths)), []

    def rows():
        for path in paths:
            results.append(fly_many(path, each, delay=2 * Task(path).dt, sensor_error=0.02))
            yield path.stem, *results[-1]
        tallies, lapses = zip(*results, strict=True)
        yield "**All**", sum(tallies, Tally()), sum(lapses)

    print_table(["Mission", "Episodes lost", "Not certified throughout"], rows())
    sys.exit(any(tally.lost or lapsed for tally, lapsed in results))
