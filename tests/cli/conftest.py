import numpy as np
import pytest
from cases import counts

from betatensor.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds x.npy; return its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", counts())

    def run_line(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run_line
