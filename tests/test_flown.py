"""Logs judged against missions."""

import json
from pathlib import Path

import pytest
import yaml

LINE = {
    "dynamics": {"ode": {"x": "u"}},
    "inputs": {"u": [-1, 1]},
    "bounds": {"x": [-9, 9]},
    "start": {"x": 0},
    "dt": 0.5,
}


@pytest.fixture
def flown(judge):
    def judged(keys, content, *options):
        Path("m.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
        status, result, errors = judge(content, *options, formula="m.yaml")
        return errors if status == 2 else result

    return judged


def outcome(result):
    return result["verdict"], pytest.approx(result["robustness"]), result["decided_at"]


def test_rows_between_the_missions_steps_count(flown):
    regions = {"far": {"shape": "box", "x": [2, 4]}, "bad": "x < -3 | x > 20"}
    keys = LINE | {"regions": regions, "formula": "G[0,1.2](!far & !bad)"}
    rows = "t,x\n0,0\n0.25,{}\n0.5,0\n0.75,0\n1,0\n1.1,{}\n1.25,0"
    assert outcome(flown(keys, rows.format(0, 0))) == ("satisfied", 2, 1.2)
    assert outcome(flown(keys, rows.format(3, 0))) == ("violated", -1, 0.25)
    assert outcome(flown(keys, rows.format(0, 3))) == ("violated", -1, 1.1)
    assert "x left its bounds [-9, 9] at t = 0.25 s" in flown(keys, rows.format(10, 0))["reason"]
    assert flown(keys, "t,x\n0,0\n0.3,0\n0.4,1")["verdict"] == "undecided"
    assert outcome(flown(keys, "t,x\n0,0\n0.3,0\n0.4,1", "--complete")) == ("satisfied", 1, 0.4)


def test_a_flow_is_interpolated_and_a_map_is_not(flown):
    keys, rows = LINE | {"formula": "G[0,1] abs(x - 1) > 0.5"}, "t,x\n0,0\n1,2"
    assert flown(keys, rows)["verdict"] == "violated"
    assert flown(keys | {"dynamics": {"next": {"x": "x + u"}}}, rows)["verdict"] == "satisfied"


@pytest.mark.parametrize("middle", [0.5, 0.4])
def test_time_parameters_and_moving_shapes(flown, middle):
    keys = LINE | {
        "parameters": {"gx": [1, 5], "width": 0.5},
        "regions": {"goal": {"shape": "box", "x": ["gx + t - width", "gx + t + width"]}},
        "formula": "F[1,1] goal & G[0,1] x >= t - 1",
    }
    rows = f"time,x,gx\n100,0,2\n{100 + middle},1,\n101,3.25,"
    assert outcome(flown(keys, rows)) == ("satisfied", 0.25, 1)
    assert outcome(flown(keys, rows, "--parameter", "gx=4")) == ("violated", -1.25, 1)
    assert "--parameter gx=" in flown(keys, rows.replace("gx", "other"))
    assert "changes" in flown(keys, rows + "3")
    assert "[1, 5]" in flown(keys, rows, "--parameter", "gx=7")


def test_an_input_counts_at_the_row_that_it_leads_to(flown):
    keys, rows = LINE | {"formula": "G[0,1] u <= 1"}, "t,x,u\n0,0,1.5\n0.5,0,0.25\n1,0,"
    assert outcome(flown(keys, rows)) == ("violated", -0.5, 0.5)
    assert outcome(flown(keys, rows + "0.5", "--input-row", "after")) == ("satisfied", 0.5, 1)
    assert "no column is named 'u'" in flown(keys, "t,x\n0,0")


def test_a_team_from_columns_of_other_names(flown):
    robot = {"dynamics": "single_integrator", "inputs": {"vx": [-1, 1], "vy": [-1, 1]}}
    robots = {
        "red": robot | {"start": {"x": 0, "y": 0}},
        "blue": robot | {"start": {"x": 3, "y": 4}},
    }
    keys = {"robots": robots, "formula": "G[0,1] distance(red, blue) > 1", "dt": 1}
    rows = "t,/red/x,red.y,blue.x,north\n0,0,0,3,4\n1,0,0,0.3,0.4"
    assert outcome(flown(keys, rows, "--column", "blue.y=north")) == ("violated", -0.5, 1)


def test_a_saved_run_with_parameters_and_inputs_gets_its_own_verdict(cli):
    keys = LINE | {"parameters": {"most": [0.2, 0.9]}, "formula": "G[0,9] u + 0.01 * t < most"}
    Path("m.yaml").write_text(yaml.safe_dump(keys))
    summary, reason = cli("run", "m.yaml", "--agent", "random", "--save", "o.csv")[1].split("\n")[
        :2
    ]
    result = json.loads(cli("monitor", "m.yaml", "o.csv", "--json")[1])
    assert summary == f"m: {result['verdict']}, robustness {result['robustness']:.3g}"
    assert result["reason"] == reason
