"""Files as laboratories keep them, written here from a known state, and those of `../shared`."""

import bz2
import gzip
import itertools
import json
import lzma
import re
import zipfile
from pathlib import Path

import dense
import numpy as np
import pytest
from known import (
    COUNTS,
    CSV,
    OUTCOMES,
    RECORDS,
    ROWS,
    SHARED,
    STATE,
    backwards,
    draw_counts,
    needs_shared,
    save,
    tally,
)

import torchqst as qst

FILES = SHARED / "lab_files"
README = (FILES / "README.md").read_text() if FILES.is_dir() else ""
PAIR = np.array([0.5, 0.1j, 0.5j, 0.7]) / np.linalg.norm([0.5, 0.1, 0.5, 0.7])
RHO = 0.9 * np.outer(PAIR, PAIR.conj()) + 0.025 * np.eye(4)
ANALYSERS = dict(zip("HVDARL", np.concatenate([ROWS[letter] for letter in "ZXY"]), strict=True))


def lines(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def wide(names, cell=str):
    rows = []
    for basis, counts in COUNTS.items():
        rows.append([basis, *(cell(counts.get(outcome, 0)) for outcome in OUTCOMES)])
    return lines(",".join(names), rows)


def long(outcome):
    return lines("basis,outcome,count", ((b, outcome(o), n) for b, o, n in RECORDS))


def assert_near(report, square):
    """The whole 90% interval is 3.3 standard errors."""
    assert report.verdict == "trusted"
    width = report.target.high**2 - report.target.low**2
    assert width < 0.06
    assert abs(report.target.fidelity_squared - square) < width


@needs_shared
@pytest.mark.parametrize(("line", "answer"), re.findall(r"^\| `(.*)` \| (.*) \|$", README, re.M))
def test_the_shared_files(cli, line, answer):
    words = []
    for word in line.split():
        names_files = "." in word
        words += sorted(FILES.glob(word)) if names_files else [word]
    if answer.startswith("F²"):
        report = cli("fit", *words)
        assert report["verdict"] == "trusted"
        assert abs(report["target"]["fidelity_squared"] - 0.96) < 0.025
    elif "labels" in line:
        assert cli("fit", *words)["causes"][0] == "reversed_labels"
    else:
        assert re.search("column '(herald|delay_ns|111\\*)'", cli("fit", *words, status=2))


KETS = [f"|{outcome}>" for outcome in OUTCOMES]
TOTALS = [sum(counts.get(outcome, 0) for counts in COUNTS.values()) for outcome in OUTCOMES]
SAME = {
    "kets and a total": lines(wide(["basis", *KETS]), [["Total", *TOTALS]]),
    "a data frame": wide(["", *OUTCOMES], lambda n: float(n) if n else ""),
    "shares": lines(
        f"basis,{','.join(OUTCOMES)},shots",
        ([b, *(round(c.get(o, 0) / 12, 4) for o in OUTCOMES), 12] for b, c in COUNTS.items()),
    ),
    "probabilities": lines(
        "basis,outcome,probability,shots", ((b, o, round(n / 12, 4), 12) for b, o, n in RECORDS)
    ),
    "probabilities and a total": lines(
        "basis,outcome,probability,shots",
        [*((b, o, round(n / 12, 4), 12) for b, o, n in RECORDS), ("Total", "", len(COUNTS), "")],
    ),
    "accidentals left empty": lines(
        "basis,outcome,count,accidentals", ((b, o, n, "") for b, o, n in RECORDS)
    ),
    "probabilities under several spellings": lines(
        "basis,outcome,probability,shots",
        ((f" {b.lower()}" if k % 2 else b, o, round(n / 12, 4), 12) for k, (b, o, n) in enumerate(RECORDS)),
    ),
    "bases as columns": lines(
        f"outcome,{','.join(COUNTS)}", ([o, *(c.get(o, 0) for c in COUNTS.values())] for o in OUTCOMES)
    ),
    "g and e": long(lambda o: o.translate(str.maketrans("01", "ge"))),
    "true and false": lines(
        "basis,q0,q1,q2,count", ((b, *(bit == "1" for bit in o), n) for b, o, n in RECORDS)
    ),
    "an index and errors": lines(
        "id,basis,outcome,count,error", ((k, b, o, n, n**0.5) for k, (b, o, n) in enumerate(RECORDS))
    ),
    **{module.__name__: module.compress(CSV.encode()) for module in (gzip, bz2, lzma)},
}
OPEN = {
    "integers": (long(lambda o: int(o, 2)), {"qubit0": "left"}),
    "lists of counts": ({b: [c.get(o, 0) for o in OUTCOMES] for b, c in COUNTS.items()}, {"qubit0": "left"}),
    "u and d": (long(lambda o: o.translate(str.maketrans("01", "du"))), {"outcome0": "d"}),
    "words": (
        long(lambda o: " ".join("bright" if bit == "1" else "dark" for bit in o)),
        {"outcome0": "dark"},
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_other_spellings_give_the_same_counts(tmp_path, name):
    assert tally(qst.read_shots(save(tmp_path, SAME[name]))) == COUNTS


@pytest.mark.parametrize("name", OPEN)
def test_an_open_convention_is_asked_for(tmp_path, name):
    content, options = OPEN[name]
    with pytest.raises(qst.InputError, match=f"--{next(iter(options))}"):
        qst.read_shots(save(tmp_path, content))
    assert tally(qst.read_shots(save(tmp_path, content), **options)) == COUNTS


def test_archives_workbooks_and_one_file_for_each_basis():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("counts.csv", CSV)
    for basis, counts in COUNTS.items():
        Path(f"run3_{basis}.csv").write_text(lines("outcome,count", counts.items()))
    assert tally(qst.read_shots("a.zip")) == COUNTS
    assert tally(qst.read_shots(sorted(Path().glob("run3*")))) == COUNTS
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(("basis", "outcome", "count"))
    for basis, outcome, count in RECORDS:
        book.active.append((basis, int(outcome), count))
    book.save("a.xlsx")
    assert tally(qst.read_shots("a.xlsx")) == COUNTS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (wide(["basis", *OUTCOMES[:3], "O11", *OUTCOMES[4:]]), "column 'O11'"),
        (lines("basis,outcome,probability", ((b, o, n / 12) for b, o, n in RECORDS)), "number of shots"),
        (lines("theta_0,phi_0,outcome", [(0.5, 0, 1), (0.5, 0.5, 0), (0, 0, 0)]), "units of π"),
        (lines("theta_0 (volts),phi_0,outcome", [(0.3, 0, 0)]), "unit of"),
        (lines("projector,counts", [("HR", 3)]), "R=Y"),
        (lines("projector,counts,power", [("H", 3, 2), ("V", 4, 1)]), "column 'power'"),
    ],
)
def test_what_could_change_the_meaning_is_refused(tmp_path, content, cause):
    with pytest.raises(qst.InputError, match=cause):
        qst.read_shots(save(tmp_path, content))


@pytest.mark.parametrize(("unit", "value"), [(" (pi)", 0.5), ("/π", 0.5), (" [turns]", 0.25), ("", "pi/2")])
def test_units_of_angles(tmp_path, unit, value):
    shots = qst.read_shots(save(tmp_path, lines(f"theta_0{unit},phi_0{unit},outcome", [(value, 0, 0)])))
    assert shots.settings.angles().ravel() == pytest.approx([np.pi / 2, 0])


def heralded_shots(rng, matters):
    """Single shots in random directions. If the herald matters, every bit is flipped without it."""
    table = dense.unitaries(rng, 3000, 3)
    herald = rng.integers(2, size=3000)
    outcomes = dense.draw(rng, np.outer(STATE, STATE.conj()), table)
    if matters:
        outcomes = outcomes ^ (1 - herald)[:, None]
    np.savez("a.npz", outcomes=outcomes, unitaries=table, herald=herald)
    return "a.npz"


def heralded_jobs(matters):
    """Counts for each basis and herald. If the herald matters, outcomes are mirrored without it."""
    jobs = []
    for herald in (0, 1):
        for basis, counts in draw_counts(60, seed=herald).items():
            if matters and not herald:
                counts = {outcome[::-1]: n for outcome, n in counts.items()}
            jobs.append({"basis": basis, "herald": herald, "counts": counts})
    return jobs


@pytest.mark.parametrize("kind", ["counts", "json", "single shots"])
def test_a_column_is_pooled_only_if_the_outcomes_do_not_depend_on_it(tmp_path, rng, kind):
    def write(matters):
        if kind == "single shots":
            return heralded_shots(rng, matters)
        jobs = heralded_jobs(matters)
        if kind == "json":
            return save(tmp_path, jobs)
        rows = [(job["basis"], o, n, job["herald"]) for job in jobs for o, n in job["counts"].items()]
        return save(tmp_path, lines("basis,outcome,count,herald", rows))

    def total(path, where=None):
        return qst.read_shots(path, qubit0="left", where=where).total

    whole = total(write(matters=False))
    path = write(matters=True)
    with pytest.raises(qst.InputError, match="depend on the column 'herald'"):
        total(path)
    assert total(path, "herald=*") == whole
    assert total(path, {"herald": 0}) + total(path, {"herald": 1.0}) == whole
    with pytest.raises(qst.InputError, match="no row has"):
        total(path, ["herald=2"])
    with pytest.raises(qst.InputError, match="do not have"):
        total(path, ["other=1", "herald=*"])


def test_projectors_with_times_and_accidentals(tmp_path, rng):
    pair_rate = 20_000
    accidental_rate = 1000
    rows = []
    for a, b in itertools.product("HVDR", repeat=2):
        analyser = np.kron(ANALYSERS[a], ANALYSERS[b])
        chance = (analyser @ RHO @ analyser.conj()).real
        time = rng.integers(1, 4)
        coincidences = rng.poisson(time * (pair_rate * chance + accidental_rate))
        rows.append((a, b, coincidences, time, accidental_rate * time))
    path = save(tmp_path, lines("alice,bob,coincidences,duration (s),accidentals", rows))
    shots = qst.read_shots(path, letters="R=Y")
    assert_near(qst.fit(shots, target=PAIR, out="fit").report, 0.925)
    assert "H = (1, 0), R = (0.71, 0.71i), V = (0, 1)" in " ".join(shots.notes)
    assert np.array_equal(qst.load_result("fit").shots.exposure, shots.exposure)


def test_an_empty_column_of_times_is_absent_but_a_gap_in_one_is_an_error(tmp_path):
    rows = [[a, b, 100 + k, ""] for k, (a, b) in enumerate(itertools.product("HVDR", repeat=2))]
    shots = qst.read_shots(save(tmp_path, lines("alice,bob,counts,duration", rows)), letters="R=Y")
    assert shots.total == sum(row[2] for row in rows)
    assert np.ptp(shots.exposure) == 0
    rows[0][3] = 2
    with pytest.raises(qst.InputError, match="line 3"):
        qst.read_shots(save(tmp_path, lines("alice,bob,counts,duration", rows)), letters="R=Y")


def marked(text, lost, mark):
    return "".join(mark if gone else letter for letter, gone in zip(text, lost, strict=True))


@pytest.mark.parametrize("how", ["?", "-", "I"])
def test_sites_that_are_lost_or_left_out(tmp_path, rng, how):
    rows = []
    for basis, counts in draw_counts(400).items():
        for outcome in np.repeat(list(counts), list(counts.values())):
            lost = rng.random(3) < 0.3
            if how == "I":
                rows.append((marked(basis, lost, how), outcome))
            else:
                rows.append((basis, marked(outcome, lost, how)))
    shots = qst.read_shots(save(tmp_path, lines("basis,outcome", rows)))
    assert shots.total == 10_800
    assert abs(shots.measured.mean() - 0.7) < 0.02
    if how == "?":
        assert_near(qst.fit(shots, target=STATE).report, 1)
        qst.write_shots(shots, "a.npz")
        assert np.array_equal(qst.read_shots("a.npz", bits=[2, 0]).measured, shots.measured[:, [2, 0]])


def test_a_readout_matrix_for_a_group_of_sites(rng):
    matrix = 0.8 * np.eye(4) + 0.2 * np.eye(4)[[0, 2, 3, 1]]
    # The group is named as sites 1 and 0, so its matrix has site 1 first.
    site0_first = matrix.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)
    counts = {}
    for a, b in itertools.product("XYZ", repeat=2):
        chances = site0_first @ dense.probabilities(RHO, [ROWS[a], ROWS[b]])
        counts[a + b] = rng.multinomial(5000, chances / chances.sum())
    shots = qst.read_shots(counts, qubit0="left")
    result = qst.fit(shots, readout={"1,0": matrix}, target=PAIR)
    assert_near(result.report, 0.925)


def test_the_settings_of_early_randommeas_versions(rng):
    table = dense.unitaries(rng, 3)
    np.savez("a.npz", local_unitary=table)
    assert np.allclose(qst.read_settings("a.npz").unitaries()[0], table)


def test_a_scan_is_fitted_in_one_command(cli, tmp_path):
    # The values are a spreadsheet's formula and a tag, which the outputs must escape.
    spellings = {"=1+1": str, "<b>": backwards}
    rows = []
    for pulse, spell in spellings.items():
        for basis, counts in draw_counts(50).items():
            rows += [(basis, spell(outcome), n, pulse) for outcome, n in counts.items()]
    np.save("target.npy", STATE)
    path = save(tmp_path, lines("basis,outcome,count,pulse", rows))

    found = cli("fit --each pulse --model pure --target target.npy --out scan", path)
    assert [fit["value"] for fit in found["fits"]] == list(spellings)
    assert found["fits"][0]["target"]["fidelity_squared"] > 0.95
    assert found == json.loads(Path("scan/report.json").read_text())
    assert Path("scan/scan.csv").read_text().splitlines()[1].startswith("'=1+1,1350,")
    assert "<b>" not in Path("scan/report.html").read_text()
    assert list(qst.fit(path, each="pulse", model="pure")) == list(spellings)
