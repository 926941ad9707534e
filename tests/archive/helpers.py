"""Small records, and ways to get at an archive's files whatever store it has."""

import json

from typer.testing import CliRunner

from ecgarchive.cli import app
from ecgarchive.synthetic import synthetic_ecg


def add(archive, record_id, seconds=5, **options):
    """The id decides the samples."""
    source = synthetic_ecg(seconds, seed=sum(record_id.encode()))
    return archive.ingest(source, **{"codec": "dpcm", "record_id": record_id, **options})


def store_of(archive):
    return archive._repository.store


def containers(archive, record_id):
    return [part["file"] for part in archive.info(record_id).parts]


def stored_files(archive):
    store = store_of(archive)
    return {name: store.read(name) for name in store.names("containers/")}


def spoil(archive, name, place=-1, length=1):
    data = bytearray(store_of(archive).read(name))
    for at in range(place, place + length):
        data[at] ^= 0xFF
    store_of(archive).write(name, bytes(data))


def log_lines(archive):
    return (archive.path / "log.jsonl").read_bytes().splitlines(keepends=True)


def write_log(archive, lines):
    (archive.path / "log.jsonl").write_bytes(b"".join(lines))


def spoil_entry(archive, action, occurrence=0):
    lines = log_lines(archive)
    place = [at for at, line in enumerate(lines) if f'"action":"{action}"'.encode() in line][occurrence]
    lines[place] = lines[place].replace(b'"user":"', b'"user":"x')
    write_log(archive, lines)


def messages(report):
    return "\n".join(map(str, report.problems))


def command(*arguments, status=0, **options):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.output
