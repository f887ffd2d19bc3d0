"""Redraws everything in docs/pictures/."""

import contextlib
import os
import runpy
from pathlib import Path

from PIL import Image

from stlt_agents.cli import main
from stlt_gym.files.bundled import bundled_missions

HERE = Path(__file__).resolve().parent
os.chdir(HERE / "pictures")


def command(*arguments):
    with contextlib.suppress(SystemExit):
        main(arguments)


command("run", "paper_complex_unicycle", "--agent", "random", "--filter", "--save", "filter.gif")
command("explain", "paper_example_single_integrator", "--semantics", "paper", "--save", "tree.png")
for name in bundled_missions():
    command("run", name, "--save", f"{name}.png")
    with Image.open(f"{name}.png") as whole:
        small = whole.crop((0, 0, 632, 608)).resize((316, 304), Image.Resampling.LANCZOS)
    small.quantize(128).save(f"{name}.png")
runpy.run_path(str(HERE.parent / "examples" / "paper_figures.py"))
