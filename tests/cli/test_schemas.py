import json

import h5py
import pytest
import typer
from jsonschema import Draft202012Validator, ValidationError
from referencing import Registry, Resource

from ecgarchive.cli import app
from tests.support import ROOT

SCHEMAS = {path.name: json.loads(path.read_text()) for path in (ROOT / "schemas").glob("*.json")}
REGISTRY = Registry().with_resources(
    (name, Resource.from_contents(schema)) for name, schema in SCHEMAS.items()
)


def validate(name, document):
    Draft202012Validator.check_schema(SCHEMAS[f"{name}.json"])
    Draft202012Validator(SCHEMAS[f"{name}.json"], registry=REGISTRY).validate(document)


def test_every_json_output_and_the_manifest_fit_their_schemas(run, tmp_path):
    seen = set()

    def check(line, status=0):
        seen.add(line.split()[0])
        document = json.loads(run(line + " --json", status).stdout)
        validate(line.split()[0], document)
        return document

    check(
        "ingest v a.hea --max-error 25uV --max-prd 9 --keep-exact 1..2 --patient p --start "
        "2896-01-01T10:00+01:00"
    )
    assert check("ingest v b.hea b.atr none.hea", 2)["failed"] == 1
    for line in (
        "amend v a --patient q",
        "hold v a --reason court",
        "hold v a --until 2999-01-01",
        "info v a",
        "list v",
    ):
        check(line)
    for line in (
        "beats v a",
        "find v --label V",
        "find v --rate-above 9",
        "stats v",
        "protect v",
        "mirror v m",
    ):
        check(line)
    for line in (
        "recompress v b --ratio 12 --yes",
        "audit v",
        "audit v --against .",
        "verify v",
        "log v",
        "reindex v",
    ):
        check(line)
    for path in (tmp_path / "v").rglob("*.h5"):
        with h5py.File(path) as file:
            manifest = json.loads(file["manifest"][0])
        validate("manifest", manifest)
        path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValidationError):
        validate("manifest", manifest | {"codec": 1})
    assert check("verify v", 1)["problems"] and not check("audit v", 1)["ok"]
    assert check("repair v")["written"] and check("delete v b --yes")["changed"] == ["b"]
    commands = typer.main.get_command(app).commands
    assert seen == {
        name for name, command in commands.items() if any("--json" in each.opts for each in command.params)
    }
