"""The one-way imports, and the examples of the manual."""

import ast
import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from known import SHARED, needs_shared

import torchqst as qst
from torchqst.cli.arguments import parser
from torchqst.cli.main import main

ROOT = Path(__file__).parents[2]
# Rooms on one row do not import each other.
ROWS = (
    "cli; jobs; report; storage interop; tomography; wording; planning; figures; verdict diagnosis; "
    "readers training; likelihood; measurement; models; kernels; extras limits moved tuning upgrades; errors"
)
ROOMS = ROWS.replace(";", "")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("room", ROOMS.split())
def test_imports_go_one_way(room):
    rows = [row.split() for row in ROWS.split(";")]
    below = rows[next(k for k, row in enumerate(rows) if room in row) + 1 :]
    allowed = {room, "__version__", *(name for row in below for name in row)}
    files = [*(ROOT / "torchqst" / room).rglob("*.py")] or [ROOT / f"torchqst/{room}.py"]
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), file
                for alias in node.names:
                    name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                    package, *rest = name.split(".")
                    assert package != "torchqst" or (rest[0] if rest else "cli") in allowed, (file, name)


def test_every_room_is_in_the_order():
    found = {path.stem for path in (ROOT / "torchqst").iterdir() if path.name[0] != "_"}
    assert found - {"py"} == set(ROOMS.split())


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=[needs_shared] * (p.name == "ions.md")) for p in PAGES]
)
def test_the_examples_run(page, capsys):
    """`python` and `console` blocks run in order. Commands in `sh` blocks need the reader's own files."""
    for library in re.findall(r"^(?:from|import) (qiskit\w*|pennylane)", page.read_text(), re.M):
        pytest.importorskip(library)
    for library in ("quimb", "tenpy") * (page.name == "libraries.md"):
        pytest.importorskip(library)
    if page.name == "ions.md":
        Path("ions10").symlink_to(SHARED / "data/ions10")
    Path("docs").symlink_to(ROOT / "docs")
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^(?:\$ )?torchqst (.*)", code, re.M):
            if language == "console":
                assert main(shlex.split(line, comments=True)) == 0, line
            elif language == "sh":
                assert parser().parse_args(shlex.split(line, comments=True)).command
        # Last digits differ between kinds of CPU.
        printed, shown = (re.sub(r"(?<=\.\d)\d+", "", text) for text in (capsys.readouterr().out, code))
        for line in shown.splitlines() * (language == "console"):
            assert line.startswith(("$", "...")) or line in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_of_code_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        other = page.parent / (link or page.name)
        assert other.exists(), link
        titles = re.findall(r"^#+ (.*)", other.read_text(), re.M) if anchor else ()
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    for file, name in re.findall(r"`(\w+/\w+\.py):(\w+)`", page.read_text()):
        assert f"def {name}(" in (ROOT / "torchqst" / file).read_text()


@pytest.mark.parametrize("name", qst.__all__)
def test_each_public_name_has_an_example_that_runs(name):
    text, names = getattr(qst, name).__doc__, {"qst": qst, "np": np, "torch": torch}
    for library in re.findall(r"(?:>>> import |>>> from |qst.to_)(qiskit|pennylane|quimb|tenpy)", text):
        pytest.importorskip(library)
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert result.attempted
    assert not result.failed


def test_reproduce_draws_a_figure_and_resumes():
    command = [sys.executable, ROOT / "scripts/reproduce.py", "per_site", "--quick", "--processes", "1"]
    first = subprocess.run(command, capture_output=True, check=True).stdout
    trials = Path("runs/reproduce/trials.jsonl").read_text()
    assert subprocess.run(command, capture_output=True, check=True).stdout == first
    assert Path("runs/reproduce/trials.jsonl").read_text() == trials
    assert Path("runs/reproduce/per-site.png").stat().st_size > 1000
