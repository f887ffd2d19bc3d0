"""How long `stlt-gym monitor` takes on a million rows, from the command's start to its end.

Each verdict is checked against a spike that is planted in one row.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import machine, print_table, side_by_side

FORMULA = "G(x < 2) & G(v > 0.5 -> F[0,5] v < 0)"
SPIKE = 5.0
STEP = 1000  # microseconds


def write_log(path, rows, jitter, slow_every):
    """Eight columns. With `slow_every`, v is filled in only one row of that many."""
    rng = np.random.default_rng(0)
    stamps = np.arange(rows) * STEP + rng.integers(0, jitter + 1, rows)
    x, v = rng.uniform(-1, 1, rows), np.sin(stamps * 1e-6)
    x[rows * 9 // 10] = SPIKE
    with path.open("w") as file:
        file.write("TimeUS,x,v,a,b,c,d,e\n")
        for row, (stamp, one, other) in enumerate(zip(stamps.tolist(), x, v, strict=True)):
            slow = "" if row % slow_every else f"{other:.6f}"
            file.write(f"{stamp},{one:.6f},{slow}{f',{one:.6f}' * 5}\n")


def judge(path):
    command = [sys.executable, "-m", "stlt_agents.cli", "monitor", FORMULA, path, "--json"]
    result = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    assert (result["verdict"], result["parts"][0]["robustness"]) == ("violated", 2 - SPIKE), result


def main(rows=1_000_000):
    kinds = {"even": (0, 1), "jittered": (STEP // 2, 1), "jittered, two rates": (STEP // 2, 10)}
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: Path(folder, f"{index}.csv") for index, name in enumerate(kinds)}
        for name, kind in kinds.items():
            write_log(paths[name], rows, *kind)
        seconds = side_by_side(3, **{name: lambda p=p: judge(p) for name, p in paths.items()})
        print(f"{rows:,} rows; {machine()}\n")
        print_table(
            ["Stamps", "MB", "Seconds"],
            ([n, f"{p.stat().st_size / 1e6:.0f}", f"{seconds[n]:.1f}"] for n, p in paths.items()),
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
