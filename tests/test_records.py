"""Bags, ULogs and Parquet files, written or read back by their own libraries, against CSV."""

import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyulog.ulog2csv import convert_ulog2csv
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

START = 1_700_000_000_000_000_000
# Two topics with rates of their own: (nanoseconds, value).
POSES = [(START + k * 100_000_000, k / 4) for k in range(20)]
VOLTS = [(START + 30_000_000 + k * 250_000_000, 12 - k / 2) for k in range(8)]
FORMULA = "F[0,1] pose.point.x > 2 & G[0,1.5] battery.data > 10"


def verdict(cli, formula, *arguments):
    _, output, errors = cli("monitor", formula, *arguments, "--json")
    assert output, errors
    return [json.loads(output)[key] for key in ("verdict", "robustness", "decided_at")]


def write_bag(path, kind):
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.LATEST)
    types, serialize = store.types, store.serialize_ros1 if kind == "ros1" else store.serialize_cdr

    def pose(stamp, x):
        time = types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
        header = types["std_msgs/msg/Header"](*[0] * (kind == "ros1"), time, "map")
        point = types["geometry_msgs/msg/Point"](x, 0.0, 0.0)
        return types["geometry_msgs/msg/PointStamped"](header, point)

    rows = [(stamp, "/pose", pose(stamp, x)) for stamp, x in POSES]
    rows += [(stamp, "/battery", types["std_msgs/msg/Float64"](volts)) for stamp, volts in VOLTS]
    if kind == "ros1":
        writer = rosbag1.Writer(path)
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind])
    with writer:
        kinds = {topic: message.__msgtype__ for _, topic, message in rows}
        links = {t: writer.add_connection(t, kind, typestore=store) for t, kind in kinds.items()}
        for stamp, topic, message in sorted(rows, key=lambda row: row[0]):
            writer.write(links[topic], stamp, serialize(message, message.__msgtype__))


@pytest.mark.parametrize("kind", ["ros1", "SQLITE3", "MCAP"])
def test_a_bag_gives_the_verdict_of_its_export(cli, kind):
    write_bag(path := Path("run.bag" if kind == "ros1" else "run"), kind)
    rows = sorted([*(f"{t},{x}," for t, x in POSES), *(f"{t},,{v}" for t, v in VOLTS)])
    Path("all.csv").write_text("\n".join(["%time,/pose/point/x,/battery/data", *rows]))
    for name, title, own in (("pose", "point.x", POSES), ("battery", "data", VOLTS)):
        Path(f"{name}.csv").write_text("\n".join([f"%time,{title}", *(f"{t},{v}" for t, v in own)]))
    expected = verdict(cli, FORMULA, "all.csv")
    assert expected == ["violated", -0.5, pytest.approx(1.03)]
    for log in ([path], ["pose.csv", "battery.csv"], *([file] for file in path.glob("run*"))):
        assert verdict(cli, FORMULA, *log) == expected
    assert verdict(cli, "G[0,1] point.x < 2", path, "--time", "header.stamp.sec")[2] == 0.8
    assert "no column is named 'speed'" in cli("monitor", "G[0,1] speed < 2", path)[2]


def test_a_ulog_gives_the_verdict_of_its_export(cli, capsys):
    def message(kind, payload):
        return struct.pack("<HB", len(payload), ord(kind)) + payload

    topics = {"position": ("z", POSES), "battery": ("voltage", VOLTS)}
    parts = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 0), message("B", bytes(40))]
    parts += [
        message("F", f"{n}:uint64_t timestamp;float {f};".encode()) for n, (f, _) in topics.items()
    ]
    for number, (name, (_, rows)) in enumerate(topics.items()):
        parts.append(message("A", struct.pack("<BH", 0, number) + name.encode()))
        parts += [
            message("D", struct.pack("<HQf", number, (t - START) // 1000 + 9_000_000, v))
            for t, v in rows
        ]
    Path("flight.ulg").write_bytes(b"".join(parts))
    Path("export").mkdir()
    convert_ulog2csv("flight.ulg", None, "export", ",", None, None)
    capsys.readouterr()
    formula = "F[0,1] position.z > 2 & G[0,1.5] voltage > 10"
    expected = verdict(cli, formula, "export", "--time-unit", "us")
    assert (
        verdict(cli, formula, "flight.ulg") == expected == ["violated", -0.5, pytest.approx(1.03)]
    )


@pytest.mark.parametrize("clock", ["seconds", "dates", "durations"])
def test_parquet(cli, clock):
    times = np.arange(20) / 10
    durations = pd.to_timedelta(np.arange(20) * 100, "ms")
    stamps = {
        "seconds": times,
        "durations": durations,
        "dates": pd.Timestamp("2024-05-01", tz="UTC") + durations,
    }
    pd.DataFrame({"time": stamps[clock], "p": [[9, k / 4] for k in range(20)]}).to_parquet(
        "log.parquet"
    )
    assert verdict(cli, "G[0,1] `p[1]` < 2", "log.parquet") == ["violated", -0.5, 0.8]


def test_fit_joins_the_files_of_a_folder(cli):
    Path("sled.json").write_text(
        json.dumps(
            {
                "parameters": {"gain": 1},
                "dynamics": {"ode": {"x": "gain*push"}},
                "inputs": {"push": [-1, 1]},
                "formula": "G[0,4] x < 9",
                "start": {"x": 0},
                "dt": 0.1,
            }
        )
    )
    pushes, times = np.random.default_rng(0).uniform(-1, 1, 40), 100 + np.arange(40) / 10
    Path("log").mkdir()
    pd.DataFrame({"time": times, "push": pushes}).to_csv("log/sent.csv", index=False)
    states = pd.DataFrame({"time": times, "x": np.append(0, 0.3 * pushes[:-1].cumsum())})
    states.to_json("log/seen.jsonl", orient="records", lines=True)
    assert cli("fit", "sled.json", "log", "--out", "fitted.yaml")[0] == 0
    assert "gain: 3.0" in Path("fitted.yaml").read_text()


@pytest.mark.parametrize("comment", ["# run 3", "// run 3", "```json"])
def test_comments_among_json_lines(judge, comment):
    rows = [json.dumps({"time": time, "x": 2 * time, "y": 0}) for time in (0, 0.75, 1.5)]
    status, result, _ = judge("\n".join([comment, rows[0], comment, *rows[1:]]))
    assert (status, result["robustness"]) == (0, 2)
