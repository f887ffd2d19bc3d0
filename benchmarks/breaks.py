"""Breaks each trusted file on purpose, one line at a time, and shows which test notices.

    python benchmarks/breaks.py [WORD ...]    # all the breaks, or those with a word in their name

Each runs in a copy of the project, with its kernels interpreted. It exits with 1 if a break goes
unnoticed.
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
TESTS = [
    ROOT / f"tests/test_{name}.py"
    for name in (
        "checker",
        "certificate",
        "ranges",
        "team",
        "planners",
        "safe",
        "sensing",
        "discrete",
    )
]
DECIDES, RANGES = "test_checker and decides", "test_ranges and every_point"
DEFINED = "test_checker and all_is_defined"
# By file: a name, a piece of the file, what takes its place, and the tests to run.
BREAKS = {
    "agents/checker/certificate.py": [
        (
            "Adopt with no proof",
            "and self._check(",
            "or self._check(",
            "own_proof",
        ),
        ("No tube needed", "= is_robust or not (", "= True or not (", "own_proof"),
        (
            "Delayed steps need no proof",
            "= self._prove_delayed(trail, inputs)",
            "= True",
            "before_the_first",
        ),
        ("A witness never runs out", " and own.claim.step < own.claim.end", "", "ends_with_the"),
    ],
    "agents/checker/clauses.py": [
        ("No guards", "guards = _partial_predicates(mission)", "guards = []", DEFINED),
    ],
    "agents/checker/integration.py": [
        ("No jumps", "jumps[axis] = sweep.error[axis]", "pass", "across_a_jump"),
        ("A tube is its centre", "if is_tube and (", "if False and (", "across_the_tube"),
        ("RK4 is exact", "if change <= _ROUNDING *", "if change <= 1 + _ROUNDING *", "path_goes"),
    ],
    "agents/checker/logic.py": [
        ("Not false is enough", "first, False) == TRUE", "first, False) != FALSE", "must_suffice"),
    ],
    "agents/checker/past.py": [
        (
            "The past holds between samples",
            "truths[1, index] and not open_[index]",
            "truths[1, index]",
            "past_counts",
        ),
    ],
    "agents/checker/proof.py": [
        ("Any obligations suffice", "result = INSUFFICIENT", "pass", "must_suffice"),
        ("Rejoin anywhere", "if claim.is_robust and step % claim.spacing:", "if False:", "rejoins"),
        ("Start anywhere", "states[now]) >= 0", "states[now]) >= 99", "start_outside"),
    ],
    "agents/checker/reach.py": [
        (
            "Others are slower",
            "= world.input_low[channel]",
            "= world.input_low[channel] / 2",
            "greedy",
        ),
    ],
    "agents/checker/invariance.py": [
        ("A tube stops growing", "_SPARE = 1.01", "_SPARE = 0.5", "steady_radii"),
        ("Others stop with us", "until if step == loop else 0", "0", "chaser"),
        (
            "A tube need not return",
            "if _returns(world, rows, loop, step + 1):",
            "if True:",
            "sideways",
        ),
    ],
    "agents/checker/safety.py": [
        ("No breach", "if excess > own.excess:", "if False:", "leaves_its_limits"),
    ],
    "stlt_gym/systems/separation.py": [
        ("Obstacles are smaller", "(high - low) / 2", "(high - low) / 4", "broad_phase"),
    ],
    "agents/checker/steps.py": [
        (
            "No check between samples",
            "prove_between(world, terms, sweep, between, EVERYONE, True)",
            "0",
            DECIDES,
        ),
        ("One side of an angle's wrap", "if not wraps:", "if True:", DECIDES),
        ("Shapes stand still in a step", ".high = time, until", ".high = time, time", DECIDES),
        ("No bounds", "doubtful |= bounded & 1 << index", "pass", DECIDES),
        ("No margin", " - terms.margin", "", "test_checker and margin"),
        ("All is far", "own.radius + level", "level - 1", DECIDES),
        (
            "Time is a sum",
            "sample_time(world, step + 1)",
            "step * world.dt + world.dt",
            "environments_time",
        ),
    ],
    "agents/checker/tube.py": [
        ("No remainder", "jacobian, sizes, box", "jacobian, sizes[:0], new_vector()", "leaves_out"),
        ("A tube is always defined", "fits &= is_clear or", "fits &= True or", DEFINED),
        ("A tenth less wind", "push_low[axis]) / 2", "push_low[axis]) / 2.2", "pushed_one_way"),
        ("Inputs have no limit", "+ room <= 1", "<= 1", "must_fit"),
        ("A sensor is exact", "abs(gains[axis]) * terms.uncertainty[axis]", "0.0", "biased_sensor"),
        (
            "The start is known",
            "= terms.uncertainty[robot.state_axes[own]]",
            "= 0.0",
            "biased_sensor",
        ),
        ("No rounding", "noise = world.half_gap[channel] + ", "noise = ", "rounding_stays"),
    ],
    "agents/guard.py": [
        (
            "Any action was applied",
            "if action != controller.applied.tolist():",
            "if False:",
            "wrapper_inside_the_filter_is_watched",
        ),
    ],
    "stlt_gym/logic/derivative.py": [
        ("A square is half as curved", "second = 2.0", "second = 1.0", RANGES),
    ],
    "stlt_gym/logic/guards.py": [
        (
            "A guard on the wrong side",
            "_bounded(a, side, b",
            "_bounded(a, other, b",
            f"{RANGES} and where",
        ),
    ],
    "stlt_gym/logic/interval.py": [
        ("A sine is flat", "math.sqrt(1 - least * least)", "0.5", f"{RANGES} and sin"),
        ("mod has no period's end", " and a % c <= b % c", "", f"{RANGES} and mod"),
        (
            "A root is always defined",
            "        return a < 0\n",
            "        return False\n",
            f"{RANGES} and sqrt",
        ),
    ],
    "stlt_gym/logic/tape.py": [
        ("Any power is a square", 'Call("^", (base, Number(2.0)))', 'Call("^", (base, _))', RANGES),
    ],
    "stlt_gym/systems/enclosure.py": [
        ("A path never overshoots its ends", "if fall <= 0 or rise <= 0:", "if True:", DECIDES),
    ],
    "stlt_gym/systems/forecast.py": [
        ("No wind in a delay", "grown + push", "grown", "forecasts_bound"),
    ],
    "stlt_gym/env/taken.py": [
        ("A measurement is true", "low > 0 or high < 0 or", "True or", "satisfied_is_about"),
    ],
    "stlt_gym/systems/linearisation.py": [
        (
            "No remainder from a step",
            "remainder[row] = result.extra",
            "remainder[row] = 0.0",
            "leaves_out",
        ),
    ],
}


def first_failure(file, piece, replacement, selection):
    with tempfile.TemporaryDirectory() as folder:
        for source, name in PACKAGES.items():
            shutil.copytree(ROOT / source, Path(folder, name))
        text = (path := Path(folder, file.replace("agents", "stlt_agents"))).read_text()
        if text.count(piece) != 1:
            sys.exit(f"{file} has {piece!r} {text.count(piece)} times. Update this script.")
        path.write_text(text.replace(piece, replacement))
        command = [sys.executable, "-m", "pytest", "-x", "-k", selection, *map(str, TESTS)]
        variables = os.environ | {"PYTHONPATH": folder, "COLUMNS": "300", "NUMBA_DISABLE_JIT": "1"}
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    # Only a wrong answer counts, not a copy that fails to run.
    found = re.search(r"^FAILED \S+::(.+?) - (?:assert|Assertion|Failed: DID)", done.stdout, re.M)
    return found and found[1]


if __name__ == "__main__":
    failures = []

    def rows():
        for file, breaks in BREAKS.items():
            for name, *change in breaks:
                if any(word in name for word in sys.argv[1:] or [""]):
                    failures.append(first_failure(file, *change))
                    yield f"`{file}`", name, f"`{failures[-1]}`" if failures[-1] else "UNNOTICED"

    print_table(["File", "Break", "Test that fails"], rows())
    sys.exit(not all(failures))
