"""Redraws everything in docs/pictures/, or only the gallery pictures that are named."""

import contextlib
import os
import runpy
import sys
from pathlib import Path

from PIL import Image

from stlt_agents.cli import main
from stlt_gym.files.bundled import bundled_missions

HERE = Path(__file__).resolve().parent
os.chdir(HERE / "pictures")


def command(*arguments):
    with contextlib.suppress(SystemExit):
        main(arguments)


def draw_thumbnail(name):
    """The left part of the last picture of the agent's run."""
    path = Path(f"{name}.whole.png")
    command("run", name, "--save", str(path))
    with Image.open(path) as whole:  # missing if the run failed, which stops the script
        small = whole.crop((0, 0, 632, 608)).resize((316, 304), Image.Resampling.LANCZOS)
    path.unlink()
    small.quantize(128).save(f"{name}.png")


def draw_film(name, path):
    """A random policy behind the filter."""
    command("run", name, "--agent", "random", "--filter", "--save", path)


if __name__ == "__main__":
    for name in sys.argv[1:] or bundled_missions():
        draw_thumbnail(name)
    if not sys.argv[1:]:
        draw_film("quadrotor", "filter.gif")
        example = "paper_example_single_integrator"
        command("explain", example, "--semantics", "paper", "--save", "tree.png")
        runpy.run_path(str(HERE.parent / "examples" / "paper_figures.py"))
