"""`stlt-gym fit`, on plants that share no code with the mission's model."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from helpers import ROOT

from stlt_gym import Mission

DT, MASS, DRAG = 0.1, 2.0, 0.6
SLED = {
    "parameters": {"mass": 1.0, "drag": 0.2, "edge": 50},
    "dynamics": {"ode": {"x": "v", "v": "(force - drag*v)/mass"}},
    "inputs": {"force": [-1, 1]},
    "formula": "G[0,20] abs(x) < edge",
    "start": {"x": 0, "v": 0},
    "dt": DT,
}


def sled_rows(seed, wind=0.0, substeps=1):
    """Time, x, v and the force that follows, from the closed form."""
    rng, x, v, rows, h = np.random.default_rng(seed), 0.0, 0.0, [], DT / substeps
    for force in np.repeat(rng.uniform(-1, 1, 400), substeps):
        rows.append([len(rows) * h, x, v, force])
        final, decay = force / DRAG, np.exp(-DRAG / MASS * h)
        x += final * h + (v - final) * (1 - decay) * MASS / DRAG
        v = final + (v - final) * decay + h * rng.uniform(-wind, wind)
    return np.array(rows)


def save(name, rows, header="time,x,v,force"):
    np.savetxt(name, rows, delimiter=",", header=header)
    return name


@pytest.fixture
def fit(cli):
    def fitted(keys, *arguments):
        Path("m.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
        Path("m_fitted.yaml").unlink(missing_ok=True)
        status, output, errors = cli("fit", "m.yaml", *arguments)
        assert status or "measured, not proved" in output
        return None if status else Mission("m_fitted.yaml").to_dict(), errors

    return fitted


def test_it_finds_the_parameters_and_the_wind(fit):
    keys, _ = fit(SLED, *(save(f"{seed}.csv", sled_rows(seed, wind=0.02)) for seed in (0, 1)))
    assert keys["parameters"] == pytest.approx({"mass": MASS, "drag": DRAG, "edge": 50}, rel=0.02)
    assert keys["disturbance"]["v"] == pytest.approx(1.5 * 0.02, rel=0.1)
    assert keys["disturbance"]["x"] < 1e-3
    assert yaml.safe_load(Path("m.yaml").read_text()) == SLED


@pytest.mark.parametrize("substeps", [1, 4])
@pytest.mark.parametrize("row", ["before", "after"])
def test_either_convention_at_any_multiple_of_the_rate(fit, row, substeps):
    rows = sled_rows(0, substeps=substeps)
    rows[:, 3] = np.roll(rows[:, 3], row == "after")
    rows[:, 0] *= 1000
    log = save("a.csv", rows, "time_ms,/odom/x,v,force")
    keys, _ = fit(SLED, log, "--input-row", row, "--column", "x=/odom/x")
    assert keys["parameters"] == pytest.approx({"mass": MASS, "drag": DRAG, "edge": 50}, rel=1e-5)
    assert max(keys["disturbance"].values()) < 1e-6


def test_a_saved_run_of_a_team_with_a_map_an_angle_and_a_drawn_parameter(fit, cli):
    def robot(dynamics):
        return {"dynamics": dynamics, "inputs": {"u": [-1, 1]}, "start": {"x": 0}}

    robots = {
        "red": robot({"next": {"x": "keep*x + push*u + 0.1*sin(t)"}}),
        "blue": robot({"ode": {"x": "rate + u"}, "angles": ["x"]}),
    }
    truth = {"keep": 0.8, "rate": 3.0, "push": [1, 2]}
    keys = {"parameters": truth, "robots": robots, "formula": "G[0,6] red.x < 99", "dt": 0.1}
    Path("true.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
    assert cli("run", "true.yaml", "--agent", "random", "--save", "a.csv")[0] == 0
    rows = np.genfromtxt("a.csv", delimiter=",", skip_header=1)[:-1]
    rows[:, 2] %= 2 * np.pi
    wrapped = save("b.csv", rows, Path("a.csv").read_text().split()[0])
    fitted, errors = fit(keys | {"parameters": truth | {"keep": 0.5, "rate": 1}}, "a.csv", wrapped)
    assert fitted, errors
    assert [fitted["parameters"][name] for name in ("keep", "rate")] == pytest.approx([0.8, 3])
    assert all(own["disturbance"]["x"] < 1e-6 for own in fitted["robots"].values())


def test_what_the_logs_cannot_settle_or_explain_is_pointed_out(fit, hasty):
    rows = sled_rows(0, wind=0.01)
    twice = {"ode": {"x": "v", "v": "(force - drag*v)/(mass*edge/50)"}}
    assert "do not settle mass, edge" in fit(SLED | {"dynamics": twice}, save("a.csv", rows))[1]
    rows[10:, 1] += 5
    keys, errors = fit(SLED, save("a.csv", rows), "--fit", "mass")
    assert "at t = 0.9 s the error in x" in errors
    assert keys["parameters"]["drag"] == 0.2
    assert keys["disturbance"]["x"] >= 5 / DT


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (slice(None), ["--out", "m.yaml"], "already exists"),
        (slice(None), ["--fit", "mas"], "Did you mean 'mass'"),
        (slice(None), ["--fit", "edge"], "changes no step"),
        (slice(None), ["--safety", "0.5"], "1 or more"),
        (slice(9), [], "8 usable steps"),
        (slice(1), [], "no two rows"),
        (slice(None, None, 3), [], "every 0.3 s"),
    ],
)
def test_mistakes(fit, rows, options, message):
    keys, errors = fit(SLED, save("a.csv", sled_rows(0)[rows]), *options)
    assert (keys, message in errors) == (None, True), errors
    assert yaml.safe_load(Path("m.yaml").read_text()) == SLED


def pendulum_log(name, seed):
    """MuJoCo's cart and pole, balanced by a linear law with noise."""
    env, rng, rows = gym.make("InvertedPendulum-v5"), np.random.default_rng(seed), []
    state = env.reset(seed=seed)[0]
    for step in range(500):
        push = np.clip(state @ [0.5, 8, 0.8, 1.3] + rng.uniform(-0.7, 0.7), -3, 3)
        rows.append([step * 0.04, *state, push])
        state, _, has_fallen, _, _ = env.step([push])
        assert not has_fallen
    return save(name, rows, "time,x,tilt,v,spin,push")


def test_on_mujocos_inverted_pendulum_the_bound_holds_on_new_episodes(fit, cli):
    pytest.importorskip("mujoco")
    keys = yaml.safe_load((ROOT / "tests" / "logs" / "inverted_pendulum.yaml").read_text())
    truth = keys["parameters"]
    keys["parameters"] = {"M": 10, "ml": 1, "J": 1, "g": 9.81}
    logs = [pendulum_log(f"{seed}.csv", seed) for seed in range(5)]
    fitted, errors = fit(keys, *logs[:3], "--fit", "M", "--fit", "ml", "--fit", "J")
    assert fitted, errors
    assert fitted["parameters"] == pytest.approx(truth, rel=0.02)
    env, bounds = (
        gym.make("stlt_gym/Mission-v0", mission=fitted | {"disturbance": 0}),
        fitted["disturbance"],
    )
    for log in logs[3:]:
        rows = np.loadtxt(log, delimiter=",")
        for row, following in zip(rows, rows[1:], strict=False):
            env.reset(options={"state": row[1:5]})
            miss = following[1:5] - env.step(row[5:] / 3)[-1]["state"]
            assert (np.abs(miss) / 0.04 <= [*bounds.values()]).all()
    assert all(bounds[name] < 2 * bound for name, bound in keys["disturbance"].items())


def test_a_parameter_that_cannot_move_is_named_and_left(cli, tmp_path):
    (tmp_path / "spring.yaml").write_text(
        'parameters: {k: 1, n: 3}\ndynamics: {ode: {x: v, v: "push - k*x^n"}}\n'
        'inputs: {push: [-1, 1]}\nformula: "G[0,4] x < 9"\nstart: {x: -1, v: 0}\ndt: 0.1\n'
    )
    cli("run", "spring.yaml", "--agent", "random", "--save", "log.csv")
    status, _, errors = cli("fit", "spring.yaml", "log.csv")
    assert status == 0 and "if n moves from 3" in errors
    assert (
        "cannot be fitted"
        in cli("fit", "spring.yaml", "log.csv", "--fit", "n", "--out", "b.yaml")[2]
    )
