"""`stlt-gym explain`."""

import math
from pathlib import Path
from typing import Annotated

import rich.tree
import typer

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.taken import disproof
from stlt_gym.errors import FormulaError
from stlt_gym.logic.formula import FOREVER
from stlt_gym.reach.grid import why_no_grid
from stlt_gym.tree.advice import stricter_parts, traps
from stlt_gym.tree.live import Tree
from stlt_gym.tree.structure import SetNode, Structure
from stlt_gym.tree.timing import TimeCoding

from .shared import MISSION_HELP, Start, check_output, console, read_start


def explain(
    mission: Annotated[str, typer.Argument(help=MISSION_HELP)],
    save: Annotated[
        Path | None, typer.Option(help="Draw the tree and its sets: .png, .pdf or .svg.")
    ] = None,
    semantics: Annotated[str, typer.Option(help="Which tree to show: exact or paper.")] = "exact",
    start: Start = None,
) -> None:
    """Show how a mission is read, its tree, and its traps."""
    chosen = Mission(mission)
    if save:
        check_output(save, [".png", ".pdf", ".svg"])
    given = read_start(chosen, start)
    state = chosen.start.mean(axis=1) if given is None else given
    tree = Tree(chosen, semantics)
    shown = tree.desired if semantics == "paper" else tree  # numbered as in the paper
    length = "no end, in" if chosen.task.is_endless else chosen.steps
    print(f"{chosen.name}: {length} steps of {chosen.dt:g} s")
    _print_cast(chosen)
    print(f"Formula, as read: {chosen.formula}\n\nTree ({semantics} semantics):")
    horizon = math.inf if chosen.task.is_endless else chosen.horizon
    console().print(_outline(shown.root, TimeCoding(shown, chosen.dt, horizon)))
    _print_paper_form(tree)
    _print_start(tree, shown, state)
    if chosen.model.own_disturbance.any() and not (chosen.others or chosen.task.is_endless):
        _print_tolerance(tree, state)
    found = list(dict.fromkeys(traps(chosen)))
    print("\n" + ("\n".join(f"Warning: {trap}" for trap in found) or "No traps found."))
    if save:
        from stlt_gym.render.figures import tree_figure

        sets = None if why_no_grid(chosen) else tree.sets
        depth = (lambda node, states: sets.depth(sets.of(node), states)) if sets else None
        tree_figure(chosen, shown, depth, state).savefig(save, dpi=110)
        print(f"Saved {save.resolve()}")


def _outline(node: SetNode, coding: TimeCoding) -> rich.tree.Tree:
    (earliest, latest), duration = coding.start[node], coding.duration[node]
    when = (
        f"at {earliest:g} s" if coding.is_fixed(node) else f"starts in [{earliest:g}, {latest:g}] s"
    )
    is_endless = duration > FOREVER / 2 * (coding.dt or 1)
    lasting = ", for ever" if is_endless else f", for {duration:g} s" * (duration > 0)
    outline = rich.tree.Tree(f"{node}  {node.child or node.formula}   ({when}{lasting})")
    if node.child:
        outline.children = [_outline(child, coding) for child in node.child.children]
    return outline


def _print_cast(mission: Mission) -> None:
    if len(robots := mission.model.own_robots) > 1:
        for robot in robots:
            states = ", ".join(mission.state_names[axis] for axis in robot.states)
            inputs = ", ".join(mission.input_names[axis] for axis in robot.inputs)
            print(f"Robot {robot.name}: states {states}; inputs {inputs}")
    if mission.others:
        model = mission.others.model
        for other in model.robots:
            states = ", ".join(model.state_names[axis] for axis in other.states)
            inputs = ", ".join(
                "{} in [{:g}, {:g}]".format(model.input_names[axis], *model.inputs[axis])
                for axis in other.inputs
            )
            print(f"Other {other.name}: states {states}; any inputs {inputs}")
    for name, (low, high) in zip(mission.parameter_names, mission.model.parameters, strict=True):
        print(
            f"Parameter {name}: drawn from [{low:g}, {high:g}]; taken as {(low + high) / 2:g} below"
        )


def _print_paper_form(tree: Tree) -> None:
    try:
        paper = tree.desired
        counts = len(paper.complete_paths()), len(paper.fragments()), len(paper.branches)
        print(f"\nThe paper's desired form: {paper.formula}")
        print("Complete paths: {}. Temporal fragments: {}. Branches: {}.".format(*counts))
    except FormulaError as error:
        print(f"\n{error}")
    stricter = list(dict.fromkeys(stricter_parts(tree.mission.formula)))
    print(
        "It asks for more than the formula:"
        if stricter
        else "It asks for no more than the formula."
    )
    for line in stricter:
        print(f"  {line}")


def _print_tolerance(tree: Tree, state: Array) -> None:
    from ..certified.tolerance import certified_share

    mission = tree.mission
    share = certified_share(mission, tree.semantics, state)
    if not share:
        print("\nNo plan was certified from there, even for a hundredth of the disturbance.")
        return
    spans = zip(mission.state_names, share * mission.model.own_disturbance, strict=True)
    bounds = [
        f"{name}: {high:.3g}" if low == -high else f"{name}: [{low:.3g}, {high:.3g}]"
        for name, (low, high) in spans
        if low or high
    ]
    print(
        f"\nThe disturbance {'can' if share >= 1 else 'cannot'} be certified from there. The "
        f"largest that was certified is {share:.3g} times it: {{{', '.join(bounds)}}}."
    )


def _print_start(tree: Tree, shown: Structure, state: Array) -> None:
    mission, parameters = tree.mission, tree.mission.model.parameters.mean(axis=1)
    start = f"\nThe start {state.round(4).tolist()}"
    if proof := disproof(mission, tree.semantics, state, parameters):
        print(f"{start} lies outside the root set. The mission is impossible from there: {proof}.")
    elif obstacle := why_no_grid(mission):
        print(
            f"{start} is not ruled out by any deadline. The root set is not computed: {obstacle}."
        )
    elif tree.sets.depth(tree.sets.of(shown.root), state[None])[0] >= 0:
        print(f"{start} lies in the root set: each part can be met on its own.")
    else:
        print(
            f"{start} lies outside the root set as computed, which errs small. It may still "
            "be feasible."
        )
