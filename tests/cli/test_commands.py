import io
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from ecgarchive.synthetic import synthetic_ecg


def test_read_prints_the_window_as_csv(run):
    run("ingest v a.hea")
    lead = synthetic_ecg(70).channels[1]
    for option, expected in (("", lead.physical), ("--digital", lead.digital)):
        table = np.loadtxt(
            io.StringIO(run(f"read v a --from 1m --to 1:02 --channel V1 {option}").stdout),
            delimiter=",",
            skiprows=1,
        )
        np.testing.assert_allclose(table[:, 0], np.arange(21600, 22320) / 360, atol=1e-6)
        np.testing.assert_array_equal(table[:, 1], expected[21600:22320])


def test_a_file_is_overwritten_only_with_force(run):
    run("ingest v a.hea")
    run("read v a --to 1 -o w.npz")
    assert "--force" in run("export v a -o w.npz", 2).stderr
    assert len(np.load("w.npz")["digital_0"]) == 360
    run("export v a -o w.npz --force")
    assert len(np.load("w.npz")["digital_0"]) == 70 * 360


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("read v nothing", "no record 'nothing'"),
        ("read v a --channel V9", "no channel 'V9'"),
        ("read v a --from 2h", "runs from 0:00:00 to 0:01:10"),
        ("read v a --from soon", "not a time"),
        ("read v", "either a record or"),
        ("export v a -o v/index.sqlite --format csv --force", "inside the archive"),
        ("list .", "not an archive"),
        ("verify v nothing", "no record 'nothing'"),
        ("ingest v a.hea b.hea --id one", "several recordings"),
        ("ingest v a.hea --jobs 0", "--jobs"),
        ("ingest new a.hea --codec ezw", "lossy"),
        ("ingest new none.hea", "none.hea"),
        ("recompress v a --max-error 3", "--yes"),
        ("beats v a --source qrs", "'atr', 'detected'"),
    ],
)
def test_wrong_use_names_its_cause(run, line, cause):
    run("ingest v a.hea")
    result = run(line, 2)
    assert cause in result.stderr and not os.path.exists("new")


def test_a_batch_reports_each_outcome(run):
    run("ingest v a.hea")
    result = run("ingest v none.hea a.hea b.hea --jobs 2", 2)
    assert "1 stored, 1 skipped, 1 failed." in result.stdout
    assert "none.hea" in result.stderr and "already stored" in result.stderr


def test_damage_gives_status_1_and_no_samples(run, tmp_path):
    run("ingest v a.hea")
    path = next((tmp_path / "v").rglob("*.h5"))
    path.write_bytes(path.read_bytes()[:-20])
    result = run("read v a", 1)
    assert result.stdout == "" and "damaged in II, V1" in result.stderr
    assert "record a, channels II, V1" in run("verify v", 1).stdout
    assert run("read v a --to 1").stdout.count("\n") == 361


def test_a_failing_environment_gives_status_3(run):
    assert "Not a directory" in run("ingest a.hea/v b.hea", 3).stderr


def test_text_from_files_cannot_drive_the_terminal(run, tmp_path):
    with (tmp_path / "a.hea").open("a") as header:
        header.write("# \x1b[2J[bold]gone\n")
    run("ingest v a.hea")
    assert "Comment: \\x1b[2J[bold]gone" in run("info v a").stdout


def test_list_pages(run):
    run("ingest v a.hea b.hea")
    assert "--after a" in run("list v --limit 1").stderr
    page = json.loads(run("list v --limit 1 --after a --json").stdout)
    assert ([record["id"] for record in page["records"]], page["next"]) == (["b"], None)


def test_the_demo_shows_its_commands_and_says_that_it_is_synthetic(run):
    output = run("demo").stdout
    assert "synthetic" in output.splitlines()[0]
    assert {line.split()[2] for line in output.splitlines() if line.startswith("$")} >= {
        "ingest",
        "read",
        "verify",
        "audit",
    }
    assert output.count("OK: ") == 2


@pytest.mark.parametrize("arguments", ["--help", "list v", "info v a", "find v --label V", "stats v"])
def test_looking_things_up_loads_no_compiler(run, arguments):
    run("ingest v a.hea")
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ecgarchive", *arguments.split()],
        capture_output=True,
        text=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "typer" in loaded
    assert not loaded & {"numba", "h5py", "pandas", "alembic"}


def test_a_terminal_gets_a_progress_bar(run):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "ecgarchive", "ingest", "v", "a.hea"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        try:
            while piece := os.read(ours, 4096):
                shown += piece
        except OSError:
            # Linux reports a closed terminal as an error.
            pass
        assert b"Ingesting" in shown and b"Ingesting" not in process.stdout.read()
    os.close(ours)
