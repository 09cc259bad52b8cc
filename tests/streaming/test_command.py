"""`jaxeeg stream`, as a process."""

import json
import os
import shutil
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxeeg as je
from tests.support import write_csv

REST = np.asarray(je.simulate.resting_eeg(jax.random.key(0), 40, 200).signal)
COMMAND = [sys.executable, "-m", "jaxeeg", "stream"]
PIPES = {
    "stdin": subprocess.PIPE,
    "stdout": subprocess.PIPE,
    "stderr": subprocess.PIPE,
    "text": True,
}
OUTLET = """
import subprocess, sys, time, numpy as np
from mne_lsl.lsl import StreamInfo, StreamOutlet, local_clock
info = StreamInfo("headset", "EEG", 2, 200.0, "float32", "test")
info.set_channel_names(["Oz", "AccX"])
info.set_channel_units(["millivolts", "g"])
outlet = StreamOutlet(info)
reader = subprocess.Popen(sys.argv[2:])
assert outlet.wait_for_consumers(120)
values, start = np.load(sys.argv[1]).astype("float32") / 1000, local_clock()
for at in range(0, len(values), 200):
    if at != 5000:  # a dropout
        outlet.push_chunk(np.stack([values[at : at + 200]] * 2, 1), start + (at + 199) / 200)
    time.sleep(0.01)
time.sleep(1)
del outlet  # the source vanishes
sys.exit(reader.wait(200))
"""


def rows(values):
    return "".join(f"{value:.3f}\n" for value in values)


def check(output, seconds=40):
    records = [json.loads(line) for line in output.splitlines()]
    assert (records[0]["type"], records[-1]) == ("start", {"type": "end", "time": seconds})
    assert [round(record["onset"], -1) for record in records if record["type"] == "alpha"] == [
        10,
        30,
    ]
    return [record for record in records if record["type"] == "bands"]


def test_text_input_handles_header_malformed_row_and_dropout():
    lines = [
        f"{n / 200:.3f};{value:.3f}".replace(".", ",")
        for n, value in enumerate(REST)
        if not 4800 <= n < 5200
    ]
    lines[50] = lines[1000] = "0,25;4x;;7"
    done = subprocess.run(
        [*COMMAND, "-"], input="\n".join(["time;Oz", *lines]), capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "malformed" in done.stderr
    assert "dropout of 2.00 s" in done.stderr
    assert [
        record["alpha"] is None for record in check(done.stdout) if record["time"] in (23, 25, 27)
    ] == [False, True, False]


@pytest.mark.parametrize("ending", ["interrupt", "closed pipe"])
def test_output_is_unbuffered_and_events_are_saved_on_any_exit(tmp_path, ending):
    with subprocess.Popen([*COMMAND, "-", "--fs", "200", "--out", tmp_path], **PIPES) as process:
        process.stdin.write(rows(REST[:3000]))
        process.stdin.flush()
        while json.loads(process.stdout.readline()).get("time", 0) < 14.5:
            pass
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
            assert '"type": "alpha"' in process.stdout.read()
        else:
            process.stdout.close()
            process.stdin.write(rows(REST[3000:3200]))
            process.stdin.flush()
        assert (process.wait(120), process.stderr.read()) == (0, "")
    assert je.load(tmp_path).table["onset"].item() == pytest.approx(10, abs=1)


def test_replay_and_its_terminal_view(cli, tmp_path, monkeypatch):
    path = write_csv(tmp_path / "rest.csv", REST, 200, ["[red]Oz"])
    status, output, _ = cli("stream", "--replay", path, "--lag", 0.3)
    assert status == 0
    assert len(check(output)) == 395
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = cli("stream", "--replay", path, "--speed", 100)[1]
    assert "alpha on [red]Oz" in shown
    assert "{" not in shown
    assert "give one source" in cli("stream")[2]


def test_lsl_source_handles_dropout_and_disconnection(tmp_path):
    """liblsl broadcasts on every interface, so this runs where there is only loopback."""
    alone = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*alone, "true"], capture_output=True).returncode
    ):
        pytest.skip(
            "a network namespace with only loopback cannot be set up (it needs root, unshare and ip)"
        )
    (tmp_path / "lsl.cfg").write_text(
        "[multicast]\nResolveScope = machine\n[ports]\nIPv6 = disable\n"
    )
    np.save(tmp_path / "rest.npy", REST)
    command = [
        *alone,
        sys.executable,
        "-c",
        OUTLET,
        tmp_path / "rest.npy",
        *COMMAND,
        "--lsl",
        "headset",
        "--timeout",
        "3",
    ]
    done = subprocess.run(
        command,
        env=os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    assert "has sent nothing for 3 s" in done.stderr
    bands = check(done.stdout)
    assert {record["channel"] for record in bands} == {"Oz"}
    assert np.mean(
        [record["alpha"] for record in bands if 12 < record["time"] < 18]
    ) == pytest.approx(REST[2400:3600].var() - 12**2, rel=0.3)  # so the unit was right
