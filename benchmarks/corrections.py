"""How little the filter changes a policy, with default options.

python benchmarks/corrections.py convex     # against the least that any filter could
python benchmarks/corrections.py ceiling    # a quadrotor that cruises while it pushes upward
python benchmarks/corrections.py learned    # PPO policies that were trained with no filter
"""

import argparse
import itertools
from pathlib import Path

import gymnasium as gym
import numpy as np
from measure import machine, print_table
from scipy.linalg import expm

from stlt_agents import SafetyFilter, Shield
from stlt_gym import Mission

DT, STEPS, HOLD = 0.1, 100, 5  # the last obligation holds for HOLD steps
BODIES = {"point": (2, 1), "mass": (2, 2), "drone": (3, 2)}  # dimensions, and order
LEARNED = ["traffic", "narrow_passage", "rendezvous", "paper_complex_unicycle"]


class Convex:
    """Integrators among half-spaces, where the least change is one convex QP.

    The policy either leans on a slanted wall as it travels, or drifts away from a box that it owes.
    """

    def __init__(self, body, is_wall, noise, seed):
        rng, (self.size, order) = np.random.default_rng(seed), BODIES[body]
        frame = np.linalg.qr(rng.normal(size=(self.size, self.size)))[0].round(2)
        across, self.along, self.is_wall = frame[0], frame[1], is_wall
        self.gusts = rng.normal(0, noise, (STEPS, self.size))
        self.cruise = (
            0.6 * across + 0.7 * self.along if is_wall else 0.5 * self.along - 0.3 * across
        )
        sides = np.r_[np.eye(self.size), -np.eye(self.size)]
        self.limits = (  # from a step on, normal @ position <= offset
            [(0, across, 1.0), (STEPS - HOLD, across, 0.5)]
            if is_wall
            else [(STEPS - HOLD, side, round(side @ (2.5 * across) + 0.6, 1)) for side in sides]
        )
        chain = np.kron(expm(DT * np.eye(order + 1, k=1)), np.eye(self.size))[: -self.size]
        self.A, self.B = chain[:, : -self.size], chain[:, -self.size :]
        names = [
            f"{prefix}{axis}" for prefix in ["p", "v"][:order] + ["u"] for axis in range(self.size)
        ]
        states, inputs = names[: -self.size], names[-self.size :]
        self.mission = {
            "dynamics": {"ode": dict(zip(states, names[self.size :], strict=True))},
            "inputs": dict.fromkeys(inputs, [-1, 1]),
            "bounds": {name: [-20, 20] if name[0] == "p" else [-2, 2] for name in states},
            "start": dict.fromkeys(states, 0),
            "dt": DT,
            "formula": " & ".join(
                f"G[{first * DT:g},{STEPS * DT:g}]("
                + " + ".join(f"({c:g})*p{axis}" for axis, c in enumerate(normal))
                + f" <= {offset:g})"
                for first, normal, offset in self.limits
            ),
        }

    def score(self, correct):
        """The distance covered along the wall, or the steps before the first change."""
        state = np.zeros(len(self.A))
        for step in range(STEPS):
            velocity = state[self.size :]
            wish = 2 * (self.cruise - velocity) if len(velocity) else self.cruise
            proposal = (wish + self.gusts[step]).clip(-1, 1)
            action = correct(step, state, proposal)
            if not self.is_wall and np.linalg.norm(action - proposal) > 1e-3:
                return step
            state = self.A @ state + self.B @ action
        return state[: self.size] @ self.along if self.is_wall else STEPS

    def exact(self, step, state, proposal):
        import cvxpy as cp

        left = STEPS - step
        actions, states = cp.Variable((left, self.size)), cp.Variable((left + 1, len(state)))
        kept = [states[0] == state, states[1:] == states[:-1] @ self.A.T + actions @ self.B.T]
        kept.append(cp.abs(actions) <= 1)
        if len(state) > self.size:
            kept.append(cp.abs(states[1:, self.size :]) <= 2)
        for first, normal, offset in self.limits:  # a little inside, for the solver's tolerance
            kept.append(
                states[max(first - step, 1) :, : self.size] @ normal <= offset - 1e-5 * left
            )
        problem = cp.Problem(cp.Minimize(cp.sum_squares(actions[0] - proposal)), kept)
        problem.solve(cp.CLARABEL, canon_backend="SCIPY")
        return actions.value[0]

    def shielded(self):
        shield = Shield(self.mission)

        def correct(step, state, proposal):
            (shield.observe if step else shield.reset)(state)
            assert shield.certified
            return shield.filter(proposal)

        return self.score(correct)


def convex(options):
    def rows():
        for body in BODIES:
            shares = []
            for is_wall in (True, False):
                kinds = itertools.product((0.0, 0.3), range(options.seeds))
                cases = [Convex(body, is_wall, noise, seed) for noise, seed in kinds]
                ratios = [case.shielded() / case.score(case.exact) for case in cases]
                shares.append(f"{np.mean(ratios):.0%}, {min(ratios):.0%}")
            yield body, *shares

    print_table(["Robot", "Along a wall: mean, worst", "Before a deadline: mean, worst"], rows())


def cruise(climb, speed=1.5, seconds=10):
    """The distance that a filtered quadrotor covers, while its pilot asks for a rate of climb."""
    keys = Mission("quadrotor").to_dict()
    keys["bounds"] |= {"x": [-5, 40], "y": [-5, 5], "z": [0, 10]}
    keys |= {"regions": {}, "formula": f"G[0,{seconds}] z < 3", "start": {"x": 0, "y": 0, "z": 2.5}}
    env = SafetyFilter(gym.make("stlt_gym/Mission-v0", mission=keys))
    info, (low, high) = env.reset(seed=0)[1], env.unwrapped.mission.model.inputs.T
    while info["verdict"] == "pending":
        *_, roll, pitch, yaw, vx, vy, vz, p, q, r = info["state"]
        tilts = np.clip([0.2 * vy, 0.2 * (speed - vx)], -0.3, 0.3)
        torques = 0.4 * (tilts - [roll, pitch]) - 0.1 * np.array([p, q])
        inputs = np.r_[9.81 + 3 * (climb - vz), torques, -0.05 * (yaw + r)]
        info = env.step(((2 * inputs - low - high) / (high - low)).clip(-1, 1))[4]
    assert info["is_success"]
    return info["state"][0]


def ceiling(options):
    level = cruise(0.0)
    rows = ([f"{climb} m/s", f"{cruise(climb) / level:.0%}"] for climb in (0.3, 1.0, 2.0))
    print_table(["Climb asked for", "Distance, against level flight"], rows)


def learned(options):
    import torch

    from stlt_agents.learning.folder import Options, RunFolder
    from stlt_agents.learning.training import load_policy, train
    from stlt_gym import Mission

    def rows():
        for name, seed in itertools.product(options.missions, range(options.seeds)):
            pure = Options.with_defaults(teacher=False, seed=seed)
            run = RunFolder(options.out / f"{name}-alone-seed{seed}", Mission(name), pure)
            if not run.path.exists():
                run.create()
            if not train(run, options.steps):
                raise SystemExit("Interrupted.")
            policy, results = load_policy(run), []
            for wrap in (lambda env: env, SafetyFilter):
                env = wrap(gym.make("stlt_gym/Mission-v0", mission=name, **run.options.environment))
                wins, changes = [], []
                for episode in range(options.episodes):
                    torch.manual_seed(episode)  # the same noise on both sides
                    (observation, info), changed = env.reset(seed=episode), []
                    while info["verdict"] == "pending":
                        observation, *_, info = env.step(policy.predict(observation)[0])
                        changed.append(info.get("filter_intervened", False))
                    wins.append(info["is_success"])
                    changes.append(changed)
                results.append((wins, changes))
            (wins, _), (filtered_wins, changes) = results
            assert all(filtered_wins)
            in_wins = list(itertools.chain(*itertools.compress(changes, wins)))
            every = f"{np.mean(np.concatenate(changes)):.1%}"
            yield f"`{name}`", seed, sum(wins), every, f"{np.mean(in_wins):.1%}" if in_wins else ""

    won = f"Won alone, of {options.episodes}"
    print_table(["Mission", "Seed", won, "Actions changed", "In the episodes won alone"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=["convex", "ceiling", "learned"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--missions", nargs="+", default=LEARNED)
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--steps", type=int, default=400_000, help="of training")
    parser.add_argument("--out", type=Path, default=Path("runs/learning"))
    arguments = parser.parse_args()
    print(machine(), end="\n\n")
    globals()[arguments.table](arguments)
