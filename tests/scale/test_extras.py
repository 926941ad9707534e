import subprocess
import sys

import pytest

import ecgarchive

EXTRAS = {
    "postgres": ("psycopg", "init", "--index", "postgresql://user@127.0.0.1:{}/db"),
    "s3": ("s3fs", "init", "--store", "s3://bucket/ecg?endpoint=http://127.0.0.1:{}"),
    "dask": ("distributed", "verify", "--scheduler", "tcp://127.0.0.1:{}"),
}


@pytest.mark.parametrize("extra", EXTRAS)
def test_a_missing_extra_is_named_with_its_install_command(tmp_path, monkeypatch, command, dead_port, extra):
    module, name, option, value = EXTRAS[extra]
    if name != "init":
        ecgarchive.init(tmp_path / "vault").close()
    monkeypatch.setitem(sys.modules, module, None)
    output = command(name, tmp_path / "vault", option, value.format(dead_port), status=3)
    assert f'pip install ".[{extra}]"' in output
    assert (tmp_path / "vault").exists() == (name != "init")


def test_a_plain_archive_needs_no_extra(tmp_path):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['psycopg', 's3fs', 'fsspec', 'dask', 'distributed']));"
        "import ecgarchive; archive = ecgarchive.open(sys.argv[1], create=True);"
        "assert archive.verify().ok and archive.records() == []"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "vault"], check=True)
