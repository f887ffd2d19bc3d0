"""What an author should know about a mission: traps, and where the paper's form asks for more."""

from collections.abc import Iterator

from ..logic import formula as stl
from ..logic.rewrite import positive_normal_form
from ..mission import Mission

_MOST_PAIRS = 200


def stricter_parts(formula: stl.Formula) -> Iterator[str]:
    """Each place where the paper's tree demands more than the formula does."""
    for part in stl.walk(positive_normal_form(formula)):
        if isinstance(part, stl.Until) and _lasts(part):
            yield f"{part}: {part.left} must hold for the whole window, even after {part.right}."
        elif isinstance(part, stl.Release):
            yield f"{part}: one of the two ways to avoid it must serve the whole window."
        elif isinstance(part, stl.Always) and _lasts(part):
            inner = list(stl.walk(part.child))
            if any(isinstance(below, stl.Or) for below in inner):
                yield f"{part}: one side of the | must hold throughout; it may not switch."
            for below in inner:
                if isinstance(below, stl.Eventually | stl.Until) and _lasts(below):
                    yield (
                        f"{part}: one instant serves every {below}, so it must stay there, not "
                        "come back."
                    )


def _lasts(part: stl.Temporal) -> bool:
    return part.window.low < part.window.high


def traps(mission: Mission) -> Iterator[str]:
    """Likely mistakes. Sets are searched by sampling, so a very thin one may be missed."""
    formula = positive_normal_form(mission.formula)

    def is_empty(*sets: stl.Formula) -> bool:
        together = stl.all_of(*sets)
        # The search is over states alone, so it says nothing of a set that moves.
        is_fixed = mission.task.signals_of(together) <= set(mission.state_names)
        return is_fixed and stl.is_propositional(together) and mission.task.deepest(together, 0) < 0

    for part in stl.walk(formula):
        if isinstance(part, stl.Until) and is_empty(part.left, part.right):
            yield (
                f"{part}: its two sides never hold together. The left side must still hold at the "
                f"instant of the right. Perhaps you mean ({part.left} | {part.right}) on the left."
            )
        elif isinstance(part, stl.Eventually | stl.Always):
            sets = [below for below in stl.and_parts(part.child) if stl.is_propositional(below)]
            if sets and is_empty(*sets):
                yield f"{part}: no state within the bounds meets {stl.all_of(*sets)}."
    parts = stl.and_parts(formula)
    rules = [part for part in parts if isinstance(part, stl.Always)]
    pairs = [(rule, part) for rule in rules for part in parts if isinstance(part, stl.Eventually)]
    for rule, goal in pairs[:_MOST_PAIRS]:
        covers = rule.window.low <= goal.window.low and goal.window.high <= rule.window.high
        if covers and is_empty(rule.child, goal.child) and not is_empty(goal.child):
            yield f"{goal} cannot be met while {rule} holds."
    if mission.steps < stl.horizon_steps(formula, mission.dt):
        for part in stl.walk(formula):
            if isinstance(part, stl.Always) and _outlasts(part, mission):
                yield (
                    f"{part}: near the horizon its inner window is cut, so what it asks for "
                    "must hold at the very end."
                )
    for part in stl.walk(mission.formula):
        if isinstance(part, stl.Comparison) and part.relation == "==":
            yield f"{part}: a state is almost never exactly equal to something. Use a band."
    for part in stl.and_parts(mission.formula):
        if isinstance(part, stl.Implies) and stl.is_propositional(part.left):
            yield (
                f"{part}: this looks at {part.left} at time 0 only. For a response, put G "
                "around it."
            )
    # A region that one robot of a team uses is used.
    used = {
        part.name.rpartition(".")[2] for part in stl.walk(formula) if isinstance(part, stl.Name)
    }
    for name in dict.fromkeys(name.rpartition(".")[2] for name in mission.task.regions):
        if name not in used:
            yield f"The region {name} is not used by the formula."


def _outlasts(always: stl.Always, mission: Mission) -> bool:
    waits = any(isinstance(part, stl.Eventually | stl.Until) for part in stl.walk(always.child))
    return waits and stl.horizon_steps(always, mission.dt) > mission.steps
