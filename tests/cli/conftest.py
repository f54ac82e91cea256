import shlex
import shutil
import sys

import pytest

from fracinv.cli.main import main
from tests.support import CONTROL


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds the mesh m.msh, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    shutil.copy(CONTROL, "m.msh")

    def run(line, status=0):
        found, (out, error) = main(shlex.split(line)), capsys.readouterr()
        assert found == status, error
        return error if status else out

    return run
