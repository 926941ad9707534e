import io
import json
import logging
import socket
import sys
import zipfile

import httpx
import numpy as np
import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

import ecgarchive
from ecgarchive.archive.parts.part import Part
from ecgarchive.cli import app as command
from ecgarchive.web import models
from ecgarchive.web.app import create_app

TOKEN = "a-token-for-the-tests"


@pytest.fixture(scope="module")
def client(stocked):
    return TestClient(create_app(stocked.archive, TOKEN), headers={"Authorization": f"Bearer {TOKEN}"})


@pytest.fixture
def get(client):
    return lambda name, **parameters: client.get(f"/api/{name}", params=parameters)


def test_every_request_needs_the_token_and_only_reads(client):
    description = client.get("/openapi.json").json()
    assert description["security"] and all(
        set(methods) == {"get"} for methods in description["paths"].values()
    )
    parameters = description["paths"]["/api/window"]["get"]["parameters"]
    assert [each["name"] for each in parameters] == ["record", "start", "stop", "channel"]
    stranger = TestClient(client.app)
    for path in [*description["paths"], "/openapi.json", "/nothing"]:
        for given in (None, "Bearer", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", "Bearer é".encode()):
            headers = {} if given is None else {"Authorization": given}
            response = stranger.get(path, params={"record": "long", "token": TOKEN}, headers=headers)
            assert (response.status_code, response.json()["error"]) == (401, "token")
    assert client.delete("/api/record", params={"record": "long"}).status_code == 405
    assert client.get("/docs").status_code == client.get("/redoc").status_code == 404
    page = stranger.get("/")
    assert "<canvas" in page.text and "default-src 'none'" in page.headers["content-security-policy"]


def test_a_window_holds_the_stored_samples_and_nulls_in_gaps(get, stocked):
    window = models.Window(**get("window", record="long", start="2031-05-04T10:01:35", channel="V1").json())
    (samples,), stored = window.channels, stocked.archive.read("long", 95, 105)["V1"]
    assert samples.digital == np.where(stored.valid, stored.digital, None).tolist()
    assert (samples.first, samples.digital.count(None), samples.damaged) == (95 * 360, 720, [])
    assert "peak error ≤ 2 ADC steps" in window.bound and not window.exact


@pytest.mark.parametrize("name", ["window", "download", "labels"])
def test_too_much_is_refused_before_decoding(get, name, monkeypatch):
    monkeypatch.delattr(Part, "decode_blocks")
    response = get(name, record="long", stop=601)
    assert response.status_code == 413 and "at most 600 s" in response.json()["message"]


def test_samples_are_capped_too(get, monkeypatch):
    monkeypatch.setattr("ecgarchive.web.windows.MAX_SAMPLES", 5000)
    assert get("window", record="long").status_code == 413
    assert len(get("window", record="long", channel=["II"] * 50).json()["channels"]) == 1


@pytest.mark.parametrize(
    ("name", "parameters", "status", "words"),
    [
        ("window", {"record": "none"}, 404, "none"),
        ("window", {"record": "\0"}, 404, "record"),
        ("window", {}, 400, "Parameter record"),
        ("window", {"record": "long", "start": "nan"}, 400, "not a time"),
        ("window", {"record": "long", "start": "9" * 60}, 400, "beyond"),
        ("window", {"record": "long", "start": 900}, 404, "outside"),
        ("window", {"record": "long", "start": 9, "stop": 3}, 400, "end after"),
        ("window", {"record": "long", "channel": "V9"}, 404, "'II', 'V1'"),
        ("trend", {"record": "long", "source": "x"}, 404, "'atr'"),
        ("step", {"record": "long", "time": "nan"}, 400, "Parameter time"),
        ("episodes", {}, 400, "what to find"),
        ("records", {"limit": 10_000}, 400, "500"),
        ("download", {"record": "long", "format": "exe"}, 400, "'csv'"),
    ],
)
def test_errors_name_their_cause(get, name, parameters, status, words):
    response = get(name, **parameters)
    assert response.status_code == status and words in models.Failure(**response.json()).message


def test_damage_is_marked_in_windows_and_refused_in_files(get, stocked):
    start, stop = stocked.lost
    window = {"record": "hurt", "start": round(start) - 2, "stop": round(stop) + 2}
    for samples in get("window", **window).json()["channels"]:
        assert samples["damaged"] == [[start, stop]]
        assert samples["digital"].count(None) == round((stop - start) * 360)
    assert get("download", **window).json()["error"] == "damage"
    assert "Damaged" in get("download", **window, format="pdf").headers["x-warnings"]


def test_any_id_works_and_never_reaches_a_file_name(get, stocked):
    for name in ("record", "window", "trend", "labels", "download"):
        assert get(name, record=stocked.awkward, source="<i>$a$").status_code == 200
    response = get("download", record=stocked.awkward, format="wfdb")
    names = zipfile.ZipFile(io.BytesIO(response.content)).namelist()
    names.append(response.headers["content-disposition"].split('"')[1])
    assert all(name.replace(".", "_", 1).isidentifier() for name in names)


@pytest.mark.parametrize("format", ["csv", "edf", "bdf", "dicom"])
def test_a_download_holds_the_window(get, stocked, format, tmp_path):
    response = get("download", record="long", start=20, format=format)
    path = tmp_path / response.headers["content-disposition"].split('"')[1]
    path.write_bytes(response.content)
    with ecgarchive.open(tmp_path / "copy", create=True) as copy:
        read_back = copy.read(copy.ingest(path, codec="dpcm").id).channels[0]
    millivolts = read_back.physical / (1000 if read_back.unit == "uV" else 1)
    assert millivolts == pytest.approx(stocked.archive.read("long", 20, 30)["II"].physical, abs=1e-6)


def test_the_trend_opens_no_container(stocked, monkeypatch):
    with ecgarchive.open(stocked.archive.path) as archive:
        client = TestClient(create_app(archive, TOKEN), headers={"Authorization": f"Bearer {TOKEN}"})
        monkeypatch.delattr(Part, "open")
        minutes = client.get("/api/trend?record=long").json()["minutes"]
    assert len(minutes) == 12 and all(60 < minute["mean_rate"] < 90 for minute in minutes)


def test_pages_and_steps_visit_every_event_once(get, stocked):
    beats = stocked.archive.beats("long", "atr")
    expected = pytest.approx(beats.time[beats.label == "V"].tolist(), abs=1e-5)
    found, page = [], {"next": ""}
    while page["next"] is not None:
        after = {"after": page["next"]} if page["next"] else {}
        page = get("episodes", label="V", patient="p1", limit=7, **after).json()
        found += [episode["time"] for episode in page["episodes"]]
    assert found == expected and len(found) > 14
    for direction, time in (("next", -500), ("previous", 5000)):
        found = []
        while event := get("step", record="long", source="atr", time=time, direction=direction).json()[
            "event"
        ]:
            found.append(time := event["time"])
        assert sorted(found) == expected
    first = get("records", limit=2).json()
    assert [each["id"] for each in get("records", after=first["next"]).json()["records"]] == ["hurt"]


def test_reads_are_logged_one_to_a_line_and_the_token_never(get, client, stocked, caplog):
    with caplog.at_level(logging.INFO, "ecgarchive.access"):
        get("window", record=stocked.awkward, start=3, token=TOKEN)
        get("window", record="two\nlines")
        TestClient(client.app).get(f"/{TOKEN}")
    lines = [entry.getMessage() for entry in caplog.records if entry.name == "ecgarchive.access"]
    read, missing, refused = map(json.loads, "\n".join(lines).splitlines())
    assert (read["records"], read["start"], read["stop"]) == ([stocked.awkward], 3, 13)
    assert (missing["status"], refused["status"]) == (404, 401) and TOKEN not in "".join(lines)


def test_serve_listens_on_loopback_and_keeps_a_given_token_to_itself(stocked, serving, tmp_path):
    with serving(stocked.archive.path, "--access-log", tmp_path / "log", ECGARCHIVE_TOKEN=TOKEN) as server:
        assert server.address.startswith("http://127.0.0.1:") and TOKEN not in server.address + server.token
        with httpx.Client(base_url=server.address, trust_env=False, timeout=60) as client:
            assert client.get("api/record?record=long").status_code == 401
            assert client.get(
                "api/record?record=long", headers={"Authorization": f"Bearer {TOKEN}"}
            ).is_success
    assert [json.loads(line)["status"] for line in (tmp_path / "log").read_text().splitlines()] == [401, 200]


def test_serve_explains_why_it_cannot_start(stocked, monkeypatch):
    def serve(*options, **variables):
        result = CliRunner().invoke(command, ["serve", str(stocked.archive.path), *options], env=variables)
        return result.exit_code, result.stderr

    status, message = serve(ECGARCHIVE_TOKEN="")
    assert status == 2 and "16 or more" in message
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, message = serve("--port", str(taken.getsockname()[1]))
    assert status == 3 and "another --host or --port" in message
    monkeypatch.setitem(sys.modules, "fastapi", None)
    monkeypatch.delitem(sys.modules, "ecgarchive.web.app")
    status, message = serve()
    assert status == 3 and '"web" extra' in message
