"""The rows of speed.py's table. Each race checks that the answers agree, then times both sides.

python benchmarks/races.py NAME     # in the peers' environment; prints rows as JSON
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import gymnasium as gym
import numpy as np
from measure import side_by_side, stepper

import stlt_gym
from stlt_agents import SafetyFilter
from stlt_agents.paper.controller import PaperController
from stlt_gym.reach.solver import Solver

COMPLEX = "stlt_gym/PaperComplex-SingleIntegrator-v0"
EXAMPLE = "F[0,15](G[2,10] mu1 >= 0 | mu2 >= 0 U[5,10] mu3 >= 0)"
DESIRED = "(F[0,15](G[2,10](mu1>=0))) or (F[0,15]((G[0,10](mu2>=0)) and (F[5,10](mu3>=0))))"


def faster(work, ours, peer, theirs, target, unit=1e-6):
    return [work, ours, peer, theirs, unit, theirs / ours, ">=", target]


def slower(work, ours, peer, theirs, target, unit=1e-6):
    return [work, ours, peer, theirs, unit, ours / theirs, "<=", target]


def example_signals(dt, shift=0.0):
    """Depths in Example 1's discs. The robot comes to mu1 late, so the verdict comes last."""
    times = np.arange(round(25 / dt) + 1) * dt
    path = np.interp(
        times, [0, 17 + shift, 18 + shift, 30], [-6 + 6j, -4 - 3.0001j, -4 - 4j, -4 - 4j]
    )
    discs = {"mu1": (-4 - 4j, 1), "mu2": (4, 4), "mu3": (1 - 4j, 2)}
    return {name: radius - np.abs(path - centre) for name, (centre, radius) in discs.items()}


def rtamt_specification(dt, online):
    """rtamt's until leaves out the left side at the last instant, so that is added to its right.

    Offline both sides get the desired form, as rtamt's until takes minutes on that trace.
    """
    import rtamt

    specification = rtamt.StlDiscreteTimeSpecification()
    for name in ("mu1", "mu2", "mu3"):
        specification.declare_var(name, "float")
    specification.set_sampling_period(round(dt * 1000), "ms", 0.1)
    specification.spec = (
        "eventually[0,15]((always[2,10](mu1>=0)) or ((mu2>=0) until[5,10] ((mu2>=0) and (mu3>=0))))"
    )
    if not online:
        specification.spec = DESIRED.replace("F[", "eventually[").replace("G[", "always[")
    specification.parse()
    if online:
        specification.pastify()
    return specification


def online():
    import mstlo_python as mstlo

    def ours(dt, shift=0.0):
        signals = example_signals(dt, shift)
        samples = [
            dict(zip(signals, row, strict=True))
            for row in np.transpose(list(signals.values())).tolist()
        ]
        monitor = stlt_gym.Monitor(EXAMPLE, dt)

        def work():
            monitor.reset()
            for sample in samples:
                verdict = monitor.update(sample)
            return verdict == "satisfied"

        return work, samples

    def with_rtamt(samples):
        fresh = [rtamt_specification(0.1, online=True) for _ in range(22)]  # made off the clock
        rows = [list(sample.items()) for sample in samples]

        def work():
            specification = fresh.pop()
            for step, row in enumerate(rows):
                value = specification.update(step / 10, row)
            return value >= 0

        return work

    def with_mstlo(samples):
        formula = mstlo.parse_formula(
            "F[0,15]((G[2,10](mu1 > 0)) || ((mu2 > 0) U[5,10] (mu3 > 0)))"
        )

        def work():
            monitor, outputs = mstlo.Monitor(formula, semantics="EagerQualitative"), []
            for step, sample in enumerate(samples):
                for name, value in sample.items():
                    outputs.append(monitor.update(name, value, step / 10))
            return outputs

        return work

    for shift, expected in ((0.5, False), (0.0, True)):
        work, samples = ours(0.1, shift)
        at_zero = [
            value for output in with_mstlo(samples)() for at, value in output.verdicts() if at == 0
        ]
        assert work() == with_rtamt(samples)() == at_zero[-1] == expected
    times = side_by_side(
        21, ours=work, rtamt=with_rtamt(samples), mstlo=with_mstlo(samples), fine=ours(0.01)[0]
    )
    each = {name: seconds / (2501 if name == "fine" else 251) for name, seconds in times.items()}
    title = "Online verdict, Example 1, 251 samples; a sample"
    yield faster(title, each["ours"], "rtamt", each["rtamt"], 25)
    yield faster(title, each["ours"], "mstlo, eager", each["mstlo"], 3)
    yield slower(
        "The same at ten times the samples per window",
        each["fine"],
        "ours above",
        each["ours"],
        1.5,
    )


def offline():
    signals, specification = example_signals(0.01, -1.5), rtamt_specification(0.01, online=False)
    dataset = {"time": (np.arange(2501) / 100).tolist()} | {
        k: v.tolist() for k, v in signals.items()
    }
    assert (
        abs(stlt_gym.robustness(DESIRED, signals, 0.01) - specification.evaluate(dataset)[0][1])
        < 1e-9
    )
    times = side_by_side(
        5,
        ours=lambda: [stlt_gym.robustness(DESIRED, signals, 0.01) for _ in range(50)],
        rtamt=lambda: specification.evaluate(dataset),
    )
    yield faster(
        "Robustness of its desired form, 2,501 samples",
        times["ours"] / 50,
        "rtamt",
        times["rtamt"],
        500,
    )


def environments():
    def work(env, steps):
        env.action_space.seed(0)
        return stepper(env, [env.action_space.sample() for _ in range(steps)])

    times = side_by_side(
        21, ours=work(gym.make(COMPLEX), 2000), peer=work(gym.make("Pendulum-v1"), 2000)
    )
    yield slower(
        "`step` through `gym.make`, complex mission",
        times["ours"] / 2000,
        "`Pendulum-v1`",
        times["peer"] / 2000,
        1.5,
    )
    times = side_by_side(
        21,
        ours=work(gym.make_vec(COMPLEX, 1024), 100),
        peer=work(gym.make_vec("CartPole-v1", 1024), 100),
    )
    yield slower(
        "1,024 environments; an environment step",
        times["ours"] / 102_400,
        "native `CartPole-v1`",
        times["peer"] / 102_400,
        6,
    )


def barriers():
    """Example 1's second branch, near enough to its deadline that the QP changes every action."""
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    class Config(CBFConfig):
        """b3, b4 and b5 of the paper, with time as a third state."""

        def f(self, z):
            return jnp.array([0.0, 0.0, 1.0])

        def g(self, z):
            return jnp.eye(3, 2)

        def h_1(self, z):
            x, y, t = z
            b3 = (19 - t) ** 2 - (x - 4) ** 2 - y**2
            return jnp.array([b3, b3, (27 - t) ** 2 - (x - 1) ** 2 - (y + 4) ** 2])

    rng, env = np.random.default_rng(0), gym.make("stlt_gym/PaperExample-SingleIntegrator-v0")
    env.reset()
    angles, times = rng.uniform(2.8, 3.5, 100), rng.uniform(6, 12, 100)
    states = np.column_stack([np.cos(angles), np.sin(angles)]) * (18.8 - times[:, None]) + [4, 0]
    actions = rng.uniform(-1, 0.3, (100, 2))
    cases = list(zip(states, times.tolist(), actions, strict=True))

    def ours(solver):
        controller = PaperController(env.unwrapped.episodes, branch=1, margin=0, solver=solver)
        controller.begin(0)
        step, state = controller.runs[0].step, controller.episodes.states[0]
        proposed, applied = controller.proposed[0], controller.applied[0]

        def solve(at, time, action):
            state[:], proposed[:] = at, action
            step(time, False)
            return applied.tolist()

        return lambda: [solve(*case) for case in cases]

    def with_cbfpy(backend):
        config = Config(3, 2, -np.ones(2), np.ones(2), backend=backend)
        safety_filter = CBF.from_config(config).safety_filter
        rows = list(zip(np.column_stack([states, times]), actions, strict=True))
        return lambda: [np.asarray(safety_filter(*row)) for row in rows]

    works = {
        "ours": ours("daqp"),
        "cvxpy": ours("cvxpy"),
        "qpax": with_cbfpy("qpax"),
        "elastiqp": with_cbfpy("elastiqp"),
    }
    answers = np.array(works["ours"]())
    assert (np.abs(answers - actions).max(axis=1) > 0.01).all()
    for work in works.values():
        assert np.abs(answers - work()).max() < 0.02
    works["certified"] = stepper(SafetyFilter(gym.make(COMPLEX)), rng.uniform(-1, 1, (1000, 2)))
    each = {
        name: seconds / (1000 if name == "certified" else 100)
        for name, seconds in side_by_side(21, **works).items()
    }
    paper, certified = (
        '`method="paper"`: barriers and QP',
        '`method="certified"`, complex mission, random policy; a whole step',
    )
    yield faster(paper, each["ours"], "cvxpy with parameters", each["cvxpy"], 60)
    for backend, name in (("qpax", "cbfpy, default solver"), ("elastiqp", "cbfpy, ElastiQP")):
        yield faster(paper, each["ours"], name, each[backend], 5)
        yield faster(certified, each["certified"], name, each[backend], 2)


def reachability():
    import hj_reachability as hj
    import jax.numpy as jnp

    class Unicycle(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state, time):
            return jnp.zeros(3)

        def control_jacobian(self, state, time):
            return jnp.array([[jnp.cos(state[2]), 0], [jnp.sin(state[2]), 0], [0, 1.0]])

        def disturbance_jacobian(self, state, time):
            return jnp.zeros((3, 1))

    unit, nothing = hj.sets.Box(-jnp.ones(2), jnp.ones(2)), hj.sets.Box(jnp.zeros(1), jnp.zeros(1))
    dynamics, box = (
        Unicycle("min", "max", unit, nothing),
        hj.sets.Box(np.array([-8, -8, -np.pi]), np.array([8, 8, np.pi])),
    )
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box, (81, 81, 36), periodic_dims=2
    )
    disc = jnp.linalg.norm(grid.states[..., :2], axis=-1) - 1

    def theirs(accuracy):
        settings = hj.SolverSettings.with_accuracy(
            accuracy, hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
        )
        return lambda: (
            -np.asarray(hj.step(settings, dynamics, grid, 0.0, disc, -5.0, progress_bar=False))
        )

    regions = {"disc": {"shape": "disc", "center": [0, 0], "radius": 1}}
    mission = stlt_gym.Mission(
        "paper_example_unicycle",
        bounds={"x": [-8, 8], "y": [-8, 8]},
        regions=regions,
        formula="F[0,5] disc",
    )

    def ours():
        with tempfile.TemporaryDirectory() as os.environ["STLT_GYM_CACHE"]:
            solver = Solver(mission, {"x": 81, "y": 81, "theta": 37})  # -pi and pi are one heading
            return solver.maximal(solver.values_of(stlt_gym.parse("disc")), 0, 5).reshape(
                81, 81, 37
            )[..., :36]

    reference = theirs("very_high")()
    slope = np.hypot(*np.gradient(reference, axis=(0, 1)))
    cells = float(
        (np.abs(ours() - reference) / np.maximum(slope, 1e-9))[np.abs(reference) < 0.2].max()
    )
    times = side_by_side(5, ours=ours, peer=theirs("medium"))
    yield faster(
        "Unicycle reachable set, 81x81x36, 5 s",
        times["ours"],
        "hj_reachability `medium`",
        times["peer"],
        3,
        1e-3,
    )
    yield [
        "Its boundary's largest distance, in cells",
        None,
        "hj_reachability `very_high`",
        None,
        1,
        cells,
        "<=",
        0.5,
    ]


def start_up():
    script = f"import time, gymnasium, stlt_gym; env = gymnasium.make({COMPLEX!r}); env.reset(); "
    script += "env.step(env.action_space.sample()); print(time.time())"
    with tempfile.TemporaryDirectory() as cache:
        seconds = []
        for _ in range(6):
            began, variables = time.time(), os.environ | {"NUMBA_CACHE_DIR": cache}
            done = subprocess.run(
                [sys.executable, "-c", script],
                env=variables,
                capture_output=True,
                text=True,
                check=True,
            )
            assert ("compiling" in done.stderr) == (not seconds)
            seconds.append(float(done.stdout) - began)
    yield [
        "Import, `gym.make` and a first step, in seconds",
        None,
        "",
        None,
        1,
        float(np.median(seconds[1:])),
        "<=",
        2,
    ]
    yield ["The same the very first time", None, "", None, 1, seconds[0], "<=", 30]


RACES = {
    race.__name__: race
    for race in (online, offline, environments, barriers, reachability, start_up)
}

if __name__ == "__main__":
    print(json.dumps(list(RACES[sys.argv[1]]())))
