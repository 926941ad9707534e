"""The hash-chained log."""

import hashlib
import json

import pytest

from benchmarks.faults.oracle import state_of
from ecgarchive import DamageError, UsageError, VersionError
from ecgarchive.archive.storage.log import Head, current_user, make_entry
from ecgarchive.synthetic import synthetic_ecg
from tests.archive.helpers import (
    add,
    command,
    log_lines,
    messages,
    spoil_entry,
    store_of,
    stored_files,
    write_log,
)


def test_each_action_is_chained_with_its_user_and_container_hashes(any_vault):
    add(any_vault, "a")
    (container,) = stored_files(any_vault).values()
    any_vault.ingest(synthetic_ecg(5), append_to="a")
    any_vault.recompress("a", max_error=2, allow_loss=True)
    any_vault.amend("a", patient="P")
    any_vault.hold("a")
    any_vault.hold("a", release=True)
    assert len(list(any_vault.log("a"))) == 6
    any_vault.delete("a")
    entries = [json.loads(line.text) for line in store_of(any_vault).log_lines()]
    actions = ["init", "ingest", "append", "recompress", "amend", "hold", "release", "delete"]
    assert [entry["action"] for entry in entries] == actions
    assert entries[1]["containers"][0]["sha256"] == hashlib.sha256(container).hexdigest()
    previous = ""
    for entry in entries:
        assert (entry["previous"], entry["user"]) == (previous, current_user())
        previous = entry.pop("hash")
        text = json.dumps(entry, sort_keys=True, separators=(",", ":"))
        assert hashlib.sha256(text.encode()).hexdigest() == previous
    assert previous in command("log", any_vault.path) and previous in command("audit", any_vault.path)


@pytest.fixture
def head(vault):
    add(vault, "a")
    for error in (1, 3):
        vault.recompress("a", max_error=error, allow_loss=True)
    add(vault, "b")
    vault.hold("b")
    return vault.audit().head


@pytest.mark.parametrize(
    "order",
    [(0, 1, 2, 3, 4), (0, 1, 3, 2, 4, 5), (0, 1, 2, 3, 5, 4), (0, 1, 2, 3, 1, 4, 5), (1, 2, 3, 4, 5), ()],
)
def test_lines_lost_moved_or_repeated_are_found_and_cost_no_record(vault, head, order):
    lines, expected = log_lines(vault), state_of(vault)
    write_log(vault, [lines[place] for place in order])
    assert "log" in messages(vault.verify())
    assert "repair --from" in command("log", vault.path, status=1)
    command("reindex", vault.path, status=1)
    command("reindex", vault.path, "--accept-log-damage")
    report = vault.verify()
    assert not messages(report) and "accepted" in report.notes[0] and state_of(vault) == expected
    assert add(vault, "c") and vault.verify().ok


def test_only_a_kept_head_shows_up_a_careful_rewrite(vault, head):
    add(vault, "later")
    assert "is unchanged" in command("verify", vault.path, "--head", head[:16].upper())
    forged, last = [], Head()
    for line in log_lines(vault):
        fields = {
            name: value
            for name, value in json.loads(line).items()
            if name not in ("hash", "previous", "user")
        }
        entry, text = make_entry(last, "another@host", fields)
        forged.append(text + b"\n")
        last = Head(entry["number"], entry["hash"])
    write_log(vault, forged)
    assert not vault.verify().ok
    with pytest.raises(DamageError):
        list(vault.log())
    (vault.path / "index.sqlite").unlink()
    assert vault.reindex().ok and vault.verify().ok
    assert "not the one you kept" in command("verify", vault.path, "--head", head, status=1)


def test_accepted_damage_excuses_neither_a_kept_head_nor_later_damage(vault, head):
    early = json.loads(log_lines(vault)[1])["hash"]
    spoil_entry(vault, "recompress")
    vault.reindex(accept_log_damage=True)
    assert vault.verify(head=early).ok and "cannot be shown whole" in messages(vault.verify(head=head))
    spoil_entry(vault, "init")
    assert "broken after entry 0" in messages(vault.verify())


def test_a_torn_last_line_is_no_damage_and_is_written_over(vault, head):
    lines = log_lines(vault)
    write_log(vault, [*lines, lines[1][:-1]])
    assert vault.verify().ok
    vault.hold("a")
    assert log_lines(vault)[:-1] == lines and vault.verify(head=head).ok


def test_nothing_is_written_after_a_damaged_end_but_records_stay_readable(vault, head):
    expected = state_of(vault)
    spoil_entry(vault, "hold")
    with pytest.raises(DamageError, match="log is damaged"):
        add(vault, "c")
    assert state_of(vault) == expected


def test_an_entry_of_a_newer_release_is_refused(vault):
    text = make_entry(vault._repository.head(), "user", {"action": "new", "format": 2})[1]
    write_log(vault, [*log_lines(vault), text + b"\n"])
    with pytest.raises(VersionError):
        add(vault, "a")


@pytest.mark.parametrize("text", ["", "abc", "z" * 64])
def test_a_head_must_be_a_hash(vault, text):
    with pytest.raises(UsageError):
        vault.verify(head=text)
