import os
import subprocess
import sys
import tomllib
import zipfile

import pytest

import ecgarchive
from tests.support import ROOT


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The wheel, unpacked as pip would."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def run(installed, folder, code, **variables):
    environment = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    environment |= {"PYTHONPATH": str(installed), "PYTHONDONTWRITEBYTECODE": "1", **variables}
    code = f"import ecgarchive; assert ecgarchive.__file__.startswith({str(installed)!r})\n{code}"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_wheel_has_its_data_and_makes_an_archive(installed, tmp_path):
    package = installed / "ecgarchive"
    assert {path.name for path in (package / "schemas").iterdir()} == {
        path.name for path in (ROOT / "schemas").iterdir()
    }
    assert list(package.glob("web/**/*.html")) and list(package.glob("migrations/versions/*.py"))
    assert run(installed, tmp_path, "print(ecgarchive.open('v', create=True).records())").stdout == "[]\n"


def test_compiled_code_is_cached_where_neither_install_nor_home_can_be_written(installed, tmp_path):
    # Files where the folders would go stop root too, which permissions would not.
    (installed / "ecgarchive" / "__pycache__").touch()
    (tmp_path / "home").touch()
    code = "from ecgarchive.codecs.arithmetic import new_coder; new_coder()"
    first, second = (
        run(installed, tmp_path, code, HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path)) for _ in range(2)
    )
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr


def test_the_version_is_stated_alike():
    assert (
        tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == ecgarchive.__version__
    )


def test_every_exported_name_exists():
    assert all(getattr(ecgarchive, name).__name__ == name for name in ecgarchive.__all__)
