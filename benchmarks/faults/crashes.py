"""Kills each writing operation, or fails its storage, at every step, and looks at what is left."""

import random
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import ecgarchive
from benchmarks.faults.children import Ending, in_child
from benchmarks.faults.injection import FAIL, FULL, KILL, Injector
from benchmarks.faults.oracle import (
    State,
    Tally,
    copy_afresh,
    demand,
    demand_right_or_refused,
    demand_verified,
    flip,
    leftovers,
    state_of,
)
from ecgarchive import Archive
from ecgarchive.archive.opening import is_archive
from ecgarchive.archive.parts import cutting
from ecgarchive.archive.storage.folder import Folder
from ecgarchive.synthetic import synthetic_ecg

RANDOM_KILL = "kill at a random moment"
_PART_SAMPLES = 3600
_SHORT, _LONG = synthetic_ecg(4, seed=1), synthetic_ecg(10, seed=2)


def _two_records(archive: Archive) -> None:
    archive.ingest(synthetic_ecg(10, seed=3), codec="dpcm", record_id="a", patient="P1")
    archive.ingest(synthetic_ecg(4, seed=4), codec="dpcm", record_id="b", patient="P1")


def _protected(archive: Archive) -> None:
    _two_records(archive)
    archive.amend("b", start="2031-05-04T10:00")
    archive.protect(10)


def _damaged(archive: Archive) -> None:
    _protected(archive)
    flip(archive.path / archive.info("a").parts[1]["file"], 600)


def _mirror(archive: Archive) -> object:
    return archive.mirror(archive.path.parent / "mirror")


def _mirrored_and_changed(archive: Archive) -> None:
    _two_records(archive)
    _mirror(archive)
    archive.delete("b")
    archive.recompress("a", max_error=2, allow_loss=True)
    archive.hold("a")


def _mirrored_and_damaged(archive: Archive) -> None:
    _two_records(archive)
    _mirror(archive)
    (archive.path / archive.info("b").parts[0]["file"]).unlink()
    flip(archive.path / "log.jsonl", 400)


def _without(*names: str) -> Callable[[Archive], None]:
    def prepare(archive: Archive) -> None:
        _protected(archive)
        for name in names:
            (archive.path / name).unlink()

    return prepare


def _delete(archive: Archive) -> None:
    # Once the deletion is committed, a second run clears up and then finds no such record.
    with suppress(ecgarchive.NotFoundError):
        archive.delete(["a", "b"])


@dataclass(frozen=True)
class Operation:
    prepare: Callable[[Archive], None] | None
    """None where there is no archive yet."""
    run: Callable[[Archive], object]
    begins_damaged: bool = False
    atomic: bool = True


OPERATIONS = {
    "create": Operation(None, lambda archive: None),
    "ingest": Operation(_two_records, lambda archive: archive.ingest(_SHORT, codec="dpcm", patient="P2")),
    "ingest in parts, with parity": Operation(
        _protected, lambda archive: archive.ingest(_LONG, codec="dpcm")
    ),
    "append": Operation(_two_records, lambda archive: archive.ingest(_LONG, append_to="a", start=20)),
    "recompress": Operation(
        _protected, lambda archive: archive.recompress("a", max_error=2, allow_loss=True)
    ),
    "delete": Operation(_protected, _delete),
    "hold": Operation(_two_records, lambda archive: archive.hold(patient="P1"), atomic=False),
    "amend": Operation(_protected, lambda archive: archive.amend("a", patient="P2")),
    "protect": Operation(_two_records, lambda archive: archive.protect(5)),
    "repair": Operation(_damaged, lambda archive: archive.repair(), begins_damaged=True),
    "repair from a mirror": Operation(
        _mirrored_and_damaged, lambda archive: archive.repair(archive.path.parent / "mirror"), True
    ),
    "first mirror": Operation(_two_records, _mirror),
    "later mirror": Operation(_mirrored_and_changed, _mirror),
    "reindex": Operation(_two_records, lambda archive: archive.reindex()),
    "reindex without the log": Operation(
        _without("index.sqlite", "log.jsonl"), lambda archive: archive.reindex(), begins_damaged=True
    ),
}


class _Scene:
    """One operation, with the archive and its mirror as they are before and after it."""

    def __init__(self, operation: Operation, folder: Path) -> None:
        self.operation, self.template, self.folder = operation, folder / "template", folder / "trial"
        self.template.mkdir(parents=True)
        if operation.prepare:
            with ecgarchive.open(self.template / "vault", create=True) as archive:
                operation.prepare(archive)
        self.reset()
        self.before = {} if operation.begins_damaged else self.states()
        self.run()
        self.after = self.states()
        self.reset()
        self.steps = in_child(self._traced).result()
        self.reset()
        self.seconds = in_child(self.run).seconds

    def reset(self) -> None:
        copy_afresh(self.template, self.folder)

    def run(self) -> None:
        with ecgarchive.open(self.folder / "vault", create=self.operation.prepare is None) as archive:
            report = self.operation.run(archive)
        demand(getattr(report, "ok", True), f"the command reported {getattr(report, 'problems', None)}")

    def _traced(self) -> list[tuple[str, str]]:
        injector = Injector().install()
        self.run()
        return injector.steps

    def archives(self) -> Iterator[tuple[str, Archive]]:
        for name in ("vault", "mirror"):
            if is_archive(self.folder / name):
                with ecgarchive.open(self.folder / name) as archive:
                    yield name, archive

    def states(self) -> dict[str, State]:
        return {name: state_of(archive) for name, archive in self.archives()}

    def trial(self, arm: Callable[[], object], beside_live_writer: bool) -> str:
        def armed_run() -> None:
            arm()
            self.run()

        self.reset()
        ending = in_child(armed_run)
        demand(ending.signal != signal.SIGALRM, "the command hung")
        if ending.error is not None and not isinstance(ending.error, ecgarchive.StorageError):
            raise ending.error
        done = self._inspect(ending)
        with ExitStack() as stack:
            if beside_live_writer and self.operation.prepare:
                stack.enter_context(_live_writer(self.folder / "vault"))
            self.run()
        for name, archive in self.archives():
            demand(
                state_of(archive) == self.after[name], f"a second run did not finish the job in the {name}"
            )
            demand(not (left := leftovers(archive)), f"left in the {name}: {left}")
            demand(not (notes := demand_verified(archive)), f"unfinished in the {name}: {notes}")
        if ending.returned:
            return "acknowledged and whole"
        return "not acknowledged; " + ("whole" if done else "finished by a second run")

    def _inspect(self, ending: Ending) -> bool:
        """Returns whether the records are already as the operation leaves them."""
        states = {}
        for name, archive in self.archives():
            before, after = self.before.get(name, {}), self.after[name]
            if self.operation.begins_damaged and not ending.returned:
                demand_right_or_refused(archive, after)
                continue
            demand_verified(archive)
            states[name] = state = state_of(archive)
            halfway = any(
                state.get(each) not in (before.get(each), after.get(each)) for each in {*state, *before}
            )
            demand(not halfway, f"a record of the {name} is neither as before nor as after")
            demand(state in (before, after) or not self.operation.atomic, f"the {name} is half changed")
        demand(states == self.after or not ending.returned, "something acknowledged was lost")
        return states == self.after != self.before


@contextmanager
def _live_writer(path: Path) -> Iterator[None]:
    """Another writer's uncommitted file, which clearing up must leave alone."""
    folder, claim = Folder(path), f"{'5' * 20}-{'6' * 8}"
    file = path / "containers" / claim[:2] / f"{claim}-0.h5"
    with folder.claim(claim) as marker:
        folder.publish(file, b"under way")
        yield
        demand(file.exists() and marker.exists(), "a live writer's work was removed")
        file.unlink()
        marker.unlink()


def crash(name: str, folder: Path, seed: int, share: float = 1.0, random_kills: int = 10) -> Tally:
    """Every fault at every step of one operation, or a `share` of those."""
    tally, chance = Tally(), random.Random(f"{seed} {name}")
    with patch.object(cutting, "PART_SAMPLES", _PART_SAMPLES):
        scene = _Scene(OPERATIONS[name], folder)
        for fault in (KILL, FULL, FAIL):
            # A disk that is full from one step on fails at the next that needs space.
            steps = [
                number
                for number, (call, _) in enumerate(scene.steps)
                if fault != FULL
                or call not in ("lock", "chmod", "unlink", "replace", "SQL", "SQL mid-commit")
            ]
            for number in chance.sample(steps, max(1, round(share * len(steps)))):
                what = f"{name}, step {number} {scene.steps[number]}"
                tally.trial(
                    fault, what, partial(scene.trial, Injector(fault, number).install, number % 2 == 1)
                )
        for _ in range(random_kills):
            # The default action of the timer's signal ends the process wherever it is.
            moment = chance.uniform(1e-4, scene.seconds)
            arm = partial(signal.setitimer, signal.ITIMER_PROF, moment)
            tally.trial(RANDOM_KILL, f"{name}, {moment:.4f} s", partial(scene.trial, arm, False))
    return tally
