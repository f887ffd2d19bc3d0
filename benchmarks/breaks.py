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
        "tails",
        "surprises",
        "among_others",
        "maps",
        "wheels",
    )
]
DECIDES, RANGES = "test_checker and decides", "test_ranges and every_point"
DEFINED, EDGE = "test_checker and all_is_defined", "ends_where_it_must"
MAP, MAP_RANGE, WHEELS = "depth_is_that_of", "range_on_a_box", "wheeled_tube_holds"
# By file: a name, a piece of the file, what takes its place, and the tests to run.
BREAKS = {
    "agents/checker/braking.py": [
        (
            "Braking needs no proof",
            "        if doubtful:\n",
            "        if False:\n",
            f"{EDGE} and wire",
        ),
        (
            "Braking for long enough is a stop",
            "step - 1, EVERYONE, False",
            "step - 1, 0, False",
            f"{EDGE} and stuck_brakes",
        ),
        (
            "Others stop with us",
            "braking.reach, step, seconds)",
            "braking.reach, step, world.dt)",
            "cannot_come_back",
        ),
        (
            "A tail is one step",
            "claim.until if is_tail else first + 1",
            "first + 1",
            f"{EDGE} and late_rule",
        ),
        ("Rules hold only at samples", "|= rule.first < last", "|= False", f"{EDGE} and wire"),
        (
            "Brakes have no limit",
            "min(max(total, -1.0), 1.0) if",
            "total if",
            f"{EDGE} and braking",
        ),
    ],
    "agents/checker/certificate.py": [
        (
            "A witness never runs out",
            "(own.claim.step < own.claim.end or own.claim.until > 0)",
            "True",
            "ends_with_the",
        ),
    ],
    "agents/checker/clauses.py": [
        ("No guards", "guards = _partial_predicates(source)", "guards = []", DEFINED),
    ],
    "agents/checker/flags.py": [
        (
            "Safe in a breach",
            "history.was_safe and history.breach == NO_BREACH",
            "history.was_safe",
            "on_their_way and helps",
        ),
        ("Certified need not be safe", "= safe and is_kept", "= is_kept", "both_flags_fall"),
        ("A broken rule is forgotten", "= history.is_intact and ", "= ", "crossed_between"),
        ("A cut episode is certified", " and not is_cut", "", "cut_short_by_a_time_limit"),
        (
            "A goal that reads an other is met",
            " and not terms.goals_read_others",
            "",
            "reads_an_other",
        ),
        (
            "Nothing outlasts a verdict",
            "(history.outlasts and is_over(history))",
            "False",
            "both_flags_fall",
        ),
        (
            "Others are as predicted",
            "return not terms.has_others and ",
            "return ",
            "arrive_in_time",
        ),
        ("A path covers the wind", "own.covers_plant and lasts", "lasts", "only_in_calm"),
        (
            "Delayed steps need no proof",
            " and own.is_grounded\n",
            "\n",
            f"{EDGE} and wire_in_a_delay",
        ),
        (
            "Delayed steps keep no rules",
            "len(braking.rules) * is_ruled",
            "0",
            f"{EDGE} and wire_in_a_delay",
        ),
        (
            "A map may start anywhere",
            "is_ruled and terms.stride == 1",
            "False",
            "a_map_that_starts",
        ),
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
            "truths[last, index] and not open_[index]",
            "truths[last, index]",
            "past_counts",
        ),
    ],
    "agents/checker/proof.py": [
        ("Any obligations suffice", "result = INSUFFICIENT", "pass", "must_suffice"),
        (
            "Rejoin anywhere",
            "if claim.is_robust and not is_checkpoint(claim, step):",
            "if False:",
            "rejoins",
        ),
        ("Start anywhere", "states[now]) >= 0", "states[now]) >= 99", "start_outside"),
    ],
    "agents/checker/reach.py": [
        (
            "Others are slower",
            "= theirs.input_low[channel]",
            "= theirs.input_low[channel] / 2",
            "arrive_in_time",
        ),
        ("A broken bound still holds", " and start.low[axis] >= floor", "", "leaves_its_heading"),
    ],
    "agents/checker/review.py": [
        (
            "Parameters never move",
            "is_moved |= values[at] != history.scene[at] and at < count",
            "pass",
            "mark_that_moves",
        ),
        (
            "Nobody moves the robot",
            "is_pushed |= estimate.states[index, axis] != before",
            "pass",
            "put_elsewhere",
        ),
        (
            "Any inputs were ours",
            "is_obeyed &= inputs[terms.delay, channel] == history.given[channel]",
            "pass",
            "other_inputs and not trip",
        ),
        (
            "No breach by us",
            "if excess / terms.tolerance[axis] > worst:",
            "if False:",
            "push_has_broken",
        ),
        ("No breach by others", "if excess > history.excess:", "if False:", "leaves_its_limits"),
        (
            "Every step keeps the rules",
            "if is_watched and rule.first",
            "if False and rule.first",
            "crossed_between",
        ),
        (
            "What was foreseen is settled",
            "if is_met else FOREVER",
            "if is_met else history.settled",
            "on_their_way and hinders",
        ),
        (
            "Delayed steps are not judged again",
            "is_rewritten |= _record_locked_steps(world, terms, episode, scratch.rows)",
            "pass",
            "on_their_way and hinders",
        ),
        ("A drift needs no new proof", "if not excess <= 0:", "if False:", "drift_too_small"),
        (
            "Obligations suffice for any past",
            "if not goals.suffices or not obligations_suffice(",
            "if not goals.suffices and not obligations_suffice(",
            "other_inputs_trip and speed",
        ),
    ],
    "agents/checker/store.py": [
        ("Adopt with no proof", "and self._check(", "or self._check(", "own_proof"),
        ("No tube needed", "= is_robust or not (", "= True or not (", "own_proof"),
    ],
    "agents/checker/tail.py": [
        (
            "A tail's box is one step's",
            "= seconds, sweep.time + seconds",
            "= world.dt, sweep.time + seconds",
            f"{EDGE} and creep",
        ),
        (
            "A tail owes nothing",
            " | prove_throughout(world, terms, sweep, rows.obligations, step)",
            "",
            f"{EDGE} and creep",
        ),
        ("A creep is a rest", "AT_REST = 1e-3", "AT_REST = 1e3", f"{EDGE} and creep"),
        (
            "No wind in a tail",
            "disturbance_radius(world, terms, axis, math.inf) + error",
            "error",
            "widest_swing",
        ),
        (
            "Holding takes any input",
            "fits &= abs(rows.actions[step, channel]) + room <= 1",
            "pass",
            f"{EDGE} and force_for",
        ),
        (
            "A hold ignores the time",
            " and not terms.robots[index].is_timed",
            "",
            f"{EDGE} and growing_wind",
        ),
        (
            "A series ends where it is cut",
            "sums + np.abs(outputs) @ last @ repeats @ sums[:count]",
            "sums",
            "geometric_series",
        ),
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
    "stlt_gym/logic/cells.py": [
        ("A map has no rows below", "for way in (1, -1):", "for way in (1,):", MAP),
        (
            "A map's search stops short",
            "if rise * rise >= nearest:",
            "if rise * rise >= nearest / 2:",
            MAP,
        ),
        ("A band is its widest row", "np.minimum.reduceat(ends", "np.maximum.reduceat(ends", MAP),
        ("A band's rows are alike", "np.where(some == every,", "np.where(True,", MAP),
        ("A box on a map has no width", "abs(end) - right", "abs(end) - left", MAP_RANGE),
        ("A box on a map has no height", "row - top", "row - bottom", MAP_RANGE),
    ],
    "stlt_gym/systems/regions.py": [
        ("A map is not turned", "[[cosine, sine], [-sine, cosine]]", "[[1, 0], [0, 1]]", MAP),
    ],
    "agents/checker/tube.py": [
        ("A frame drops the remainder", "= cosine * box[x], sine * box[x]", "= 0.0, 0.0", WHEELS),
        ("A frame is not turned back", "if column != x and column != y:", "if False:", WHEELS),
        ("Feedback has no noise", "+= effect * gains[channel, axis] *", "+= 0 *", WHEELS),
        ("Wheels do not slip", "sweep.push_bound[axis] if", "0.0 if", WHEELS),
        ("No remainder", "jacobian, sizes, box", "jacobian, sizes[:0], new_vector()", "leaves_out"),
        ("A tube is always defined", "fits &= is_clear or", "fits &= True or", DEFINED),
        ("A tenth less wind", "push_low[axis]) / 2", "push_low[axis]) / 2.2", "pushed_one_way"),
        ("Inputs have no limit", "+ radii[world.states + channel] <= 1", "<= 1", "must_fit"),
        ("A sensor is exact", "abs(gains[axis]) * terms.uncertainty[axis]", "0.0", WHEELS),
        (
            "The start is known",
            "= terms.uncertainty[robot.state_axes[own]]",
            "= 0.0",
            "as_wide_as",
        ),
        ("No rounding", "= effect * rounding", "= 0.0", "rounding_stays"),
    ],
    "agents/guard.py": [
        (
            "Any action was applied",
            "if np.count_nonzero(actions != self.decision.actions):",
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
        ("A map's range is one depth", "else nearest + diagonal", "else nearest", MAP_RANGE),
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
        ("Slip is that of a step's start", "if robot.push_reads_states:", "if False:", "both_ends"),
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
