"""An installed copy works away from the checkout. It borrows its dependencies to stay offline."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy
import pytest

from support.programs import ROOT, assert_right_verdicts

SOURCES = "agentd", "radio_emulator", "cli"
DEPENDENCIES = Path(numpy.__file__).parents[1]


def call(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def from_wheel(project):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", project)
    return next(Path().glob("skyjury-*.whl"))


def from_git(project):
    git = "git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.com"
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=test"]):
        call(*git, *step)
    return f"git+{project.as_uri()}"


@pytest.mark.long
@pytest.mark.parametrize("package", [from_wheel, from_git])
def test_an_installed_copy_runs_five(package, tmp_path):
    project, venv = tmp_path / "project", tmp_path / "venv"
    for name in SOURCES:
        shutil.copytree(ROOT / name, project / name)
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, project)
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    # A directory named in a .pth file has its own .pth files ignored, so the checkout stays hidden.
    (next(venv.glob("lib/*/site-packages")) / "lent.pth").write_text(str(DEPENDENCIES))
    install = "install", "--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed"
    call(venv / "bin/python", "-m", "pip", *install, package(project))
    shutil.rmtree(project)

    assert str(venv) in call(venv / "bin/python", "-c", "import agentd; print(agentd.__file__)")
    for program in "agentd", "radio-emulator":
        assert call(venv / "bin" / program, "--version").startswith(program)
    summary = call(venv / "bin/skyjury", "run", "five", "--clock", "lockstep", "--json")
    assert_right_verdicts(json.loads(summary))
