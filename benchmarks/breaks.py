"""Breaks the checker on purpose, one line at a time, and shows which test notices.

    python benchmarks/breaks.py [WORD ...]    # all the breaks, or those with a word in their name

Each runs in a copy of the project. It exits with 1 if a break goes unnoticed.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import print_table

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = {"stlt_gym": "stlt_gym", "agents": "stlt_agents", "envs_configs": "stlt_missions"}
STEPS, TUBE = "stlt_agents/checker/steps.py", "stlt_agents/checker/tube.py"
PROOF = "stlt_agents/checker/proof.py"
# A file, a piece of it, what takes its place, and the tests to run.
BREAKS = {
    "No check between samples": (
        STEPS,
        "return prove_between(world, terms, sweep, between, robots, True)",
        "return not prove_at_end(world, terms, sweep, between, robots)",
        "whatever_is_proved",
    ),
    "A path never overshoots its ends": (
        "stlt_gym/systems/enclosure.py",
        "if fall <= 0 or rise <= 0:",
        "if True:",
        "between_samples_decides",
    ),
    "One side of an angle's wrap": (STEPS, "if not wraps:", "if True:", "between_samples_decides"),
    "Shapes stand still within a step": (STEPS, "time, time + duration", "time, time", "decides"),
    "No bounds": (STEPS, "doubtful |= bounded & 1 << index", "pass", "between_samples_decides"),
    "No margin": (STEPS, " - terms.margin", "", "margin"),
    "Any obligations suffice": (PROOF, "result = INSUFFICIENT", "pass", "suffice"),
    "No remainder": (
        TUBE,
        "jacobian, sizes, box)",
        "jacobian, sizes[:0], new_vector())",
        "leaves_out",
    ),
    "A tenth less wind": (
        TUBE,
        "world.push_low[axis]) / 2",
        "world.push_low[axis]) / 2.2",
        "stay_in",
    ),
    "Inputs have no limit": (TUBE, "+ spread <= 1", "<= 1", "must_fit"),
    "Rejoin anywhere": (
        PROOF,
        "if claim.is_robust and step % claim.spacing:",
        "if False:",
        "rejoins",
    ),
}


def first_failure(file, piece, replacement, selection):
    with tempfile.TemporaryDirectory() as folder:
        for source, name in PACKAGES.items():
            shutil.copytree(ROOT / source, Path(folder, name))
        text = (path := Path(folder, file)).read_text()
        if text.count(piece) != 1:
            sys.exit(f"{file} has {piece!r} {text.count(piece)} times. Update this script.")
        path.write_text(text.replace(piece, replacement))
        command = [sys.executable, "-m", "pytest", ROOT / "tests/test_checker.py", "-x", "-k"]
        variables = os.environ | {"PYTHONPATH": folder, "COLUMNS": "300"}
        done = subprocess.run(
            [*command, selection], cwd=folder, env=variables, capture_output=True, text=True
        )
    # Only a wrong answer counts, not a copy that fails to compile.
    found = re.search(r"^FAILED \S+::(.+?) - (?:assert|Assertion)", done.stdout, re.M)
    return found and found[1]


if __name__ == "__main__":
    names = [name for name in BREAKS if any(word in name for word in sys.argv[1:] or [""])]
    failures = []

    def rows():
        for name in names:
            failures.append(first_failure(*BREAKS[name]))
            yield name, f"`{failures[-1]}`" if failures[-1] else "UNNOTICED"

    print_table(["Break", "Test that fails"], rows())
    sys.exit(not all(failures))
