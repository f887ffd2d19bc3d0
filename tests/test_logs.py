"""Logs as robots, simulators and analysis tools write them."""

import json
import math
from datetime import datetime, timedelta

import pytest
from helpers import ROOT, planar
from hypothesis import given, settings
from hypothesis import strategies as st

LOGS = ROOT / "tests" / "logs"
CASES = json.loads((LOGS / "cases.json").read_text())
RULE = "G[0,0.5] x < 2"


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['kind']}-{case['file']}")
def test_stored_cases(judge, case):
    content = (LOGS / case["file"]).read_bytes()
    status, result, errors = judge(content, *case["flags"], formula=case["formula"])
    if status == 2:
        assert case["or_refusal_naming"] in errors
    else:
        assert status == case["exit"]
        assert "robustness" not in case or result["robustness"] == pytest.approx(case["robustness"])


def ramp(header, row):
    """Eight rows 0.1 s apart. RULE is first broken at 0.4 s, and by 0.5 at its edge."""
    return "\n".join([header, *(row(k, k / 2) for k in range(8))])


def dated(form, start=datetime(2024, 5, 31, 23, 59, 59, 800_000)):
    return lambda k, x: f"{start + timedelta(seconds=k / 10):{form}},{x}"


NEW_YEAR = datetime(2023, 12, 31, 23, 59, 59, 800_000)
MOTIVE = "Format Version,1.23\n\n,Name,drone,drone,cart\n,,Rotation,Position,Position\n"
DATAFLASH = (
    "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\n"
    "FMT, 1, 9, POS, Qf, TimeUS,X\nFMT, 2, 9, MSG, QZ, TimeUS,Message"
)
EXPORTS = {
    "ArduPilot CSV": ramp("timestamp,TimeUS,x", lambda k, x: f"{1.7e9 + k / 10},{k}00000,{x}"),
    "ArduPilot TimeUS": ramp("TimeUS,x", lambda k, x: f"9{k}00000,{x}"),
    "ArduPilot TimeMS": ramp("LineNo,TimeMS,x", lambda k, x: f"{k},9{k}00,{x}"),
    "MAVLink": ramp("time_usec,x", lambda k, x: f"9{k}00000,{x}"),
    "Arduino": ramp("millis\tx", lambda k, x: f"9{k}00\t{x}"),
    "Betaflight": ramp("loopIteration, time (us), x", lambda k, x: f"{k}, 9{k}00000, {x}"),
    "EuRoC": ramp("#timestamp [ns],x [m]", lambda k, x: f"1403636579{k}63555584,{x}"),
    "TUM": ramp("# ground truth\n# timestamp x", lambda k, x: f"1305031098.{k}659 {x}"),
    "ROS 2": ramp(
        "header.stamp.sec,header.stamp.nanosec,x",
        lambda k, x: f"{17 + (k + 8) // 10},{(k + 8) % 10 * 10**8},{x}",
    ),
    "US dates at midnight": ramp("time,x", dated("%m/%d/%y %I:%M:%S.%f %p")),
    "day first": ramp("time,x", dated("%d/%m/%Y %H:%M:%S.%f")),
    "no year": ramp("time,x", dated("%b %d %H:%M:%S.%f", NEW_YEAR)),
    "a column of dates": ramp("Date,Time,x", dated("%m/%d/%Y,%H:%M:%S.%f")),
    "R": ramp('"time","x"', lambda k, x: f'"{k + 1}",{k / 10},{x}'),
    "R with spaces": ramp("time x", lambda k, x: f"{k + 1} {k / 10} {x}"),
    "titles with spaces": ramp("time,engine x,x (m),air speed", lambda k, x: f"{k / 10},9,{x}"),
    "dashes": ramp("time,x", lambda k, x: f"{k / 10},{x}\n{k / 10 + 0.05:.2f},-"),
    "a reading to a row": ramp("time,sensor,value", lambda k, x: f"{k / 10},y,9\n{k / 10},x,{x}"),
    "JSON lines": ramp("", lambda k, x: json.dumps({"t": k / 10, "x": x, "mode": {"name": "go"}})),
    "rosbag_to_csv": ramp("time,.x", dated("%Y/%m/%d/%H:%M:%S.%f")),
    "ms since 1970": ramp("timestamp,x", lambda k, x: f"1700000000{k}23,{x}"),
    "us since 1970": ramp("time,x", lambda k, x: f"1700000000{k}23456,{x}"),
    "pandas durations": ramp(",x", lambda k, x: f"0 days 00:00:00{f'.{k}00000' * (k > 0)},{x}"),
    "pandas dates": ramp("date,x", dated("%Y-%m-%d %H:%M:%S.%f+02:00")),
    "pandas levels": ramp(",pose\n,x\ntime,", lambda k, x: f"{k / 10},{x}"),
    "ISO durations": ramp("time,x", lambda k, x: f"P0DT0H0M{k / 10}S,{x}"),
    "MATLAB dates": ramp("Time,x", dated("%d-%b-%Y %H:%M:%S.%f")),
    "MATLAB durations": ramp("Time,x", lambda k, x: f"00:00:00.{k}00,{x}"),
    "MATLAB comment": ramp("% time x", lambda k, x: f"{k / 10} {x}"),
    "US dates": ramp("Time,x", dated("%m/%d/%Y %I:%M:%S.%f %p", datetime(2024, 1, 2, 12, 59, 59))),
    "units in cells": ramp("t,x", lambda k, x: f"{k}00 ms,{x}"),
    "a row of units": ramp("time,x\n[ms],[m]", lambda k, x: f"{k}00,{x}"),
    "a unit of 1": ramp("time,x\nms,1", lambda k, x: f"{k}00,{x}"),
    "a temperature": ramp("T (°C),time/s,x", lambda k, x: f"{20 + k},{k / 10},{x}"),
    "a clock called T": ramp("T,x", lambda k, x: f"{k / 10},{x}"),
    "rows written twice": ramp("time,x", lambda k, x: f"{k / 10},{x}\n{k / 10},{x}"),
    "synchronize": ramp("Time,x,v", lambda k, x: f"{k / 10},{x},NaN\n{k / 10 + 0.03},NaN,1"),
    "one other message": ramp("time,x,v", lambda k, x: f"{k / 10},{x}," + "\n0.25,,1" * (k == 2)),
}  # fmt: skip
NAMED = {
    "odom.pose.x": ramp("__time,/odom/pose/x,/goal/x", lambda k, x: f"{k / 10},{x},0"),
    "`/odom/pose/x`": ramp("__time,/odom/pose/x", lambda k, x: f"{k / 10},{x}"),
    "`q[1]`": ramp("time,q[0],q[1]", lambda k, x: f"{k / 10},0,{x}"),
    "drone.position.x": ramp(MOTIVE + "Frame,Time,X,X,X", lambda k, x: f"{k},{k / 10},0,{x},0"),
    "hip.x": ramp(",knee,,hip,\nTime,X,Y,X,Y\ns,mm,mm,mm,mm", lambda k, x: f"{k / 10},0,0,{x},0"),
    "POS.X": ramp(DATAFLASH, lambda k, x: f"POS, 9{k}00000, {x}\nMSG, 9{k}00001, a, b"),
}


@pytest.mark.parametrize("name", EXPORTS | NAMED)
def test_exports(judge, name):
    formula = RULE.replace("x", name) if name in NAMED else RULE
    status, result, errors = judge((EXPORTS | NAMED)[name], formula=formula)
    assert status == 1, errors
    assert (result["robustness"], result["decided_at"]) == pytest.approx((-0.5, 0.4))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ramp("timestamp,x", lambda k, x: f"84{k}00000,{x}"), "--time-unit"),
        (ramp("timestamp,x", lambda k, x: f"1200{k}00000,{x}"), "--time-unit"),
        (ramp("time,x", lambda k, x: f"{k}00,{x}"), "--time-unit"),
        (ramp("time,x", lambda k, x: f"{k * 16.667},{x}"), "--time-unit"),
        (ramp("time,x", lambda k, x: f"{84200 + k},{x}"), "--time-unit"),
        (ramp("time,x", lambda k, x: f"{739000 + k / 864000},{x}"), "--time-unit"),
        ("timestamp,x\n" + "".join(f"{k},0\n" for k in range(1500)), "--time-unit"),
        (ramp("time (ticks),x", lambda k, x: f"{k},{x}"), "--time-unit"),
        (ramp("T,x", lambda k, x: f"{20 + k / 10},{x}"), "temperature"),
        (ramp("time,x", lambda k, x: f"01/0{k + 1}/24 12:00:00,{x}"), "--date-format"),
        (ramp("17,0,odom,0", lambda k, x: f"17,{k},odom,{x}"), "no header"),
        ('{"t": 0, "x": 0}\n{"t": 1, "x": \n', "line 2: this is not a JSON"),
        (ramp("0,0", lambda k, x: f"{k + 1},{x}"), "no header"),
        (ramp("# a comment", lambda k, x: f"{k + 1},{x}"), "no header"),
        (ramp("time,x[0],x[1]", lambda k, x: f"{k},{x},0"), "Did you mean `x[0]` or `x[1]`"),
        (NAMED["odom.pose.x"], "--column x="),
        (NAMED["drone.position.x"], "drone.position.X"),
        (ramp("time,x\n0,oops", lambda k, x: f"{k + 1},{x}"), "line 2: 'x' is 'oops'"),
        (ramp("t,x,v", lambda k, x: f"{k / 10},{x if k < 2 else ''},1"), "a gap of 0.6 s in 'x'"),
        (b"ULog\x01\x12\x35\x01\0", "its library cannot read it"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_what_is_in_doubt_is_refused(judge, content, message):
    status, _, errors = judge(content, formula=RULE)
    assert status == 2
    assert message in errors


def test_a_slow_log_is_in_seconds_if_the_windows_say_so(judge):
    content = ramp("time,x", lambda k, x: f"{600 * k},{x}")
    _, result, errors = judge(content, formula="G[0,3000] x < 2")
    assert (result["robustness"], "is read in s" in errors) == (-0.5, True)


def test_the_clock_that_was_taken_is_named(judge):
    assert "the clock is '__time'" in judge((LOGS / "pjT.csv").read_text(), formula=RULE)[2]
    assert "the clock is 'T'" in judge(EXPORTS["a clock called T"], formula=RULE)[2]


def test_a_column_is_mapped_onto_a_name(judge):
    result = judge(NAMED["odom.pose.x"], "--column", "x=/odom/pose/x", formula=RULE)[1]
    assert result["robustness"] == -0.5
    assert (
        "Did you mean 'x'" in judge(NAMED["odom.pose.x"], "--column", "xx=/goal/x", formula=RULE)[2]
    )


def test_each_column_is_judged_on_its_own_stamps(judge):
    content = "time,x,v\n0,0,\n0.03,,9\n0.1,0,\n0.13,,1\n0.2,5,\n0.23,,2\n0.3,0,"
    assert judge(content, formula="G[0.1,0.3] v < 3")[1]["robustness"] == 1
    assert judge(content, formula="G[0.1,0.3](v < 3 & x < 9)")[1]["robustness"] == 1
    stopped = content + "\n0.4,0,"
    assert [
        judge(stopped, *flag, formula="G[0.1,0.4] v < 3")[0] for flag in ([], ["--complete"])
    ] == [3, 0]
    assert judge(content, formula="G[0,0.3](x > 1 -> v == 1 | v == 2)")[0] == 0


def test_a_gear_is_not_interpolated(judge):
    content = "time,gear\n0,1\n0.1,1\n0.21,1\n0.3,2\n0.4,2"
    assert judge(content, formula="F[0.25,0.25] gear < 1.1")[1]["robustness"] == pytest.approx(0.1)


def test_a_coarser_step_hides_no_row(judge):
    content = ramp("time,x", lambda k, x: f"{k / 10},{7 * (k == 3)}")
    assert judge(content, "--dt", "0.5", formula=RULE)[1]["robustness"] == -5


@pytest.mark.parametrize("rate", [30, 60, 120])
@pytest.mark.parametrize("edge", ["2/3", "0.667"])
def test_stamps_rounded_to_milliseconds_keep_the_row_on_an_edge(judge, rate, edge):
    rows = [f"{k / rate:.3f},{5 * (3 * k == 2 * rate)}" for k in range(rate)]
    content = "\n".join(["time,x", *rows])
    assert judge(content, formula=f"G[0,{edge}] x < 2 | G[{edge},0.9] x < 2")[1]["robustness"] == -3


CLOCKS = {
    "time": lambda t: repr(t),
    "time (s)": lambda t: f"{t:.6f}",
    "t": lambda t: f"{t + 12.3456:.6f}",
    "__time": lambda t: repr(t + 1.7e9),
    "time_ms": lambda t: repr(t * 1e3),
    "TimeUS": lambda t: str(round(t * 1e6) + 84_200_000),
    "%time": lambda t: str(round(t * 1e9) + 1_700_000_000_123_456_789),
    "Time": lambda t: f"{t:.9f} sec",
    "time (min)": lambda t: repr(t / 60),
    "stamp": lambda t: (datetime(2024, 5, 1) + timedelta(seconds=t)).isoformat(),
}


@settings(max_examples=150)
@given(
    st.sampled_from(list(CLOCKS)),
    st.sampled_from([7, 24, 29.97, 30, 60, 90, 120, 144, 250, 400]) | st.integers(2, 500),
    st.lists(st.integers(-3, 3), min_size=12, max_size=30),
    st.lists(st.integers(0, 7), min_size=4, max_size=4),
    st.sampled_from(["G{} x < 3", "F{} x > 2", "G{} F{} x > 0", "x > -3 U{} G{} x >= 0"]),
)
def test_one_verdict_in_any_unit_and_at_any_even_rate(judge, clock, rate, values, ends, shape):
    def judged(title, stamp, rate):
        rows = (f"{stamp(k / rate)},{value}" for k, value in enumerate(values))
        windows = (f"[{a}/{rate},{a + b}/{rate}]" for a, b in (ends[:2], ends[2:]))
        status, result, errors = judge(
            "\n".join([f"{title},x", *rows]), formula=shape.format(*windows)
        )
        assert status != 2, errors
        when = result["decided_at"] and round(result["decided_at"] * rate)
        return status, result["robustness"], result["bounds"], when

    assert judged(clock, CLOCKS[clock], rate) == judged("time", repr, 1)


@pytest.mark.parametrize(
    ("title", "first"), [("Timestamp", 119_637), ("Timestamp", 0), ("time", 4210)]
)
def test_a_long_window_does_not_make_milliseconds_seconds(judge, title, first):
    content = ramp(f"{title},x", lambda k, x: f"{first + 10 * k},{x}")
    status, _, errors = judge(content, "--complete", formula="G[0,600] x < 9")
    assert status == 2 and "--time-unit" in errors


def test_a_day_may_end_at_24_and_a_format_settles_its_order(judge):
    stamps = (
        "01/01  22:00:00",
        "01/01  23:00:00",
        "01/01  24:00:00",
        "01/02  01:00:00",
        "01/02  02:00:00",
    )
    content = "Date/Time,x\n" + "".join(f" {stamp},{k}\n" for k, stamp in enumerate(stamps))
    assert judge(content, formula="G[0,14400] x < 3")[1]["decided_at"] == 3 * 3600
    daily = ramp("date,x", lambda k, x: f"01/0{k + 1}/24,{x}")
    result = judge(daily, "--date-format", "%m/%d/%y", formula="G[0,432000] x < 2")[1]
    assert result["decided_at"] == 4 * 86400


def test_a_list_in_a_cell_has_a_column_for_each_entry(judge):
    content = ramp(",t,p", lambda k, x: f'{k},{k / 10},"[0.1, 9, {x}]"')
    assert judge(content, formula="G[0,0.5] `p[2]` < 2")[1]["robustness"] == -0.5


def test_degrees_are_converted_where_a_mission_has_radians_and_else_asked_about(judge, tmp_path):
    keys = planar("G[0,0.5](abs(theta) < 0.5 & omega < 0.5)", "unicycle")
    (tmp_path / "m.json").write_text(json.dumps(keys))
    content = ramp("time,theta (deg),omega [deg/s]", lambda k, x: f"{k / 10},44,10")
    result = judge(content, formula="m.json")[1]
    assert result["robustness"] == pytest.approx(0.5 - math.radians(44))
    assert judge(content, formula="G[0,0.5] theta < 45")[0] == 0
    assert "--degrees" in judge(content, formula="G[0,0.5] sin(theta) < 0.5")[2]
    assert judge(content, "--degrees", "convert", formula="G[0,0.5] sin(theta) < 0.5")[0] == 1
    assert judge(content, "--degrees", "keep", formula="G[0,0.5] sin(theta) < 0.5")[0] == 0
