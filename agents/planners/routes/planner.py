"""Planning in position: where to stop and when, flown by tracking controllers."""

import math
from dataclasses import replace

import numpy as np

from stlt_gym.compiled import Array, bind

from ..request import SHUTTLES, TURNS, Candidate, Request, Routes, Style
from ..shortfall import MET
from ..work import CALL
from . import tuning
from .calibration import match_actions
from .clearance import RULES
from .geometry import geometry_of
from .itineraries import CANDIDATE, Itineraries, Search
from .schedule import search
from .steering import HEADING, LINEAR, Stop

_MATCHING = 5.0  # microseconds, for each step


def follow_routes(request: Request, is_mending: bool = False) -> Candidate:
    """Start from the warm routes, if any. If it `is_mending`, they were good a moment ago."""
    return _anneal(request, request.style.pace, is_mending=is_mending)


def recede(request: Request) -> Candidate:
    """Meet the formula up to a horizon that recedes. A long patrol is mended a lap at a time."""
    layout, length = request.layout, math.ceil(request.layout.period / tuning.STAGES)
    ends = [*range(request.first, layout.mission.steps, length), layout.mission.steps]
    paths, work, turn, failures = [request.warm], 0.0, 0, 0  # a path for each stage that is met
    while not turn or (len(paths) < len(ends) and work < request.budget):
        stage, turn = (ends[max(len(paths) - tuning.OPEN_STAGES, 0)], ends[len(paths)]), turn + 1
        budget = tuning.STAGE_TRIALS * (1 + failures) * layout.work.trial(stage[1] - stage[0])
        own = replace(request, warm=paths[-1], budget=budget, seed=request.seed << 10 | turn)
        path = _anneal(own, request.style.pace, stage=stage)
        work, failures = work + path.work, 0 if path.is_promising else failures + 1
        if path.is_promising:
            paths.append(path)
        elif len(paths) > 1 and failures % 2 == 0:  # an earlier stage may have left it no way
            paths.pop()
    return replace(path, is_promising=len(paths) == len(ends), work=work)


def slow_down(request: Request) -> Candidate:
    """Lower the effort of warm routes that meet the formula."""
    return _anneal(request, request.style.pace, is_thrifty=True)


def sketch(request: Request, pace: float) -> Candidate:
    """Schedule as if each robot were a point that moves at will. The path obeys no dynamics."""
    path, layout, first = _anneal(request, pace, glides=True), request.layout, request.first
    work, rest = path.work, layout.rest_actions(request.parameters)
    kinds = geometry_of(layout, request.parameters).controllers["kind"]
    for plant, kind in zip(layout.plants(request.parameters), kinds, strict=True):
        states, inputs = np.array(plant.robot.states), list(plant.robot.inputs)
        if kind == LINEAR:
            others = np.delete(range(plant.count), plant.position)
            path.states[first + 1 :, states[others]] = plant.rest[others]
        elif plant.position and first < layout.mission.steps:
            # At rest, its inputs may seem to do nothing.
            own = path.states[first:, states]
            path.actions[first:-1, inputs] = match_actions(plant, own, rest[inputs])
            work += CALL + _MATCHING * len(own)
    return replace(path, is_promising=False, has_gaps=True, work=work, routes=None)


def _anneal(
    request: Request,
    pace: float,
    glides: bool = False,
    is_mending: bool = False,
    is_thrifty: bool = False,
    stage: tuple[int, int] | None = None,
) -> Candidate:
    layout, (states, actions), ledger = request.layout, request.new_path(), request.new_ledger()
    robots, steps = len(layout.positions), layout.mission.steps
    controllers, roadmaps, graph, surveyed = geometry_of(layout, request.parameters)
    places = surveyed.copy()
    places["floor"] = ledger.outlines["floor"]
    places["offset"] = layout.terms["margin"] + places["floor"]
    if layout.model.is_estimated:  # such a tube may be narrow where a passage is
        spared = tuning.SPARED_ROOM * request.style.room * places["slope"]
        ledger.outlines["floor"] -= spared * (places["obstacle"] == RULES)
    room = min(tuning.FEWEST_STOPS + steps // tuning.STEPS_PER_STOP, tuning.MOST_STOPS)
    plan = Itineraries(
        np.zeros(1, Search.dtype),
        np.frombuffer(bytearray(controllers.data), controllers.dtype),  # a copy, to count probes in
        roadmaps,
        graph,
        surveyed,
        places,
        np.zeros((3, robots, room), Stop.dtype),
        np.zeros((3, robots), np.int64),
        np.zeros(robots, np.int64),
        layout.specification.program.nodes["offset"][layout.conjuncts],
        np.zeros(len(layout.conjuncts)),
        np.zeros((robots, steps + 1)),
        states,
        actions,
        np.zeros(layout.rules.shape, bool),
    )
    style, job = request.style, plan.searches[0]
    stops, counts = plan.stops[CANDIDATE], plan.counts[CANDIDATE]
    _set_waiting(plan.controllers, style, layout.mission.dt)
    routes = (request.warm and request.warm.routes) or _staying(request, plan.states, pace)
    for robot, own in enumerate(routes.stops):
        counts[robot], stops[robot, : len(own)] = len(own), own
    used = stops[:, : counts.max()]
    used["pace"] *= pace / routes.pace
    used["delay"] = 0
    used["is_routed"] &= style.room <= routes.room

    job["settled"], job["last"] = stage or (request.step, layout.mission.steps)
    cost = layout.work.trial(job["last"] - job["settled"])
    job["trials"] = trials = max(int(request.budget / cost), 2)
    job["step"], job["first"], job["pace"] = request.step, request.first, pace
    job["glides"], job["is_warm"], job["probe_share"] = glides, is_mending, layout.work.probe / cost
    job["grace"] = min(4 * trials, tuning.GRACE)
    if is_mending:
        job["grace"] = min(tuning.MENDING_GRACE * robots, trials)
    if style.leaves_slack and not glides and not stage:
        job["delays"] = 1 if is_mending else stops.shape[1]
    if is_thrifty:
        job["savings"] = min(tuning.THRIFTY_TRIALS * counts.sum(), trials)
    shortfall = bind(search, request.worlds, layout.terms, ledger, plan)()
    kept = [own[:count].copy() for own, count in zip(stops, counts, strict=True)]
    return Candidate(
        plan.states,
        plan.actions,
        plan.obligations,
        int(job["end"]),
        is_promising=shortfall < MET,
        shortfall=shortfall,
        work=CALL + cost * (trials - job["trials"]),
        routes=Routes(kept, pace, style.room),
    )


def _set_waiting(controllers: Array, style: Style, dt: float) -> None:
    turns = (controllers["kind"] == HEADING) & ~controllers["is_car"] & (style.waiting == TURNS)
    controllers["waiting"] = np.where(turns, TURNS, min(style.waiting, SHUTTLES))
    if style.settles:
        controllers["turn"][turns] *= min(tuning.CAREFUL_TURN / style.pace, 1.0)
        rates = style.pace * controllers["turn"][turns] * dt
        controllers["least_dwell"][turns] = tuning.SETTLING * math.pi / rates


def _staying(request: Request, states: Array, pace: float) -> Routes:
    """One stop for each robot, where it is."""
    layout = request.layout
    stops = np.zeros((len(layout.positions), 1), Stop.dtype)
    for stop, axes in zip(stops[:, 0], layout.positions, strict=True):
        stop["point"][: len(axes)] = states[request.first, axes]
    stops["clearance"][:, 0] = layout.clearances
    stops["tolerance"] = tuning.TOLERANCES[1] * stops["clearance"]
    stops["clause"], stops["keep"], stops["pace"] = -1, RULES, pace
    return Routes(list(stops), pace, 0.0)
