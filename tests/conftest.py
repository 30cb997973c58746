"""The settings and fixtures that every test has."""

import compileall
from contextlib import ExitStack

import pytest
from hypothesis import settings

from agentd.common.resources import limit_threads

limit_threads()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("support")


def pytest_sessionstart(session):
    """Compile the source, or under PYTHONDONTWRITEBYTECODE every program started would do so."""
    if not hasattr(session.config, "workerinput"):
        for folder in ("agentd", "radio_emulator", "cli"):
            compileall.compile_dir(session.config.rootpath / folder, quiet=1)


@pytest.fixture(autouse=True)
def _work_in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack
