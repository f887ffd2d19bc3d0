import json

import numpy as np
import pytest
from helpers import ROOT, load, make, run
from hypothesis import given, settings
from hypothesis import strategies as st

CLEAN = "time,x,y\n0,0.25,1\n0.5,0.5,2.5\n1,1.75,2\n1.5,1,1\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def test_the_verdict_and_each_part(judge):
    status, result, errors = judge(CLEAN)
    assert (status, errors) == (0, "")
    assert [
        (r["verdict"], r["robustness"], r["decided_at"]) for r in (result, *result["parts"])
    ] == [
        ("satisfied", 0.5, 1.5),
        ("satisfied", 0.75, 1),
        ("satisfied", 0.5, 1.5),
    ]
    status, result, _ = judge(CLEAN.replace("2.5", "4"))
    assert (status, result["verdict"], result["robustness"], result["decided_at"]) == (
        1,
        "violated",
        -1,
        0.5,
    )


def test_a_short_trace_is_undecided_unless_it_is_complete(judge):
    short = CLEAN.removesuffix("1.5,1,1\n")
    status, result, _ = judge(short)
    assert (status, result["verdict"], result["robustness"], result["bounds"]) == (
        3,
        "undecided",
        None,
        ["-inf", 0.5],
    )
    assert judge(short, "--complete")[1]["robustness"] == 0.5


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": ("Prüfstand 3\n" + CLEAN).encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "decimal commas": SEMICOLONS,
    "Excel's hint": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in SEMICOLONS.split()
    ),
    "case and spaces": CLEAN.replace("time,x,y", " Time , X ,Y "),
    "units": "t (ms),x [m],y [m]\n0,0.25,1\n500,0.5,2.5\n1000,1.75,2\n1500,1,1",
    "a title": "Run 7: x and y over time\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "numpy.savetxt": "# " + CLEAN.replace(",", "  "),
    "other columns": CLEAN.replace("\n", ",ok\n"),
    "exponents": CLEAN.replace("0.25", "2.5E-1"),
    "dates": "time,x,y\n"
    + "".join(
        f"2024-05-01T10:00:0{t}Z,{rest}\n"
        for t, rest in (
            ("0.000", "0.25,1"),
            ("0.500", "0.5,2.5"),
            ("1.000", "1.75,2"),
            ("1.500", "1,1"),
        )
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_traces_as_people_save_them(judge, name):
    assert judge(SAVED[name])[1] | {"notices": []} == judge(CLEAN)[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.75", "NaN"), "line 4: 'x' is 'NaN'"),
        (CLEAN.replace("1.75", ""), "line 4: 'x' is empty"),
        (CLEAN.replace("\n1,", "\n0.2,"), "line 4: time runs backward"),
        (CLEAN.replace("\n1,", "\n0.5,"), "line 4: time stands still"),
        (CLEAN.replace("\n1.5,", "\n9,"), "line 5: a gap of 8 s"),
        (CLEAN.replace(".", ","), "line 2: 4 values under a header of 3"),
        (CLEAN.replace("x,", "xx,"), "Did you mean 'xx'"),
        (CLEAN.replace("y\n", "y,x\n"), "two columns are named 'x'"),
        ("time;x;y\n0;1,250;1\n1;2;2", "line 2: the comma in '1,250' may be decimal"),
        (CLEAN.replace("\n1,", "\n#DIV/0!,"), "line 4: 'time' is '#DIV/0!'"),
        (CLEAN.replace("\n1,", "\n###,"), "line 4: 'time' is '###'"),
        ("t x y z\n0 1 2 3\n1 2 3", "line 3: 3 values under a header of 4"),
        ("x,y\n1,2", "pass --dt"),
        ("time,x,y\n", "no samples"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_mistakes_are_named_by_line(judge, content, message):
    status, result, errors = judge(content)
    assert (status, result) == (2, None)
    assert message in errors


def test_options_settle_what_is_ambiguous(judge):
    content = "clock;x\n0;1,250\n1;1,250\n9;1,250"
    options = "--time", "clock", "--max-gap", "10", "--decimal"
    assert [
        judge(content, *options, mark, formula="G[0,9] x > 0")[1]["robustness"] for mark in ",."
    ] == [1.25, 1250]


def test_uneven_stamps_are_interpolated_with_a_notice(judge):
    _, result, errors = judge(
        "t,x\n100,0\n100.4,4\n101.2,12\n102,20", "--dt", "0.5", formula="F[1,1] x > 0"
    )
    assert result["robustness"] == pytest.approx(10)
    assert "linear interpolation" in errors
    assert len(result["notices"]) == 2


def test_angles_are_interpolated_the_short_way(judge, tmp_path):
    mission = (
        (ROOT / "envs_configs" / "pendulum.yaml")
        .read_text()
        .replace("F[0,8] G[0,2] upright", "G[0,0.1] abs(theta) > 3")
    )
    (tmp_path / "m.yaml").write_text(mission)
    assert judge("t,theta\n0,3.1\n0.1,-3.1", formula="m.yaml")[1]["verdict"] == "satisfied"


@pytest.mark.parametrize("name", ["paper_complex_unicycle", "delivery", "pendulum", "corridor"])
@pytest.mark.parametrize("agent", ["cbf", "random"])
def test_judging_a_saved_run_gives_its_own_verdict(cli, name, agent):
    summary, reason = cli("run", name, "--agent", agent, "--save", "out.csv")[1].splitlines()[:2]
    status, output, errors = cli("monitor", name, "out.csv", "--json")
    result = json.loads(output)
    assert summary == f"{name}: {result['verdict']}, robustness {result['robustness']:.3g}"
    assert (result["reason"], status, errors) == (reason, int(agent == "random"), "")


def test_a_robot_faster_than_its_model_is_judged_on_what_it_did(judge):
    mission, actions = load("timed_single_integrator")
    states = np.array([info["state"] for info in run(make(mission), actions)])
    states[:55] = states[0]  # it waits until the model has no hope, then jumps
    rows = [f"{step / 10},{x},{y}" for step, (x, y) in enumerate(states)]
    path = ROOT / "tests" / "missions" / "timed_single_integrator.yaml"
    assert judge("\n".join(["t,x,y", *rows]), formula=path)[0] == 0
    assert judge("\n".join(["t,x,y", *rows[:100]]), formula=path)[0] == 3


def test_a_plot(judge, tmp_path):
    judge(CLEAN, "--plot", "plot.png")
    assert (tmp_path / "plot.png").stat().st_size > 10_000


PIECES = [
    *',;\t\n\r"#. -e',
    "nan",
    "1e308",
    "-1e308",
    "1e-320",
    "x",
    "time",
    "(h)",
    "\0",
    "é",
    "true",
    "2024-01-01",
]


@settings(max_examples=400)
@given(
    st.sampled_from([CLEAN, SEMICOLONS]),
    st.lists(st.tuples(st.integers(0, 50), st.integers(0, 9), st.sampled_from(PIECES)), max_size=4),
)
def test_any_trace_gives_a_verdict_or_our_own_error(judge, text, edits):
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    status, result, errors = judge(text)
    assert (result is None) == (status == 2) == ("Error: " in errors)
