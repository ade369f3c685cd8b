"""CSV and its relatives, as people save them."""

import numpy as np
import pytest
from known import COUNTS, CSV, OUTCOMES, RECORDS, ROWS, SINGLES, save, signs, tally

from torchqst.errors import InputError
from torchqst.measurement.settings import Settings
from torchqst.readers.reader import read_shots


def table(header, row, records=RECORDS):
    return "\n".join([header, *(row(*record) for record in records)]) + "\n"


def spelled(outcome):
    return table("basis,outcome,count", lambda b, o, n: f"{b},{outcome(o)},{n}")


SAVINGS = {
    "clean": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "code page in the title": ("Messung für Zustand ä\n" + CSV).encode("cp1252"),
    "semicolons": "sep=;\n" + CSV.replace(",", ";"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "case": CSV.swapcase(),
    "spaces": CSV.replace(",", " , "),
    "aligned": CSV.replace(",", "   "),
    "blank rows": CSV.replace("\n", "\n\n,,\n  \n"),
    "title": 'basis and outcome of "run 3\n\nDate,2024-01-02\n' + CSV,
    "commented header": "# " + CSV + "# done\n",
    "joined files": CSV.replace("\nYXX", "\nbasis,outcome,count\nYXX", 1),
    "total": CSV + f"Total,,{len(SINGLES)}\n",
    "order": table("Counts,note,Bit string,Setting", lambda b, o, n: f'{n},"a,\nb",{o},{b}'),
    "quotes": table('"basis","outcome","count",', lambda b, o, n: f'"{b}","{o}","{n}",'),
    "index": table(",basis,outcome", lambda i, shot: f"{i},{','.join(shot)}", enumerate(SINGLES)),
    "shots column": CSV.replace("count", "shots"),
    "no header": "# run 3\n" + CSV.partition("\n")[2],
    "float counts": table("basis;outcome;count", lambda b, o, n: f"{b};{o};{n},0"),
    "dropped zeros": spelled(int),
    "floats": spelled(float),
    "eigenvalues": spelled(signs),
    "signs": spelled(lambda o: o.replace("0", "+").replace("1", "−")),
    "kets": spelled("|{}>".format),
    "excel text": spelled('="{}"'.format),
    "lists": spelled(lambda o: f'"{list(map(int, o))}"'),
    "hex": spelled(lambda o: hex(int(o, 2))),
    "site columns": table(
        "q2,q1,q0,basis_0,basis_1,basis_2", lambda b, o: f"{signs(o[::-1], ',')},{','.join(b)}", SINGLES
    ),
    "histogram": table(
        ",".join(["basis", *OUTCOMES]),
        lambda b, counts: ",".join([b, *(str(counts.get(o, 0)) for o in OUTCOMES)]),
        COUNTS.items(),
    ),
}


@pytest.mark.parametrize("name", SAVINGS)
def test_every_saving_gives_the_same_counts(tmp_path, name):
    assert tally(read_shots(save(tmp_path, SAVINGS[name]))) == COUNTS


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("XQZ,010,1", "'Q'.*--letters"),
        ("XY,010,1", "2 letters"),
        (",010,1", "basis is empty"),
        ("XYZ,10,1", "2 bits"),
        ("XYZ,,1", "not a string of bits"),
        ("XYZ,012,1", "site 2 is 2"),
        ("XYZ,1.01E+02,1", "exponent"),
        ("XYZ,010,", "count"),
        ("XYZ,010,-1", "count"),
        ("XYZ,010,nan", "count"),
        ("XYZ,010,1e13", "count"),
        ("XYZ,010,0.25", "probabilities"),
        ("XYZ,010,1.000", "thousands"),
        ("XYZ,010,1,234", "4 fields"),
        ('XYZ,010,"1', "quote"),
        ("Total,,7", "basis"),
        ("#DIV/0!,010,1", "basis"),
        ("####,010,1", "basis"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(tmp_path, row, cause):
    lines = CSV.splitlines()
    path = save(tmp_path, "\n".join([*lines[:5], "", row, *lines[5:]]))
    with pytest.raises(InputError, match=f"shots.dat: line 7: .*{cause}"):
        read_shots(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("basis,outcome,count\n", "no shots"),
        ("outcome,count\n01,3\n", "found the columns 'outcome', 'count'; expected basis"),
        ("basis,outcome,count,counts\nX,0,1,2\n", "could each be the count"),
        (CSV.replace("count", "Anzahl"), "'Anzahl' may hold counts"),
        ("basis,outcome\nXX,0 1\nXX,1 -1\n", "line 2: .*line 3 has -1"),
        ('basis,outcome,count\nX,0,"1,000"\nZ,0,"2,000"\n', "thousands"),
        ("basis,outcome\nXX,1 1\n", "--outcome0"),
        ("basis,outcome\nXX,1 2\n", "--outcome0 1"),
        (f"basis,outcome\n{'Z' * 18},{'1' * 15}000\n{'Z' * 18},11\n", "line 2: .*rounded"),
        ("theta_0,phi_0,outcome\n90,0,1\n", "line 2: .*degrees"),
        ('basis,outcome,note\nX,0,"a\nX,1,b\nX,1,c"\n', "line 2: a quote"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_shots(save(tmp_path, text))


def test_notes_name_all_that_was_not_read(tmp_path):
    text = "Run 3\nbasis,outcome,count,operator\nXY,1,2,Ada\n#XY,11,9,Ada\nZZ,10,0,Ada\n"
    with pytest.warns(UserWarning, match="empty setting.*line 5"):
        shots = read_shots(save(tmp_path, text))
    assert tally(shots) == {"XY": {"01": 2}}
    for words in ("leftmost", "above the header", "line 4", "'operator'", "Leading zeros", "empty setting"):
        assert words in " ".join(shots.notes)


@pytest.mark.parametrize(
    "text",
    [
        "theta_0,phi_0,theta_1,phi_1,outcome\n0.5,1.5,2,-3,01\n",
        "φ2;φ1;θ2;θ1;outcome\n-3;1,5;2;0,5;01\n",
        'theta,phi,outcome\n0.5 2,"[1.5, -3]",01\n',
        "angles,outcome\n0.5 1.5 2 -3,01\n",
        "theta0 (deg),phi0 (deg),theta1_deg,phi1 [°],outcome\n{},{},{},{},1".format(
            *np.degrees([0.5, 1.5, 2, -3])
        ),
    ],
)
def test_angles(tmp_path, text):
    shots = read_shots(save(tmp_path, text))
    np.testing.assert_allclose(shots.settings.table, [[[0.5, 1.5], [2, -3]]])
    assert shots.outcomes.tolist() == [[0, 1]]


def test_numbered_columns_keep_their_sites_when_strings_are_mirrored(tmp_path):
    shots = read_shots(save(tmp_path, "basis_0,basis_1,outcome\nX,Y,01\n"), qubit0="right")
    assert tally(shots) == {"XY": {"10": 1}}


def test_rows_in_memory():
    names = ("basis", "outcome", "count")
    for rows in (
        RECORDS,
        SINGLES,
        [names, *RECORDS],
        np.array(RECORDS),
        [(tuple(b), np.array(list(map(int, o))), n) for b, o, n in RECORDS],
        [dict(zip(names, record, strict=True)) for record in RECORDS],
        dict(zip(names, zip(*RECORDS, strict=True), strict=True)),
    ):
        assert tally(read_shots(rows)) == COUNTS


def test_a_data_frame_whose_outcomes_became_integers(tmp_path):
    assert tally(read_shots(pytest.importorskip("pandas").read_csv(save(tmp_path, CSV)))) == COUNTS


def test_own_letters(tmp_path):
    renamed = [(b.translate(str.maketrans("XYZ", "DRh")), o, n) for b, o, n in RECORDS]
    assert tally(read_shots(renamed, letters="H=Z, D=X R=y")) == COUNTS
    np.savez(tmp_path / "letters.npz", A=ROWS["Y"][::-1])
    for letters in ({"A": "-Y"}, "A=1.5707963,-1.5707963", {"A": ROWS["Y"][::-1]}, tmp_path / "letters.npz"):
        unitaries = read_shots([("AX", "01")], letters=letters).settings.unitaries()[0]
        overlaps = np.einsum("nms,nms->nm", unitaries.conj(), [ROWS["Y"][::-1], ROWS["X"]])
        np.testing.assert_allclose(np.abs(overlaps), 1)
    with pytest.raises(InputError, match="define 'X' too"):
        read_shots([("xX", "01")], letters={"x": "-X"})
    with pytest.raises(InputError, match="orthonormal"):
        read_shots([("A", "0")], letters={"A": [[1, 1], [0, 1]]})


def test_letters_can_be_qutrit_measurements():
    shots = read_shots([("AZ", "20")], letters={"A": np.eye(3)[::-1]})
    assert (shots.dim, shots.outcomes.tolist()) == (3, [[2, 0]])


def test_rows_that_number_the_settings_of_a_file(tmp_path):
    path = save(tmp_path, "setting,outcome\n1,01\n0,11\n")
    plan = Settings.from_bases(["XY", "ZX"])
    assert tally(read_shots(path, settings=plan, qubit0="right")) == {"ZX": {"10": 1}, "XY": {"11": 1}}
    with pytest.raises(InputError, match="from 0 to 0"):
        read_shots(path, settings=plan[0])
