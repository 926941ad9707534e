"""Deletion, holds and corrections."""

import sqlite3
from contextlib import closing
from datetime import date, datetime, timedelta

import pytest

import ecgarchive
from ecgarchive import NotFoundError, Recording, RetentionError, UsageError
from ecgarchive.archive import lifecycle
from ecgarchive.synthetic import synthetic_ecg
from ecgarchive.times import now
from tests.archive.helpers import add, command, containers, store_of, stored_files
from tests.support import snapshot


def traces(folder, words):
    everything = b"".join(bytes(path.relative_to(folder)) + data for path, data in snapshot(folder).items())
    return [word for word in words if word.encode() in everything]


def test_deleting_a_patient_leaves_no_trace(any_vault):
    any_vault.protect(100)
    add(any_vault, "kept", patient="P")
    kept = stored_files(any_vault)
    source = Recording(synthetic_ecg(5).channels, name="JaneRoe", comments=["of Elm Street"])
    any_vault.ingest(source, codec="dpcm", patient="MRN-WRONG", start="2031-05-04T10:00")
    any_vault.amend("JaneRoe", patient="MRN-RIGHT", start="2032-06-05T11:00", reason="wristband")
    any_vault.recompress("JaneRoe", max_error=2, allow_loss=True)
    add(any_vault, "RoeAgain", patient="MRN-RIGHT")
    store_of(any_vault).write(containers(any_vault, "RoeAgain")[0].replace("-0.h5", "f-0.h5"), b"uncommitted")
    words = ("Roe", "MRN-", "Elm Street", "wristband", "2031-05-04", "2032-06-05")
    public = repr([*store_of(any_vault).log_lines(), *stored_files(any_vault)])
    assert not [word for word in words if word in public]
    any_vault.read("JaneRoe")
    assert [record.id for record in any_vault.delete(patient="MRN-RIGHT")] == ["JaneRoe", "RoeAgain"]
    assert stored_files(any_vault) == kept and not traces(any_vault.path, words)
    with pytest.raises(NotFoundError):
        any_vault.read("JaneRoe")
    assert any_vault.verify().ok and any_vault.reindex().records == 1


def test_no_stale_copy_of_a_row_stays_in_the_index(vault):
    add(vault, "JaneRoe", patient="MRN-7")
    # SQLite leaves such copies about once in a few thousand rows, as it splits pages.
    with closing(sqlite3.connect(vault.path / "index.sqlite")) as connection:
        connection.executescript(
            "PRAGMA secure_delete = OFF; CREATE TABLE moved AS SELECT id FROM patients; DROP TABLE moved"
        )
    vault.delete("JaneRoe")
    assert not traces(vault.path, ["JaneRoe", "MRN-7"])


def test_a_hold_blocks_deletion_and_loss_but_not_a_change_without_loss(any_vault):
    for name in "ab":
        add(any_vault, name, patient="P")
    any_vault.hold("b", reason="inquiry")
    with pytest.raises(RetentionError, match="'b' is on hold"):
        any_vault.delete(patient="P")
    with pytest.raises(RetentionError):
        any_vault.recompress("b", max_error=2, allow_loss=True)
    assert len(any_vault.records()) == 2 and any_vault.recompress("b", codec="beat").held
    assert any_vault.hold("b")[0].skipped and any_vault.info("b").notes[0]["reason"] == "inquiry"
    any_vault.hold("b", release=True)
    assert len(any_vault.delete(patient="P")) == 2


def test_a_date_holds_through_that_day_and_only_moves_later(vault, monkeypatch):
    add(vault, "a")
    today = now().date()
    vault.hold("a", until=today)
    with pytest.raises(RetentionError, match="brought forward"):
        vault.hold("a", until=today - timedelta(1))
    assert vault.hold("a", release=True)[0].retain_until == today
    monkeypatch.setattr(lifecycle, "now", lambda: datetime.combine(today, datetime.max.time()))
    with pytest.raises(RetentionError, match="retained until"):
        vault.delete("a")
    monkeypatch.setattr(lifecycle, "now", lambda: now() + timedelta(1))
    assert vault.delete("a")


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda vault: vault.hold("b"), RetentionError),
        (lambda vault: vault.amend("b", patient="Q"), UsageError),
    ],
)
def test_a_change_just_before_the_commit_stops_the_whole_deletion(vault, change, error):
    chosen = [add(vault, name, patient="P") for name in "ab"]
    change(vault)
    with pytest.raises(error):
        lifecycle.delete(vault._repository, chosen, dry_run=False)
    assert len(vault.records()) == 2


def test_amend_moves_a_record_and_touches_no_container(any_vault):
    add(any_vault, "a", patient="P", start="2031-05-04T10:00")
    before, first_second = stored_files(any_vault), any_vault.read("a", 0, 1).channels[0].digital
    any_vault.amend(of_patient="P", patient="Q", start="2896-01-01T00:00")
    assert not any_vault.records(patient="P") and before.items() < stored_files(any_vault).items()
    (window,) = any_vault.read_patient("Q", "2896-01-01T00:00:00", "2896-01-01T00:00:01")
    assert (window.channels[0].digital == first_second).all() and any_vault.verify().ok


@pytest.mark.parametrize(
    "line",
    [
        "amend a",
        "amend a b --start 2031-05-04T10:00",
        "amend a --start 90m",
        "amend a none --patient Q",
        "hold a --until soon",
        "hold a --until 2999-01-01 --release",
        "hold a --patient P",
        "delete --yes",
        "delete a none --yes",
        "delete --patient nobody --yes",
    ],
)
def test_wrong_use_changes_nothing(vault, line):
    for name in "ab":
        add(vault, name, patient="P")
    before, (verb, *rest) = snapshot(vault.path), line.split()
    assert "Error" in command(verb, vault.path, *rest, status=2)
    assert snapshot(vault.path) == before


def test_dry_runs_and_refused_confirmations_change_nothing(vault):
    for name in "ab":
        add(vault, name, patient="P")
    before = snapshot(vault.path)
    for verb, *rest in map(
        str.split, ("delete --patient P", "hold --patient P", "amend --of-patient P --patient Q")
    ):
        assert "2 records would be" in command(verb, vault.path, *rest, "--dry-run")
        assert command(verb, vault.path, *rest, "--dry-run", "--json")["changed"] == ["a", "b"]
    assert "2 would change" in command("recompress", vault.path, "--all", "--max-error", 2, "--dry-run")
    for answer in ("n\n", ""):
        assert "--yes" in command("delete", vault.path, "a", input=answer, status=2)
        assert "--yes" in command("recompress", vault.path, "a", "--max-error", 2, input=answer, status=2)
    assert snapshot(vault.path) == before
    command("delete", vault.path, "a", input="y\n")
    command("hold", vault.path, "b", "--until", "2999-01-01")
    assert "retained" in command("delete", vault.path, "b", "--yes", status=2)
    assert [(record.id, record.retain_until) for record in vault.records()] == [("b", date(2999, 1, 1))]


def test_only_what_was_confirmed_is_deleted(vault, monkeypatch):
    add(vault, "a", patient="P")

    def slow_answer(*_):
        with ecgarchive.open(vault.path) as archive:
            archive.amend("a", patient="Q")

    monkeypatch.setattr("ecgarchive.cli.custody.confirm", slow_answer)
    assert "changed meanwhile" in command("delete", vault.path, "a", status=2)
    assert vault.records()
