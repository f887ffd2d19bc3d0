"""The examples, and the code in the README and docs/, run as written."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from helpers import IDS, ROOT

import stlt_agents
import stlt_gym
from stlt_gym import limits

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXPECTED = {
    "fly": "agent: satisfied.*\nnoise behind the filter: satisfied",
    "follow_on_highway": "no breach before in 0",
    "paper_figures": r"\A(.*: satisfied\n){12}\Z",
    "spread_out": r"\A3 of 3 missions satisfied",
    "train_with_masks": "2 missions won and 0 lost; the filter changed 0 actions",
    "train_a_team": r"\A0 of [1-9]\d* missions lost",
    "train_on_mujoco": r"behind the filter: 0 falls\nwithout the filter: [1-9]",
    "train_behind_the_filter": "32 of the last 32",
    "wrap_pendulum": "satisfied: ",
}
STEPS = {
    "spread_out": "3",
    "train_with_masks": "1000",
    "follow_on_highway": "1",
    "train_a_team": "1500",
    "train_on_mujoco": "1000",
}


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), STEPS.get(path.stem, "12000")])
    runpy.run_path(str(path))
    assert re.search(EXPECTED[path.stem], capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, cli):
    """Python blocks run, blocks that name a file are saved, and `console` blocks run."""
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "text" and (named := re.match(r"# (\S+\.map)\n", code)):
            Path(named[1]).write_text(code[named.end() :], encoding="utf-8")
        elif language == "yaml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
            stlt_gym.Mission(code.splitlines()[0].removeprefix("# "))
        elif language == "console":
            for command, shown in re.findall(r"^\$ stlt-gym (.*)\n((?:[^$].*\n)*)", code, re.M):
                status, output, errors = cli(*shlex.split(command))
                assert status == 0, errors
                assert all(line.strip() in output for line in shown.splitlines()), output
    for target in re.findall(r"\]\(([\w/.]+\.\w+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_the_manual_names_every_public_name_mission_and_limit():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [
        name for name in (*stlt_gym.__all__, *stlt_agents.__all__, *IDS) if name not in manual
    ] == []
    stated = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    assert [
        name
        for name, value in vars(limits).items()
        if name.isupper() and f"{value:,}" not in stated
    ] == []
