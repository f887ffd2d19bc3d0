"""A predictive safety filter (Wabersich and Zeilinger) in CasADi with IPOPT.

It keeps only the obstacles and the bounds, not the mission: it finds the input nearest the policy's
from which the robot can still come to rest. Each solve starts from the last, shifted by a step.
"""

import functools

import casadi
import numpy as np
from judge import Task
from judge.language import Node, operands

_CLEARANCE = 0.05  # from obstacles, for the time between samples
_REST = 0.05  # the most that any state but the position and the heading may be at the end
_OPERATORS = {"+": "plus", "-": "minus", "*": "times", "/": "rdivide", "^": "power"}
# The quickest found by trial on `body_quadrotor`, with the Hessian below: a third of the time that
# a plain warm start takes.
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 100,
    "tol": 1e-2,
    "compl_inf_tol": 1e-3,
    "constr_viol_tol": 1e-3,
    "mu_init": 1e-3,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
    "warm_start_slack_bound_push": 1e-3,
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 50,
}


def _solver(unknowns: casadi.SX, given: casadi.SX, cost: casadi.SX, rules: casadi.SX):
    """With the Hessian of the cost alone, as in Gauss-Newton."""
    scale, multipliers = casadi.SX.sym("scale"), casadi.SX.sym("multipliers", rules.numel())
    curvature = casadi.triu(scale * casadi.hessian(cost, unknowns)[0])
    hessian = casadi.Function("nlp_hess_l", [unknowns, given, scale, multipliers], [curvature])
    problem = {"x": unknowns, "p": given, "f": cost, "g": casadi.cse(rules)}
    options = {"print_time": False, "hess_lag": hessian, "ipopt": _IPOPT}
    return casadi.nlpsol("filter", "ipopt", problem, options)


def _symbolic(node: Node, signals: dict) -> casadi.SX:
    if node[0] in ("number", "name"):
        return casadi.SX(node[1] if node[0] == "number" else signals[node[1]])
    parts = [_symbolic(part, signals) for part in operands(node)]
    if node[1] == "negative":
        return -parts[0]
    return getattr(casadi, _OPERATORS.get(node[1], node[1]))(*parts)


def _room(wall: dict, place: casadi.SX) -> casadi.SX:
    """Not negative where the wall is cleared. Squares keep it smooth."""
    if wall["shape"] == "ball":
        return casadi.sumsqr(place - wall["center"]) - (wall["radius"] + _CLEARANCE) ** 2
    low, high = np.array([wall[axis] for axis in "xyz"]).T
    gaps = casadi.fmax(casadi.fmax(low - place, place - high), 0)
    return casadi.sumsqr(gaps) - _CLEARANCE**2


class PredictiveFilter:
    """For one robot whose first states are x, y and z. Multiple shooting, with RK4."""

    def __init__(self, task: Task, walls: list[dict], horizon: int) -> None:
        self.task, self.horizon = task, horizon
        (robot,), size, count = task.robots.values(), len(task.bounds), len(task.inputs)
        low, high = task.inputs.T

        def rates(state: casadi.SX, action: casadi.SX) -> casadi.SX:
            values = casadi.vertsplit(casadi.vertcat(state, low + (high - low) * (action + 1) / 2))
            signals = dict(zip(task.state_names + task.input_names, values, strict=True))
            read = functools.partial(_symbolic, signals=task.parameters | signals)
            return casadi.vertcat(*map(read, robot.equations.values()))

        # A column for each step: its action, and the state that it leads to.
        stages, given = casadi.SX.sym("w", count + size, horizon), casadi.SX.sym("p", count + size)
        state, conditions = given[count:], []
        for stage in casadi.horzsplit(stages):
            slopes = [rates(state, stage[:count])]
            for share in (0.5, 0.5, 1):
                slopes.append(rates(state + share * task.dt * slopes[-1], stage[:count]))
            end = state + task.dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
            state = stage[count:]
            conditions += [end - state, *(_room(wall, state[:3]) for wall in walls)]
        # A slight cost on later actions makes the solution unique, which saves iterations.
        cost = casadi.sumsqr(stages[:count, 0] - given[:count])
        cost += 1e-3 * casadi.sumsqr(stages[:count, 1:])
        self.solver = _solver(casadi.vec(stages), given, cost, casadi.vertcat(*conditions))
        inset = np.minimum(0.01 * np.ptp(task.bounds, axis=1), 0.1)[:, None] * [1, -1]
        ranges = np.tile(np.vstack([[[-1, 1]] * count, task.bounds + inset]), (horizon, 1, 1))
        ranges[-1, count + 3 :][~task.is_angle[3:]] = -_REST, _REST
        self.limits = {
            "lbx": casadi.DM(ranges[..., 0].ravel()),
            "ubx": casadi.DM(ranges[..., 1].ravel()),
            "lbg": 0,
            "ubg": casadi.DM(([0] * size + [np.inf] * len(walls)) * horizon),
        }

    def reset(self) -> None:
        stage = np.r_[np.zeros(len(self.task.inputs)), self.task.start]
        self.guess = {"x0": np.tile(stage, self.horizon)}

    def filter(self, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        """Actions are in [-1, 1]. If IPOPT fails, the last plan goes on."""
        solution = self.solver(p=np.r_[action, state], **self.guess, **self.limits)
        if self.solver.stats()["success"]:
            self.guess = {f"{key}0": solution[key].full() for key in ("x", "lam_x", "lam_g")}
        stages = {key: values.reshape(self.horizon, -1) for key, values in self.guess.items()}
        self.guess = {key: np.vstack([rows[1:], rows[-1]]).ravel() for key, rows in stages.items()}
        return stages["x0"][0, : len(action)].clip(-1, 1)
