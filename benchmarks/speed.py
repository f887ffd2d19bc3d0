"""Times the product against its rivals, and prints one table.

A race whose rival is not installed here runs in an environment of the peers' own, which is made
from PyPI and kept for next time.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import venv
from pathlib import Path

from measure import machine, print_table

HERE = Path(__file__).resolve().parent
PEERS = [
    "casadi",
    "highspy",
    "rtamt==0.4.10",
    "mstlo-python==0.2.2",
    "cbfpy==0.1.0",
    "elastiqp",
    "hj-reachability==0.7.0",
]
# For each race, its file and the peers' modules that it imports.
RACES = {
    "plans": ("targets", ["highspy"]),
    "quadrotor": ("targets", ["casadi"]),
    "filters": ("targets", []),
    "vectors": ("targets", []),
    "online": ("races", ["mstlo_python"]),
    "offline": ("races", ["rtamt"]),
    "barriers": ("races", ["cbfpy", "elastiqp"]),
    "reachability": ("races", ["hj_reachability"]),
}
# What cbfpy's README recommends for a CPU.
SETTINGS = {
    "barriers": {
        "JAX_ENABLE_X64": "1",
        "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
        "OPENBLAS_NUM_THREADS": "1",
    }
}


def python_with(modules, folder):
    if all(map(importlib.util.find_spec, modules)):
        return sys.executable
    python, stamp = (
        folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python"),
        folder / "ready",
    )
    wanted = [str(HERE.parent), *PEERS]
    if not stamp.exists() or stamp.read_text().splitlines() != wanted:
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "-e", *wanted], check=True)
        stamp.write_text("\n".join(wanted))
    return python


def rows(options, failed):
    for name in options.only:
        python = python_with(RACES[name][1], options.peers)
        command = [python, __file__, "--race", name, "--rounds", str(options.rounds)]
        variables = os.environ | SETTINGS.get(name, {})
        done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True)
        if done.returncode:
            failed.append(name)
            yield f"`{name}`", "", "", "", "FAILED"
        else:
            yield from json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=RACES, default=RACES)
    add("--rounds", type=int, default=3, help="more give steadier medians")
    add("--peers", type=Path, default=HERE.parent / ".venv-peers", help="their environment")
    add("--race", choices=RACES, help="run one in this process, and print its rows as JSON")
    options, failed = parser.parse_args(), []
    if options.race:
        race = getattr(importlib.import_module(RACES[options.race][0]), options.race)
        print(json.dumps(list(race(options.rounds))))
        return
    print(machine(), end="\n\n")
    print_table(["Work", "stlt-gym", "Against", "Its time", "Result"], rows(options, failed))
    if failed:
        sys.exit(f"These races failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
