"""Runs that end badly: by a signal, a full disk or a full output."""

import os
import signal
import subprocess
import sys

import pytest

import fracinv as fi
from fracinv.cli import simulate
from fracinv.io.files import atomic
from tests.support import ROOT

SIMULATE = "simulate m.msh --alpha 1.5 --initial x --out data --times"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def python(*words, folder, **options):
    settings = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    command = [sys.executable, *words]
    return subprocess.run(command, cwd=folder, env=settings, stderr=subprocess.PIPE, **options)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_output_is_one_line(tmp_path):
    with open("/dev/full", "w") as full:
        ended = python("-m", "fracinv", "--help", folder=tmp_path, stdout=full)
    assert (ended.returncode, ended.stderr.count(b"\n")) == (2, 1)
    assert b"standard output" in ended.stderr


@posix
def test_termination_leaves_no_scratch_file(tmp_path):
    program = """import os, signal, fracinv as fi
os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)
fi.Mesh.interval(3).write("m.vtu")"""
    assert python("-c", program, folder=tmp_path).returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


@posix
def test_a_terminated_command_leaves_nothing(run, monkeypatch):
    def terminate(_):
        signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)

    monkeypatch.setattr(os, "fsync", terminate)
    monkeypatch.setattr(signal, "raise_signal", pytest.fail)
    assert "interrupted" in run(f"{SIMULATE} 0.2", 143)
    assert os.listdir() == ["m.msh"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_refused_write_leaves_nothing(tmp_path):
    with pytest.raises(fi.FracinvError, match="No space"), atomic(tmp_path / "m.xdmf") as scratch:
        scratch.with_suffix(".h5").touch()
        scratch.touch()
        raise OSError(28, "No space left on device")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("system", "quoted"), [("win32", '"1=a b"'), ("linux", "'1=a b'")])
def test_the_suggested_command_suits_the_shell(monkeypatch, system, quoted):
    monkeypatch.setattr(sys, "platform", system)
    assert simulate._quoted("1=a b") == quoted
    assert simulate._quoted("1=a/b.csv") == "1=a/b.csv"
