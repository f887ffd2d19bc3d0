"""In words: why an episode ended, or why a step was refused."""

from ..compiled import Array
from ..errors import MissionError, StltError
from ..logic.blame import describe
from ..logic.program import VERDICTS, Program
from ..mission import Mission
from .kernels import BAD_ACTION, BAD_STATE, CUT, HALTED, OUT_OF_BOUNDS, OUT_OF_REACH


def describe_ending(mission: Mission, program: Program, *fields: int) -> str:
    """`fields` are an episode's `REASON_FIELDS`."""
    verdict, ending, step, part, cause, instant = fields
    dt, formulas = mission.dt, program.formulas
    if ending == OUT_OF_BOUNDS:
        low, high = mission.model.bounds[part]
        name = mission.state_names[part]
        return f"{name} left its bounds [{low:g}, {high:g}] at t = {step * dt:.6g} s"
    if ending == HALTED:
        return (
            f"the simulator terminated at t = {step * dt:.6g} s, with the mission pending. "
            'Pass on_termination="cut" to end its windows there'
        )
    if ending == CUT:
        return (
            f"{mission.formula} was {VERDICTS[verdict]} with its windows cut at "
            f"t = {step * dt:.6g} s, where the simulator terminated"
        )
    if ending == OUT_OF_REACH:
        return (
            f"{formulas[part]} was lost at t = {step * dt:.6g} s: {formulas[cause]} is "
            f"out of reach by its deadline, t = {instant * dt:.6g} s"
        )
    return describe(program, verdict, step, part, cause)


def fault_error(mission: Mission, fault: int, state: Array, action: Array) -> StltError:
    if fault == BAD_ACTION:
        return StltError(
            f"The action {action} is not finite, so no step was made. "
            "Check the policy, or wrap the environment in SafetyFilter."
        )
    named = dict(zip(mission.state_names, state.tolist(), strict=True))
    what = "The system" if fault == BAD_STATE else f"A predicate of {mission.formula}"
    return MissionError(
        f"{mission.name}: {what} is undefined or infinite at, or one step from, {named}. "
        "Look for a division by zero, or a root or logarithm of a negative number."
    )
