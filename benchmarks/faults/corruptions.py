"""Damages an archive's files, and checks that it is reported, never read as signal, and repaired."""

import random
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import ecgarchive
from benchmarks.faults.oracle import (
    Tally,
    demand,
    demand_right_or_refused,
    demand_verified,
    flip,
    state_of,
)
from ecgarchive import Archive
from ecgarchive.archive.opening import open_repository
from ecgarchive.archive.parts import cutting
from ecgarchive.archive.parts.part import Part
from ecgarchive.archive.storage.store import key_of
from ecgarchive.container.directory import DIRECTORY_BYTES, STREAM, unpack_directory
from ecgarchive.synthetic import synthetic_ecg

CODINGS: dict[str, dict[str, Any]] = {
    "beat, exact": {"codec": "beat"},
    "beat, PRD 9": {"codec": "beat", "max_prd": 9},
    "dpcm": {"codec": "dpcm"},
    "context2d": {"codec": "context2d", "max_error": 4},
    "ezw": {"codec": "ezw", "max_prd": 9},
    "ezw-classic": {"codec": "ezw-classic", "max_error": 6},
    "wavelet-net": {"codec": "wavelet-net", "max_prd": 12},
}
_MENDED = "reported; repaired byte for byte"


class _Victim:
    """An archive with parity and a mirror, put back as it was before each trial."""

    def __init__(self, folder: Path, fill: Callable[[Archive], None]) -> None:
        self.path, self.mirror = folder / "vault", folder / "mirror"
        with ecgarchive.open(self.path, create=True) as archive:
            archive.protect(5)
            fill(archive)
            archive.mirror(self.mirror)
            self.state, self.summary = state_of(archive), _summary(archive)
        self.files = {path: path.read_bytes() for path in self.path.rglob("*") if path.is_file()}

    def named(self, pattern: str) -> list[Path]:
        return sorted(self.path.rglob(pattern), key=lambda path: (len(self.files[path]), path))

    def changed(self) -> list[Path]:
        return [path for path, data in self.files.items() if not path.exists() or path.read_bytes() != data]

    def reset(self) -> None:
        for path in self.changed():
            path.write_bytes(self.files[path])

    def demand_restored(self) -> None:
        wrong = [path for path in self.changed() if path.parent != self.path]
        demand(not wrong, f"not restored: {wrong}")
        log = self.path / "log.jsonl"
        demand(log.read_bytes().startswith(self.files[log]), "the log was not restored")


def _summary(archive: Archive) -> list[object]:
    """What the index answers without any container."""
    found: list[object] = [archive.find(label="V"), archive.find(rate_above=30)]
    for record in archive.records():
        found += [record.to_json(), archive.trend(record.id), archive.annotators(record.id)]
        found.append([each.id for each in archive.records(patient=record.patient)])
    return found


def _cut(path: Path, size: int) -> None:
    path.write_bytes(path.read_bytes()[:size])


def _swap(one: Path, other: Path) -> None:
    first, second = one.read_bytes(), other.read_bytes()
    one.write_bytes(second)
    other.write_bytes(first)


def regions(data: bytes) -> dict[str, list[int]]:
    """The places of a container's bytes: its directory, each dataset, and HDF5's own structures."""
    found = {"directory": list(range(DIRECTORY_BYTES))}
    for name, kind, offset, size, _ in unpack_directory(data):
        if size:
            found["stream " * (kind == STREAM) + name] = list(range(offset, offset + size))
    return found | {"HDF5": sorted(set(range(len(data))).difference(*found.values()))}


def corrupt_containers(coding: str, folder: Path, seed: int, count: int) -> Tally:
    """Bit flips and truncations, dealt in turn to each region of one codec's container."""
    source = synthetic_ecg(66, leads=("II",), seed=seed)
    victim = _Victim(
        folder, lambda archive: archive.ingest(source, record_id="a", **CODINGS[coding]) and None
    )
    (path,) = victim.named("*.h5")
    name = str(path.relative_to(victim.path))
    edges = Part.in_memory(victim.files[path], key_of(name), name).container.tables[0].edges
    # The index is not damaged here, so one connection serves; each trial has a reader with no memory.
    repository = open_repository(victim.path)
    whole = Archive(repository).read("a").channels[0].digital

    def trial(damage: Callable[[], None], in_one_block: bool, from_mirror: bool) -> str:
        victim.reset()
        damage()
        archive = Archive(repository)
        demand(not archive.verify().ok, "verify did not report it")
        read = demand_right_or_refused(archive, victim.state)
        lead = archive.read("a", mark_damage=True).channels[0]
        demand(np.array_equal(lead.digital[lead.valid], whole[lead.valid]), "a wrong sample was marked valid")
        if in_one_block:
            lost = np.flatnonzero(~lead.valid)
            blocks = set(edges.searchsorted(lost, "right"))
            demand(len(blocks) == 1, f"one flipped bit of a stream cost {len(blocks)} blocks")
        demand(archive.repair(victim.mirror if from_mirror else None).ok, "repair gave up")
        victim.demand_restored()
        return f"{_MENDED}; " + ("read right" if read else "read refused")

    tally, chance = Tally(), random.Random(f"{seed} {coding}")
    places = list(regions(victim.files[path]).items())
    for number, (region, offsets) in enumerate(islice(cycle(places), count)):
        place = chance.choice(offsets)
        what = f"{coding}, {region}, byte {place}"
        if number // len(places) % 4 == 1:
            tally.trial("container cut short", what, partial(trial, partial(_cut, path, place), False, True))
        else:
            damage = partial(flip, path, place, chance.randrange(8))
            tally.trial(
                "container bit flip", what, partial(trial, damage, region.startswith("stream"), False)
            )
    repository.database.close()
    return tally


def _varied(archive: Archive) -> None:
    with patch.object(cutting, "PART_SAMPLES", 3600):
        archive.ingest(synthetic_ecg(10, seed=5), codec="dpcm", record_id="a", patient="P1", max_error=2)
    for seed, name in enumerate("bc"):
        archive.ingest(synthetic_ecg(4, seed=seed), codec="dpcm", record_id=name, patient="P2")
    archive.amend("b", patient="P3", start="2031-05-04T10:00")
    archive.hold("a", reason="inquiry")
    archive.delete("c")


def _edit(index: Path, statement: str, *values: object) -> None:
    with closing(sqlite3.connect(index)) as connection, connection:
        connection.execute(statement, values)


def _edits(index: Path, chance: random.Random) -> list[tuple[str, Callable[[], None]]]:
    """For each column of each table, another value of its type and one of another; and lost rows."""
    edits = []
    with closing(sqlite3.connect(index)) as connection:
        for (table,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            edits.append((f"DELETE FROM {table}", ()))
            rows = connection.execute(f"SELECT * FROM {table}")
            for (column, *_), value in zip(rows.description, rows.fetchone() or (), strict=False):
                other = value + "0" if isinstance(value, str) else 1 if value is None else value + 1
                statement = f'UPDATE OR IGNORE {table} SET "{column}" = ? WHERE "{column}" IS ?'
                edits.append((statement, (other, value)))
                # SQLite takes nothing but an integer for a row's own number.
                if column != "number" and (table, column) != ("state", "id"):
                    edits.append((statement, (b"\xff", value)))
    chance.shuffle(edits)
    return [(f"{text} {values}", partial(_edit, index, text, *values)) for text, values in edits]


def _byte_damage(
    victim: _Victim, pattern: str, chance: random.Random
) -> Iterator[tuple[str, Callable[[], None]]]:
    paths = victim.named(pattern)
    # Most of a small index is empty.
    used = {path: np.flatnonzero(np.frombuffer(victim.files[path], np.uint8)) for path in paths}
    while True:
        path = chance.choice(paths)
        place, bit, draw = int(chance.choice(used[path])), chance.randrange(8), chance.random()
        if draw < 0.8:
            yield f"{path.name}, bit {bit} of byte {place}", partial(flip, path, place, bit)
        elif draw < 0.97 or pattern == "*.parity":
            yield f"{path.name}, cut at {place}", partial(_cut, path, place)
        else:
            yield f"{path.name}, deleted", path.unlink


def _misplacings(victim: _Victim, chance: random.Random) -> Iterator[tuple[str, Callable[[], None]]]:
    while True:
        one, other = chance.sample(victim.named("*.h5"), 2)
        yield f"{one.name} swapped with {other.name}", partial(_swap, one, other)
        yield f"{one.name} deleted", one.unlink


KINDS: dict[str, Callable[[_Victim, random.Random], Iterator[tuple[str, Callable[[], None]]]]] = {
    "container swapped or deleted": _misplacings,
    "index file": lambda victim, chance: _byte_damage(victim, "index.sqlite", chance),
    "index row edited": lambda victim, chance: iter(_edits(victim.path / "index.sqlite", chance)),
    "log": lambda victim, chance: _byte_damage(victim, "log.jsonl", chance),
    "note": lambda victim, chance: _byte_damage(victim, "*.json", chance),
    "parity": lambda victim, chance: _byte_damage(victim, "*.parity", chance),
}


def corrupt_others(kind: str, folder: Path, seed: int, count: int) -> Tally:
    victim, tally = _Victim(folder, _varied), Tally()
    damages = list(islice(KINDS[kind](victim, random.Random(f"{seed} {kind}")), count))
    for what, damage in damages:
        tally.trial(kind, what, partial(_other_trial, victim, damage, kind.startswith("index")))
    return tally


def _other_trial(victim: _Victim, damage: Callable[[], None], of_index: bool) -> str:
    victim.reset()
    damage()
    outcome = "reported; index rebuilt" if of_index else _MENDED
    try:
        with ecgarchive.open(victim.path) as archive:
            read = demand_right_or_refused(archive, victim.state)
            with suppress(ecgarchive.ArchiveError):
                found = archive.records(patient="P3")
                demand({record.id for record in found} <= {"b"}, "a record was listed under another patient")
            if archive.verify().ok:
                demand(of_index and read and _summary(archive) == victim.summary, "verify did not report it")
                archive.hold("b")
                demand_verified(archive)
                for path in set(victim.path.rglob("*.json*")) - victim.files.keys():
                    path.unlink()
                return "changed nothing that is used"
            demand(archive.repair(victim.mirror).ok, "repair gave up")
    except ecgarchive.VersionError:
        # The index claims to be from a newer release, and that is believed until it is taken away.
        (victim.path / "index.sqlite").unlink()
        with ecgarchive.open(victim.path) as archive:
            archive.reindex()
        outcome = "refused as newer; index removed and rebuilt"
    victim.demand_restored()
    with ecgarchive.open(victim.path) as archive:
        demand_verified(archive)
        demand(state_of(archive) == victim.state, "the records differ after repair")
    return outcome
