import json

import numpy as np
import pytest
from hypothesis import settings

from torchqst.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """Whatever a test writes by default stays out of the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Run a command with --json: its object, or its message if it is expected to fail."""

    def call(line, *more, status=0):
        capsys.readouterr()
        returned = main([*line.split(), *map(str, more), "--json"])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        assert status == 0 or printed.out == ""
        return json.loads(printed.out) if status == 0 else printed.err

    return call
