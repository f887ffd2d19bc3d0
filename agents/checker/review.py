"""Keeping an episode's history: taking in each sample, and noting each action that is given out."""

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.logic.program import TRUE
from stlt_gym.systems.motion import axis_out_of_bounds, new_vector, to_action, to_input
from stlt_gym.systems.world import World

from ..decision import NO_BREACH, Estimate, Scene
from .certificate import Situation, count_from, doubt, give_up, has_witness
from .episode import (
    GOALS,
    RULES,
    Episode,
    History,
    Scratch,
    Tables,
    breaks_a_rule,
    enter,
    is_finished,
    is_over,
)
from .logic import obligations_suffice, record_truths
from .past import estimate_radius, judge_sample, judge_step, predict_step, recall
from .reach import face_others, overshoot, set_scene
from .steps import EVERYONE, advance_nominal, new_flags
from .witness import Terms, Witness


@inner_kernel
def review(
    tables: Tables, episode: Episode, estimate: Estimate, scene: Scene, index: int, will_act: bool
) -> bool:
    """Bring an episode up to its estimate and its scene. Returns whether they were a surprise."""
    history, scratch, inputs = episode.history, episode.scratch, episode.inputs
    world, terms = scratch.worlds[0], tables.terms[0]
    goals, rules = episode.goals.certificate, episode.rules.certificate
    step, values, count = estimate.steps[index], new_vector(), scene.parameters.shape[1]
    is_new, history.verdict = step != history.step, estimate.verdicts[index]
    is_moved = have_others_moved = is_pushed = False
    for at in range(world.parameters):
        values[at] = scene.parameters[index, at] if at < count else scene.others[index, at - count]
        is_moved |= values[at] != history.scene[at] and at < count
        have_others_moved |= values[at] != history.scene[at] and at >= count
    for axis in range(world.states):
        before = estimate.samples[index, axis] if is_new else history.measured[axis]
        is_pushed |= estimate.states[index, axis] != before
    if will_act and not is_new:  # it has been reported
        history.breach = NO_BREACH
    # An action that has been given out is taken back if another is asked for.
    is_doubted = is_moved or is_pushed or (will_act and history.has_acted and not is_new)
    if not (is_new or is_doubted or have_others_moved):
        return False

    is_stale, is_rewritten = is_moved or (have_others_moved and terms.goals_read_others), False
    if is_new:
        sample = estimate.samples[index]
        is_expected, is_rewritten = _take_step(tables, episode, step, sample, values, is_stale)
        is_doubted |= not is_expected
    if history.breach != NO_BREACH or (have_others_moved and not is_new):
        give_up(rules)
    history.step, history.has_acted, ahead = step, False, step + terms.delay
    for at in range(world.parameters):
        history.scene[at] = values[at]
    for axis in range(world.states):
        history.measured[axis] = estimate.states[index, axis]
    enter(world, scratch.reach, history, step)
    # With no tube, rounding may cross an edge.
    if history.was_safe and not (history.is_exact or terms.is_disturbed):
        is_doubted |= breaks_a_rule(world, tables.rules, history)
    _forecast(world, terms, history, inputs, scratch.rows)

    goals.claim.step, goals.is_stale = ahead, goals.is_stale or is_stale
    if rules.suffices:
        count_from(world, rules.claim, episode.rules.held, episode.rules.held, ahead)
    for now in (episode.goals, episode.rules):
        if now.certificate.is_proved and not is_doubted:
            is_doubted = _has_strayed(world, terms, history, now)
    if is_doubted:
        give_up(rules)
    if (is_doubted or is_stale) and not (history.settled < step and is_finished(terms, history)):
        doubt(goals)
        is_rewritten |= _record_locked_steps(world, terms, episode, scratch.rows)
    if is_rewritten:
        known = episode.truths[: terms.stride * history.recorded + 1]
        is_met = recall(tables.nodes, tables.blank, known, episode.past) == TRUE
        history.settled = history.recorded if is_met else FOREVER

    if is_finished(terms, history):
        if goals.claim.until and goals.holds and goals.suffices:  # its braking keeps the rules
            episode.certificates[RULES] = episode.certificates[GOALS]
            count_from(world, rules.claim, episode.goals.held, episode.rules.held, ahead)
        goals.claim.until, goals.suffices, goals.is_proved, goals.holds = 0, False, False, True
    elif is_over(history) and (history.verdict != TRUE or history.outlasts):
        give_up(goals)
    elif is_rewritten or not history.was_witnessed:
        span, obligations = (ahead, goals.claim.end), episode.goals.held.obligations
        if not goals.suffices or not obligations_suffice(
            tables.terms, tables.nodes, episode.past, scratch.monitor, obligations, *span
        ):
            give_up(goals)
    goals.is_grounded |= not terms.delay
    return is_doubted


@inline_kernel
def _take_step(
    tables: Tables, episode: Episode, step: int, sample: Array, scene: Array, is_moved: bool
) -> tuple[bool, bool]:
    """Look for a breach in the step to a sample, and judge that step unless it was proved.

    Returns whether the robots did as expected, and whether the past has changed.
    """
    history, scratch, inputs = episode.history, episode.scratch, episode.inputs
    world, terms, rows = scratch.worlds[0], tables.terms[0], scratch.rows
    follows, history.breach, history.excess = step == history.step + 1, NO_BREACH, 0.0
    is_obeyed = follows and history.has_acted
    for channel in range(world.inputs):
        is_obeyed &= inputs[terms.delay, channel] == history.given[channel]
    # With a delay, the inputs of this step were known long ago.
    is_foreseen = is_obeyed or (follows and terms.delay > 0)
    enter(world, scratch.reach, history, step - 1)
    if follows:
        # What a forecast allows for was bounded within the states' bounds.
        if not is_foreseen or (terms.delay and axis_out_of_bounds(world, history.measured) >= 0):
            _predict_again(world, terms, history, inputs[0], rows)
            _expect(world, terms, history, rows)
        face_others(world, scratch.reach, 0, world.dt)
        _find_breach(world, terms, scratch, history, sample, scene)
    is_explained = follows and not 0 <= history.breach < world.states
    is_known = is_foreseen and is_explained and not is_moved
    is_kept = is_known and history.was_safe and history.breach == NO_BREACH
    if not terms.delay:
        is_known &= history.was_witnessed
        # A path with no tube is proved only as far as its reserve.
        for axis in range(world.states * (not episode.goals.certificate.claim.is_robust)):
            error = abs(sample[axis] - history.expected[axis])
            is_known = is_known and error <= episode.goals.held.radii[step, axis]
    is_recorded = step <= min(history.settled, terms.steps) and not is_known
    is_watched = terms.puts_rules_first and history.is_intact and not is_kept
    if not (is_recorded or is_watched):
        return is_obeyed and is_explained, False

    truths, last = new_flags()[: 2 * terms.count].reshape(2, terms.count), terms.stride - 1
    if follows and history.breach == NO_BREACH and not is_moved:
        _predict_again(world, terms, history, inputs[0], rows)
        for axis in range(world.states):
            error = abs(sample[axis] - rows.states[1, axis]) + terms.padding[axis] / 2
            rows.radii[1, axis] = min(rows.radii[1, axis], error + terms.padding[axis])
        for clause in range(terms.count):
            truths[0, clause] = truths[1, clause] = False
        judge_step(world, terms, rows, 0, truths)
    else:  # with the path unknown, a clause that holds at both its ends is taken at its word
        enter(world, scratch.reach, history, 0)
        judge_sample(world, terms, step - 1, history.measured, inputs[0], truths[0])
        set_scene(world, scratch.reach, step, scene)
        judge_sample(world, terms, step, sample, inputs[0], truths[last])
        for clause in range(terms.count):
            truths[0, clause] = truths[last, clause] and (truths[0, clause] or not follows)
    for rule in tables.rules:
        if is_watched and rule.first <= step <= rule.last:
            history.is_intact &= truths[0 if rule.first < step else last, rule.clause]
    is_changed = is_recorded and history.recorded < step
    for row in range(last * (step == 0), terms.stride * is_recorded):
        instant, history.recorded = terms.stride * step - last + row, max(history.recorded, step)
        for clause in range(terms.count):
            is_changed |= episode.truths[instant, clause] != truths[row, clause]
            episode.truths[instant, clause] = truths[row, clause]
    return is_obeyed and is_explained, is_changed


@inner_kernel
def _predict_again(
    world: World, terms: Terms, history: History, inputs: Array, rows: Witness
) -> None:
    """The step from the measured state, under the inputs that it really had."""
    for axis in range(world.states):
        rows.states[0, axis] = history.measured[axis]
    for channel in range(world.inputs):
        rows.actions[0, channel] = to_action(world, channel, inputs[channel])
    predict_step(world, terms, rows, 0, False)


@inline_kernel
def _expect(world: World, terms: Terms, history: History, rows: Witness) -> None:
    for axis in range(world.states):
        history.expected[axis] = rows.states[1, axis]
        history.allowed[axis] = estimate_radius(terms, rows.radii[1], axis)


@inline_kernel
def _find_breach(
    world: World, terms: Terms, scratch: Scratch, history: History, sample: Array, scene: Array
) -> None:
    """Ours come first, and of those the worst in tolerances."""
    theirs, worst = scratch.reach.worlds[0], 0.0
    for axis in range(theirs.states):
        excess = overshoot(scratch.reach, axis, scene[theirs.parameters + axis])
        if excess > history.excess:
            history.breach, history.excess = world.states + axis, excess
    for axis in range(world.states):
        excess = abs(sample[axis] - history.expected[axis]) - history.allowed[axis]
        if excess / terms.tolerance[axis] > worst:
            history.breach, worst = axis, excess / terms.tolerance[axis]
            history.excess = excess + terms.tolerance[axis] * (history.allowed[axis] > 0)


@inline_kernel
def _forecast(world: World, terms: Terms, history: History, inputs: Array, rows: Witness) -> None:
    """Step the measured state through the inputs that are on their way. It leaves those rows."""
    for axis in range(world.states):
        rows.states[0, axis] = history.measured[axis]
    for step in range(terms.delay):
        for channel in range(world.inputs):
            rows.actions[step, channel] = to_action(world, channel, inputs[step + 1, channel])
        advance_nominal(world, EVERYONE, rows.states, rows.actions, step)
    for axis in range(world.states):
        history.forecast[axis] = rows.states[terms.delay, axis]
        if terms.delay:  # a forecast is loosely bounded, so a breach is sought in the measurement
            history.expected[axis] = rows.states[1, axis]
            history.allowed[axis] = terms.innovation[axis]


@inner_kernel
def _has_strayed(world: World, terms: Terms, history: History, now: Situation) -> bool:
    """Whether the forecast is off a witness by more than rounding.

    Breaches that each hide in the estimate's error may add up to leave a tube. That is one too.
    """
    own, held = now.certificate, now.held
    row, has_strayed = min(own.claim.step, own.claim.last), False
    if own.claim.until and own.claim.epoch + own.claim.step >= own.claim.until:
        return False  # it promises nothing so late
    for axis in range(world.states):
        excess = abs(now.state[axis] - held.states[row, axis])
        if own.claim.is_robust:
            rounding = terms.residue[axis] * own.claim.is_coasting  # which has no tube there
            excess -= max(estimate_radius(terms, held.radii[row], axis), rounding)
            if excess > terms.tolerance[axis]:
                history.breach, history.excess, has_strayed = axis, excess, True
        if not excess <= 0:
            own.is_proved, own.is_grounded = False, False
    return has_strayed


@inline_kernel
def _record_locked_steps(world: World, terms: Terms, episode: Episode, rows: Witness) -> bool:
    """Write the truths after the latest sample anew, by the forecast. Returns if there are any."""
    history, before = episode.history, episode.history.recorded
    history.recorded = min(history.step + terms.delay, terms.steps)
    for step in range(history.recorded - history.step):
        truths = episode.truths[terms.stride * (history.step + step) + 1 :]
        for row in range(terms.stride):
            for clause in range(terms.count):
                truths[row, clause] = False
        predict_step(world, terms, rows, step, False)
        judge_step(world, terms, rows, step, truths)
    return max(before, history.recorded) > history.step


@inner_kernel
def commit(
    world: World, terms: Terms, nodes: Array, episode: Episode, action: Array, is_own: bool
) -> bool:
    """Note an action that is given out, and add what it is sure to do to the past.

    `is_own` says that it is that of the goals' witness. Returns whether they owe more after the
    step that the plant makes now.
    """
    history, goals, rows = episode.history, episode.goals.certificate, episode.scratch.rows
    ahead, is_pursued = history.step + terms.delay, not is_finished(terms, history)
    is_witnessed = is_own and has_witness(goals) and goals.is_proved
    if is_pursued and not is_witnessed:
        doubt(goals)
    goals.is_grounded &= goals.covers_plant or not terms.delay
    # With an estimate, only a tube says where the robot is.
    history.was_witnessed = is_witnessed and (goals.covers_plant or not terms.is_estimated)
    history.has_acted, world.epoch = True, ahead
    for axis in range(world.states):
        rows.states[0, axis] = history.forecast[axis]
    for channel in range(world.inputs):
        rows.actions[0, channel] = action[channel]
        history.given[channel] = to_input(world, channel, action[channel])
    predict_step(world, terms, rows, 0, history.is_exact)
    if not terms.delay:
        _expect(world, terms, history, rows)
    if history.settled == FOREVER and ahead < terms.steps:
        first, obligations = terms.stride * ahead + 1, episode.goals.held.obligations
        truths, history.recorded = episode.truths[first : first + terms.stride], ahead + 1
        for row in range(terms.stride):
            for clause in range(terms.count):
                truths[row, clause] = history.was_witnessed and obligations[first + row, clause]
        for axis in range(world.states * (is_witnessed and goals.claim.is_approximate)):
            rows.errors[0, axis] = 0.0  # such a claim speaks of the integrator's path
        judge_step(world, terms, rows, 0, truths)
        if record_truths(nodes, episode.past, truths, first, True) == TRUE:
            history.settled = ahead + 1
    is_owed = history.step + 1 < history.settled
    return is_owed and (is_witnessed if is_pursued else goals.is_grounded)
