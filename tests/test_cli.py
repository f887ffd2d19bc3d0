import subprocess
import sys

import numpy as np
import pytest
import yaml
from helpers import IDS, planar
from PIL import Image


def test_list(cli):
    status, output, _ = cli("list")
    assert status == 0
    assert all(name in output for name in IDS if "/Mission-" not in name)


def test_with_no_display_a_picture_is_saved_and_none_overwritten(cli, tmp_path):
    for name in ("paper_complex_single_integrator.png", "paper_complex_single_integrator-2.png"):
        status, output, _ = cli("run")
        assert status == 0
        assert "satisfied" in output
        assert str(tmp_path.resolve() / name) in output
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_a_filtered_run_as_a_gif(cli, tmp_path):
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(planar("F[0,3] a")))
    output = cli(
        "run", "m.yaml", "--agent", "random", "--filter", "--start", "2, 1/2", "--save", "out.gif"
    )[1]
    assert "satisfied" in output
    assert "The filter changed" in output
    with Image.open("out.gif") as film:
        first = np.array(film.convert("RGB"))
        film.seek(15)
        assert (np.array(film.convert("RGB")) != first).any()


def test_explain(cli, tmp_path):
    status, output, _ = cli(
        "explain", "paper_example_single_integrator", "--semantics", "paper", "--save", "tree.png"
    )
    assert status == 0
    assert "X5  mu1   (starts in [2, 17] s, for 8 s)" in output
    assert "mu2 must hold for the whole window" in output
    assert "lies in the root set" in output
    assert "No traps found" in output
    assert (tmp_path / "tree.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a U[0,9] b", "two sides never hold together"),
        ("x < 3 U[0,9] x > 3.01", "two sides never hold together"),
        ("F[0,9](a & b)", "no state within the bounds"),
        ("F[0,9] a & G[0,9] !a", "cannot be met while"),
        ("a -> F[0,9] b", "at time 0 only"),
        ("F[0,9] x == 2", "Use a band"),
        ("G F[0,9] a", "must hold at the very end"),
        ("F[0,9] a", "region b is not used"),
        ("F[0,1] b", "impossible from there"),
        ("G[0,9] F[0,9] a", "must stay there"),
        ("G[0,9](!a | !b)", "may not switch"),
    ],
)
def test_explain_warns(cli, tmp_path, formula, message):
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(planar(formula, horizon=20)))
    assert message in cli("explain", "m.yaml")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run patrl", "'patrol'"),
        ("run --agent randm", "'random'"),
        ("run --method papr", "'paper'"),
        ("run --start 1,2,3", "2 finite numbers"),
        ("run --start 1,a", "not a number"),
        ("run --start 4,-4", "impossible"),
        ("run --save out.mp4", ".gif"),
        ("run --save nowhere/out.png", "does not exist"),
        ("run --agent .", "not a run folder"),
        ("run --sav x", "--save"),
        ("monitor patrol missing.csv", "cannot be read"),
        ("monitor patrol.yml missing.csv", "'patrol'"),
        ("train patrol --algo po", "'ppo'"),
        ("train", "Name a mission"),
        ("compare patrol --agents ppo+filtr", "'filter'"),
    ],
)
def test_a_mistake_ends_in_a_message(cli, arguments, message):
    status, _, errors = cli(*arguments.split())
    assert status == 2
    assert message in errors


def test_running_needs_no_torch_and_training_names_its_extra(tmp_path):
    script = """
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import gymnasium, stlt_gym
gymnasium.make("stlt_gym/Patrol-v0", render_mode="rgb_array").reset()
assert not {"pygame", "stlt_agents", "matplotlib", "cvxpy"} & set(sys.modules)
from stlt_agents.cli import main
main(["train", "patrol"])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2, done.stderr
    assert '".[rl]"' in done.stderr
    assert not list(tmp_path.iterdir())
