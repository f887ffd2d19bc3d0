"""Times the product beside its peers, then how it scales.

The peers are installed from PyPI into an environment of their own, which is kept for next time.
"""

import argparse
import json
import os
import subprocess
import venv
from pathlib import Path

import scaling
from measure import machine, print_table
from races import RACES

HERE = Path(__file__).resolve().parent
PEERS = [
    "rtamt==0.4.10",
    "mstlo-python==0.2.2",
    "cbfpy==0.1.0",
    "elastiqp",
    "hj-reachability==0.7.0",
]
# What cbfpy's README recommends for a CPU.
SETTINGS = {
    "barriers": {
        "JAX_ENABLE_X64": "1",
        "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
        "OPENBLAS_NUM_THREADS": "1",
    }
}


def rows(python, names):
    for name in names:
        command, variables = [python, HERE / "races.py", name], os.environ | SETTINGS.get(name, {})
        output = subprocess.run(
            command, env=variables, stdout=subprocess.PIPE, text=True, check=True
        ).stdout
        for work, ours, peer, theirs, unit, figure, relation, target in json.loads(
            output.splitlines()[-1]
        ):
            is_met = figure >= target if relation == ">=" else figure <= target
            times = [
                ""
                if t is None
                else f"{float(f'{t / unit:.3g}'):,g} {'µs' if unit < 1e-3 else 'ms'}"
                for t in (ours, theirs)
            ]
            kind = "" if ours is None else "× faster" if relation == ">=" else "× its time"
            goal = f"{'≥' if relation == '>=' else '≤'} {target}: {'met' if is_met else 'MISSED'}"
            yield work, times[0], peer, times[1], f"{float(f'{figure:.3g}'):,g}{kind}", goal


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peers", type=Path, default=HERE.parent / ".venv-peers", help="their environment"
    )
    parser.add_argument(
        "--only", nargs="+", choices=[*RACES, "scaling"], default=[*RACES, "scaling"]
    )
    options = parser.parse_args()
    python = options.peers / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (options.peers / "ready").exists():
        venv.create(options.peers, with_pip=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "-e", HERE.parent, *PEERS], check=True
        )
        (options.peers / "ready").touch()
    print(machine(), end="\n\n")
    print_table(
        ["Work", "stlt-gym", "Peer", "Its time", "Result", "Target"],
        rows(python, [n for n in options.only if n in RACES]),
    )
    if "scaling" in options.only:
        scaling.main()
