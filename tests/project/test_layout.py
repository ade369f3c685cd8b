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
ROWS = [
    ["cli"],
    ["jobs"],
    ["report"],
    ["storage", "interop"],
    ["tomography"],
    ["wording"],
    ["planning"],
    ["figures"],
    ["verdict", "diagnosis"],
    ["readers", "training"],
    ["likelihood"],
    ["measurement"],
    ["models"],
    ["kernels"],
    ["extras", "limits", "moved", "tuning", "upgrades"],
    ["errors"],
]
ROOMS = [room for row in ROWS for room in row]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def imported_names(file):
    """The full dotted name of all that a file imports."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, file
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_go_one_way(room):
    level = next(k for k, row in enumerate(ROWS) if room in row)
    below = [name for row in ROWS[level + 1 :] for name in row]
    allowed = {room, "__version__", *below}
    files = [*(ROOT / "torchqst" / room).rglob("*.py")] or [ROOT / f"torchqst/{room}.py"]
    for file in files:
        for name in imported_names(file):
            package, *rest = name.split(".")
            if package == "torchqst":
                # The whole package stands as high as the topmost room.
                imported_room = rest[0] if rest else "cli"
                assert imported_room in allowed, (file, name)


def test_every_room_is_in_the_order():
    found = {path.stem for path in (ROOT / "torchqst").iterdir() if path.name[0] != "_"}
    assert found - {"py"} == set(ROOMS)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M)


def as_case(page):
    marks = [needs_shared] if page.name == "ions.md" else []
    return pytest.param(page, id=page.name, marks=marks)


def without_last_digits(text):
    """They differ between kinds of CPU."""
    return re.sub(r"(?<=\.\d)\d+", "", text)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES])
def test_the_examples_run(page, capsys):
    """`python` and `console` blocks run in order. Commands in `sh` blocks need the reader's own files."""
    for library in re.findall(r"^(?:from|import) (qiskit\w*|pennylane)", page.read_text(), re.M):
        pytest.importorskip(library)
    if page.name == "libraries.md":
        pytest.importorskip("quimb")
        pytest.importorskip("tenpy")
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
        printed = without_last_digits(capsys.readouterr().out)
        if language == "console":
            for line in without_last_digits(code).splitlines():
                assert line.startswith(("$", "...")) or line in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_of_code_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        other = page.parent / (link or page.name)
        assert other.exists(), link
        if anchor:
            assert anchor in anchors(other)
    for file, name in re.findall(r"`(\w+/\w+\.py):(\w+)`", page.read_text()):
        assert f"def {name}(" in (ROOT / "torchqst" / file).read_text()


def test_the_architecture_has_the_rooms_in_their_order_and_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text()
    first_cells = re.findall(r"^\| (`\w+/`[^|]*)\|", text, re.M)
    rows = [re.findall(r"`(\w+)/`", cell) for cell in first_cells]
    assert rows == [row for row in ROWS if (ROOT / "torchqst" / row[0]).is_dir()]
    for file in re.findall(r"`(\w+/\w+\.py)", text):
        assert (ROOT / "torchqst" / file).exists() or (ROOT / file).exists(), file


@pytest.mark.parametrize("name", qst.__all__)
def test_each_public_name_has_an_example_that_runs(name):
    text = getattr(qst, name).__doc__
    names = {"qst": qst, "np": np, "torch": torch}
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
