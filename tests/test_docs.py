"""The snippets of the README and the manual run as written."""

import re
import shlex

import pytest

import fracinv as fi
from fracinv.cli.main import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    return [(kind, code) for kind, code in blocks if not code.startswith(("--8<--", "make"))]


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_the_snippets_run(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    names = {}
    for kind, code in snippets(page):
        if kind == "python":
            exec(code, names)
        else:
            assert all(main(shlex.split(line)[1:]) == 0 for line in code.splitlines())
    if page.name == "README.md":
        assert names["space"].error(names["result"].source, names["source"], relative=True) < 0.15


def test_the_reference_lists_every_export():
    listed = re.findall(r"::: fracinv\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert {*listed, "__version__"} == set(fi.__all__)
