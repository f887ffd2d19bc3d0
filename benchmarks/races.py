"""Races of the monitor, the paper's QP and the reachability solver against their peers.

Each checks that both sides give the same answer to the same question, and then times them.
"""

import os
import tempfile

import gymnasium as gym
import numpy as np
from measure import faster, row, side_by_side, slower

import stlt_gym
from stlt_agents.controller import controller_for
from stlt_gym.reach.solver import Solver

EXAMPLE = "F[0,15](G[2,10] mu1 >= 0 | mu2 >= 0 U[5,10] mu3 >= 0)"
DESIRED = "(F[0,15](G[2,10](mu1>=0))) or (F[0,15]((G[0,10](mu2>=0)) and (F[5,10](mu3>=0))))"


def example_signals(dt, shift=0.0, seconds=25):
    """Depths in Example 1's discs. The robot comes to mu1 late, so the verdict comes last."""
    times = np.arange(round(seconds / dt) + 1) * dt
    path = np.interp(
        times, [0, 17 + shift, 18 + shift, 30], [-6 + 6j, -4 - 3.0001j, -4 - 4j, -4 - 4j]
    )
    discs = {"mu1": (-4 - 4j, 1), "mu2": (4, 4), "mu3": (1 - 4j, 2)}
    return {name: radius - np.abs(path - centre) for name, (centre, radius) in discs.items()}


def online(rounds):
    """mstlo gives a verdict for every start time, so G makes both sides decide them all."""
    import mstlo_python as mstlo

    def samples_at(dt, shift=0.0):
        signals = example_signals(dt, shift, seconds=50)
        rows = np.transpose(list(signals.values())).tolist()
        return [dict(zip(signals, values, strict=True)) for values in rows]

    def ours(dt, shift=0.0):
        monitor, samples = (
            stlt_gym.Monitor(f"G[0,40] {EXAMPLE}", dt),
            samples_at(dt, shift),
        )

        def work():
            monitor.reset()
            return [monitor.update(sample) for sample in samples]

        return work

    def with_mstlo(shift=0.0):
        samples = samples_at(0.1, shift)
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
        theirs = [v for out in with_mstlo(shift)() for at, v in out.verdicts() if at <= 40]
        assert (ours(0.1, shift)()[-1] == "satisfied") == all(theirs) == expected
    assert ours(0.1)()[-2] == "pending"  # so every sample is worked on
    times = side_by_side(7 * rounds, ours=ours(0.1), mstlo=with_mstlo(), fine=ours(0.01))
    each = {name: seconds / (5001 if name == "fine" else 501) for name, seconds in times.items()}
    title = "Online verdicts of Example 1 from every start time; a sample"
    yield faster(title, each["ours"], "mstlo, eager", each["mstlo"])
    title = "The same at ten times the samples per window"
    yield slower(title, each["fine"], "ours above", each["ours"])


def offline(rounds):
    """rtamt gives the robustness at every sample, so G makes both sides work it all out.

    Both get the desired form, as rtamt's until takes minutes on this trace.
    """
    import rtamt

    signals, formula = example_signals(0.01, -1.5), f"G({DESIRED})"
    specification = rtamt.StlDiscreteTimeSpecification()
    for name in signals:
        specification.declare_var(name, "float")
    specification.set_sampling_period(10, "ms", 0.1)
    specification.spec = DESIRED.replace("F[", "eventually[").replace("G[", "always[")
    specification.parse()
    dataset = {"time": (np.arange(2501) / 100).tolist()}
    dataset |= {name: values.tolist() for name, values in signals.items()}
    least = min(value for _, value in specification.evaluate(dataset))
    assert abs(stlt_gym.robustness(formula, signals, 0.01) - least) < 1e-9
    times = side_by_side(
        rounds,
        ours=lambda: [stlt_gym.robustness(formula, signals, 0.01) for _ in range(50)],
        rtamt=lambda: specification.evaluate(dataset),
    )
    title = "Robustness of its desired form at each of 2,501 samples"
    yield faster(title, times["ours"] / 50, "rtamt", times["rtamt"])


def barriers(rounds):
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
        controller = controller_for(
            env, "paper", {"branch": 1, "margin": 0, "solver": solver}, True
        )
        controller.begin(0)
        step, state = controller.filter.runs[0].step, controller.estimate.states[0]
        proposed, applied = controller.filter.proposals[0], controller.decision.actions[0]

        def solve(at, time, action):
            state[:], proposed[:] = at, action
            step(time, False)
            return applied.tolist()

        return lambda: [solve(*case) for case in cases]

    def with_cbfpy(backend):
        config = Config(3, 2, -np.ones(2), np.ones(2), backend=backend)
        safety_filter = CBF.from_config(config).safety_filter
        rows = list(zip(np.column_stack([states, times]), actions, strict=True))
        return lambda: [np.asarray(safety_filter(*case)) for case in rows]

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
    each = {name: seconds / 100 for name, seconds in side_by_side(7 * rounds, **works).items()}
    title = '`method="paper"`: barriers and QP'
    yield faster(title, each["ours"], "cvxpy with parameters", each["cvxpy"])
    for backend, name in (("qpax", "cbfpy, default solver"), ("elastiqp", "cbfpy, ElastiQP")):
        yield faster(title, each["ours"], name, each[backend])


def reachability(rounds):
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
    times = side_by_side(rounds, ours=ours, peer=theirs("medium"))
    yield faster(
        "Unicycle reachable set, 81x81x36, 5 s",
        times["ours"],
        "hj_reachability `medium`",
        times["peer"],
    )
    title = "Its boundary's largest distance"
    yield row(title, None, "hj_reachability `very_high`", None, cells, " cells")
