"""One step of the filter, compiled. It never plans: it asks its caller to."""

import math

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.logic.program import OPEN
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.motion import set_parameters
from stlt_gym.systems.world import World

from ..checker.past import predict_step, record_step
from ..checker.proof import PROVED, witness_action
from ..checker.steps import describe_step, prove_step
from ..checker.tube import Tube, disturbance_radius
from ..checker.witness import Terms, Witness
from ..controller import SAME_ACTION
from ..planners.steering import note_progress, steer
from . import records
from .records import Course, Courses, Plant, Shared, Way
from .rollout import new_action, try_action

_STEADY = 0.25  # a proposal within this of the last one is the same push
_SLEW = 0.2  # under a steady push, the most that the action changes in a step
_MEMORY = 0.1  # the weight of the latest step in a running mean
_FRICTION = 0.25  # above this share of changed actions, a steady push is eased in
_TOO_SOON = 3  # steps within which no plan avoids a rule that the controllers could not


@kernel
def run_steps(
    shared: Shared,
    courses: Courses,
    witnesses: Witness,
    plant: Plant,
    worlds: Array,
    trials: Witness,
    tubes: Tube | None,
    begin: int,
    end: int,
    thread: int,
) -> bool:
    """Carry out each episode's command. Returns whether any has a request.

    `worlds`, `trials` and `tubes` are working space, with a row for each thread.
    """
    world, terms, has_request = worlds[thread], shared.terms[0], False
    for index in range(begin, end):
        course = courses.records[index]
        if course.command == records.REST:
            continue
        set_parameters(world, plant.parameters[index])
        course.request = _review(world, terms, course, courses, plant, index)
        if course.request == records.DONE and course.command != records.REVIEW:
            gains, obligations = witnesses.gains[index], witnesses.obligations[index]
            own = witnesses.states[index], witnesses.actions[index], witnesses.radii[index]
            spare = trials.states[thread], trials.actions[thread], trials.radii[thread]
            way = Way(
                Witness(own[0], own[1], gains, own[2], obligations),
                Witness(spare[0], spare[1], gains, spare[2], obligations),
                courses.controllers[min(index, len(courses.controllers) - 1)],
                courses.stops[index],
                courses.progress[index],
            )
            state, proposed, applied = (
                plant.states[index],
                courses.proposed[index],
                courses.applied[index],
            )
            tube = _row(tubes, thread)
            if course.command != records.FINISH:
                course.request = _screen(world, shared, course, way, tube, state, proposed, applied)
            if course.request == records.DONE:
                _settle(world, terms, course, way, tube, state, proposed, applied)
                step = course.claim.step
                for axis in range(world.states):
                    way.trial.states[step, axis] = state[axis]
                for channel in range(world.inputs):
                    way.trial.actions[step, channel] = applied[channel]
                predict_step(world, terms, way.trial, step, course.is_exact)
                is_witnessed, past = course.has_witness, courses.pasts[index]
                verdict = record_step(
                    world, terms, shared.nodes, past, way.trial, step, is_witnessed
                )
                for axis in range(world.states):
                    courses.predicted[index, axis] = way.trial.states[step + 1, axis]
                # The samples alone may satisfy the formula while the witness still owes something.
                plant.records[index].hold = is_witnessed and verdict == OPEN
                course.recorded, course.is_reviewed = step + 1, False
                courses.intervened[index] = course.changed != 0
                is_covered = course.claim.is_robust or not plant.pushes.shape[1]
                courses.certified[index] = is_witnessed and is_covered
        has_request |= course.request != records.DONE
    return has_request


@inline_kernel
def _row(tubes: Tube | None, thread: int) -> Tube | None:
    if tubes is None:
        return None
    return Tube(
        tubes[0][thread], tubes[1][thread], tubes[2][thread], tubes[3][thread], tubes[4][thread]
    )


@inner_kernel
def _review(
    world: World, terms: Terms, course: Course, courses: Courses, plant: Plant, index: int
) -> int:
    """Compare where the episode is with where it was to be."""
    step = plant.records[index].step
    if step != course.recorded:
        return records.NEEDS_PAST
    reached, worst = plant.trails[index, step], 0.0
    if not course.is_reviewed:
        course.is_reviewed, course.breach = True, -1
        for axis in range(world.states):
            error = abs(reached[axis] - courses.predicted[index, axis])
            radius = 0.0 if course.is_exact else disturbance_radius(world, terms, axis)
            course.is_on_witness &= error == 0 or course.claim.is_robust
            if error > radius and (error - radius) / terms.tolerance[axis] > worst:
                course.breach, course.excess = (
                    axis,
                    error - radius + terms.tolerance[axis] * (radius > 0),
                )
                worst = (error - radius) / terms.tolerance[axis]
            courses.predicted[index, axis] = reached[axis]
        # What a bare witness promised of this step need not hold where the step really ended.
        if course.breach >= 0 or (course.is_bare and not course.is_on_witness):
            return records.NEEDS_PAST
    for axis in range(world.states):
        if plant.states[index, axis] != courses.predicted[index, axis]:  # it has been pushed
            courses.predicted[index, axis] = plant.states[index, axis]
            course.is_on_witness, course.retry = False, step
    course.claim.step, course.claim.end = step, max(course.claim.end, step + 1)
    return records.DONE


@inner_kernel
def _screen(
    world: World,
    shared: Shared,
    course: Course,
    way: Way,
    tube: Tube | None,
    state: Array,
    proposed: Array,
    applied: Array,
) -> int:
    """Let through the robots' actions that the held plan can go on from."""
    terms, step, own = shared.terms[0], course.claim.step, new_action()
    everyone = (1 << world.robot_count) - 1
    for index in range(world.robot_count if course.follows_routes else 0):
        note_progress(
            world, way.controllers[index], way.stops[index], way.progress[index], state, step
        )
    if course.has_witness and not course.is_on_witness:
        had_routes = course.follows_routes
        for attempt in range(4):  # each way to steer, with the reserve and then without
            course.follows_routes = had_routes and attempt % 2 == 0
            for axis in range(world.states):
                course.claim.reserve[axis] = course.reserve[axis] * (attempt < 2)
            if had_routes or attempt % 2 == 0:
                _own_action(world, course, way, state, True, own)
                result = try_action(world, terms, course, way, tube, state, own, everyone)
                course.has_witness = course.is_on_witness = result == PROVED
            if course.has_witness:
                course.is_bare = not (course.claim.is_robust or course.claim.reserve[0] > 0)
                break
        course.follows_routes, course.retry = had_routes, step
        for axis in range(world.states):
            course.claim.reserve[axis] = course.reserve[axis]
    if not course.has_witness and step >= course.retry:
        return records.NEEDS_PLAN

    _own_action(world, course, way, state, not course.has_witness, own)
    course.refused = _read_proposal(world, course, proposed, applied, own)
    course.pleading, waiting = 0, course.refused if course.has_witness else 0
    is_together = waiting & waiting - 1 != 0  # several are tried at once, and then one by one
    while waiting:
        index = _least_departing(world, course.wanted[:], own, waiting)
        robots = waiting if is_together else 1 << index
        failed = try_action(world, terms, course, way, tube, state, course.wanted[:], robots)
        if is_together and failed != PROVED:
            is_together = False
            continue
        waiting &= ~robots
        if failed == PROVED:
            course.refused &= ~robots
        elif step >= course.next_plea[index]:
            is_near = failed - step < (_TOO_SOON if course.jitter[index] > records.ERRATIC else 1)
            sweep, trial = new_sweeps()[0], way.trial
            describe_step(world, trial.states, trial.actions, trial.radii, failed, sweep)
            if not is_near or prove_step(world, terms, sweep, shared.rules, failed, robots):
                course.pleading |= robots
    return records.WANTS_PLAN if course.pleading else records.DONE


@inline_kernel
def _least_departing(world: World, wanted: Array, own: Array, robots: int) -> int:
    """The one of `robots` nearest to the witness. It goes first, so an offender gives way."""
    nearest, least = 0, math.inf
    for index in range(world.robot_count):
        robot, departure = world.robots[index], 0.0
        for channel in robot.input_axes[: robot.inputs]:
            departure = max(departure, abs(wanted[channel] - own[channel]))
        if robots >> index & 1 and not departure >= least:
            nearest, least = index, departure
    return nearest


@inner_kernel
def _read_proposal(
    world: World, course: Course, proposed: Array, applied: Array, own: Array
) -> int:
    """Fill in `wanted`. Returns the robots for which it is not the witness's own action."""
    differing, course.is_filtering = 0, course.command == records.FILTER
    for index in range(world.robot_count):
        robot, jump, mean = world.robots[index], 0.0, 0.0
        is_given = course.is_filtering
        for channel in robot.input_axes[: robot.inputs]:
            is_given &= math.isfinite(proposed[channel])
            change = abs(min(max(proposed[channel], -1.0), 1.0) - course.proposed[channel])
            jump, mean = max(jump, change), mean + change / robot.inputs
        if is_given and course.claim.step:
            course.jitter[index] += max(_MEMORY, 1 / (course.claim.step + 1)) * (
                mean - course.jitter[index]
            )
        course.is_steady[index] = is_given and course.changed >> index & 1 != 0 and jump < _STEADY
        # Letting a steady push through whenever a little room appears would make it chatter.
        slew = _SLEW if course.is_steady[index] and course.friction[index] > _FRICTION else 2.0
        for channel in robot.input_axes[: robot.inputs]:
            course.wanted[channel] = own[channel]
            if is_given:
                wanted = course.proposed[channel] = min(max(proposed[channel], -1.0), 1.0)
                if course.has_witness:
                    wanted = min(max(wanted, applied[channel] - slew), applied[channel] + slew)
                course.wanted[channel] = wanted
                differing |= (abs(wanted - own[channel]) > SAME_ACTION / 2) << index
    return differing


@inline_kernel
def _own_action(
    world: World, course: Course, way: Way, state: Array, steers: bool, action: Array
) -> None:
    """The witness's action; or if it `steers` and has routes, the tracking controllers'."""
    step = course.claim.step
    witness_action(world, way.held, step, state, action)
    for index in range(world.robot_count if steers and course.follows_routes else 0):
        robot, progress = world.robots[index], way.progress[index]
        steer(world, robot, way.controllers[index], way.stops[index], progress, state, step, action)


@inner_kernel
def _settle(
    world: World,
    terms: Terms,
    course: Course,
    way: Way,
    tube: Tube | None,
    state: Array,
    proposed: Array,
    applied: Array,
) -> None:
    """Give each refused robot the nearest action that can be proved, and write what to apply."""
    own, action, step = new_action(), new_action(), course.claim.step
    _own_action(world, course, way, state, not course.has_witness, own)
    for index in range(world.robot_count if course.has_witness else 0):
        robot, is_steady = world.robots[index], course.is_steady[index]
        for attempt in range((4 if is_steady else 1) if course.refused >> index & 1 else 0):
            distance = 0.0
            for position in range(robot.inputs):
                channel = robot.input_axes[position]
                last, wanted = applied[channel], course.wanted[channel]
                if not is_steady:
                    action[channel] = (own[channel] + wanted) / 2
                elif attempt == 0:  # slide along whatever is in the way, one input at a time
                    is_turn = position == step % robot.inputs
                    action[channel] = last + is_turn * min(max(wanted - last, -_SLEW), _SLEW) / 2
                else:
                    reach = _SLEW * 2.5 ** (attempt - 2)
                    action[channel] = last + min(max(own[channel] - last, -reach), reach)
                distance = max(distance, abs(action[channel] - own[channel]))
            if distance < 1e-3:
                break
            if try_action(world, terms, course, way, tube, state, action, 1 << index) == PROVED:
                break
    _own_action(world, course, way, state, not course.has_witness, applied)
    course.changed = 0
    for index in range(world.robot_count):
        robot, is_changed = world.robots[index], False
        for channel in robot.input_axes[: robot.inputs]:
            if not course.has_path:
                applied[channel] = course.wanted[channel]
            is_changed |= not abs(applied[channel] - proposed[channel]) <= SAME_ACTION
        is_changed &= course.is_filtering
        course.friction[index] += _MEMORY * (is_changed - course.friction[index])
        course.changed |= is_changed << index
        course.changes[index] += is_changed
