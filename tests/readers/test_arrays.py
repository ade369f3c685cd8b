"""Arrays and headerless text: native, PennyLane, RandomMeas.jl, PastaQ, QuCumber and Huang."""

import pickle
import sys

import numpy as np
import pytest
import torch
from known import BASES, BITS, COUNTS, ROWS, SINGLES, backwards, rekey, save, signs, tally

from torchqst.errors import InputError
from torchqst.readers.reader import read_shots

LABELS = [basis for basis, _ in SINGLES]
LETTERS = np.array([list(basis) for basis in LABELS])
RECIPES = np.array([["XYZ".index(letter) for letter in basis] for basis in LABELS], np.int8)
UNITARIES = np.array([[ROWS[letter] for letter in basis] for basis in BASES])
GROUPED = BITS.reshape(len(BASES), -1, 3)


def archive(folder, name="shots.npz", **arrays):
    np.savez(folder / name, **arrays)
    return folder / name


def test_native_arrays(tmp_path):
    for source in (
        archive(tmp_path, bases=LABELS, outcomes=BITS, unknown=np.array([{}], object)),
        {"bases": LABELS, "outcomes": torch.tensor(BITS)},
        {"bases": LETTERS, "outcomes": 1 - 2 * BITS},
        {"bases": LABELS, "outcomes": [outcome for _, outcome in SINGLES]},
        (LABELS, BITS),
        (BITS, LETTERS),
    ):
        assert tally(read_shots(source)) == COUNTS
    assert tally(read_shots(tmp_path / "shots.npz", qubit0="right")) == rekey(backwards, backwards)


def test_native_bytes_are_not_copied():
    outcomes = BITS.astype(np.uint8)
    shots = read_shots({"bases": LABELS, "outcomes": outcomes})
    assert np.shares_memory(shots.outcomes, outcomes)
    assert read_shots(shots) is shots
    assert read_shots(shots, bits=[2]).outcomes.tolist() == BITS[:, 2:].tolist()


def test_pennylane_shadows(tmp_path):
    both = np.stack([BITS, RECIPES]).astype(np.int8)
    np.save(tmp_path / "shadow.npy", both)
    for source in (
        both,
        (BITS, RECIPES),
        tmp_path / "shadow.npy",
        archive(tmp_path, bits=BITS, recipes=RECIPES),
        archive(tmp_path, "renamed.npz", outcomes=BITS, my_recipes=RECIPES),
    ):
        assert tally(read_shots(source)) == COUNTS
    unnamed = archive(tmp_path, b=RECIPES, a=BITS)
    with pytest.raises(InputError, match="--format pennylane"):
        read_shots(unnamed)
    assert tally(read_shots(unnamed, format="pennylane")) == COUNTS
    with pytest.raises(InputError, match="is 2"):
        read_shots((RECIPES, BITS))


@pytest.mark.parametrize(("stored", "outcome0"), [(GROUPED + 1, None), (1 - GROUPED, 1), (GROUPED, 0)])
def test_randommeas_versions(tmp_path, stored, outcome0):
    path = archive(tmp_path, measurement_results=stored, measurement_settings=UNITARIES, N=3, NU=27, NM=12)
    shots = read_shots(path, outcome0=outcome0)
    assert np.array_equal(shots.outcomes, BITS)
    assert np.array_equal(shots.settings.unitaries()[shots.setting], UNITARIES.repeat(12, 0))
    if outcome0 is not None:
        with pytest.raises(InputError, match=r"--outcome0 1 \(outcome0=1\)"):
            read_shots(path)


def test_randommeas_with_its_setting_in_another_file(tmp_path):
    results = archive(tmp_path, measurement_results=GROUPED[5] + 1)
    with pytest.raises(InputError, match="--settings"):
        read_shots(results)
    shots = read_shots(results, settings=archive(tmp_path, "u.npz", basis_transformation=UNITARIES[5]))
    assert np.array_equal(shots.settings.unitaries(), UNITARIES[5:6])
    assert np.array_equal(shots.outcomes, GROUPED[5])


def test_pastaq(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "samples"
    with h5py.File(path, "w") as file:
        file["outcomes"] = BITS.T
        file["state"] = "nothing"
    assert list(tally(read_shots(path))) == ["ZZZ"]
    with h5py.File(path, "a") as file:
        file.create_dataset("bases", data=LETTERS.T.astype(object), dtype=h5py.string_dtype())
    assert tally(read_shots(path)) == COUNTS


def test_pastaq_reads_no_other_file_and_nothing_huge(tmp_path):
    h5py = pytest.importorskip("h5py")
    path = tmp_path / "samples"
    with h5py.File(path, "w") as file:
        file.create_dataset("outcomes", (1000, 10**10), "i8", chunks=(10, 10))
    with pytest.raises(InputError, match="unpacked size"):
        read_shots(path)
    with h5py.File(path, "w") as file:
        file["outcomes"] = h5py.ExternalLink("other", "outcomes")
    with pytest.raises(InputError, match="link"):
        read_shots(path)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r'pip install "\.\[hdf5\]"'):
        read_shots(save(tmp_path, b"\x89HDF\r\n\x1a\n"))


def test_qucumber(tmp_path):
    samples = tmp_path / "a"
    bases = tmp_path / "b"
    np.savetxt(samples, BITS)
    np.savetxt(bases, LETTERS, "%s", newline=" \r\n")
    listing = save(tmp_path, "\n".join(map(" ".join, BASES)))
    for paths in ([samples, bases], [bases, samples], [listing, samples, bases]):
        assert tally(read_shots(paths)) == COUNTS
    assert list(tally(read_shots(samples, format="qucumber"))) == ["ZZZ"]
    for paths, cause in (
        ([samples], "--format qucumber"),
        ([bases], "samples"),
        ([samples, listing], "324.*27"),
    ):
        with pytest.raises(InputError, match=cause):
            read_shots(paths)


def test_huang(tmp_path):
    lines = []
    for basis, outcome in SINGLES:
        lines.append("".join(f"{letter} {signs(bit)} " for letter, bit in zip(basis, outcome, strict=True)))
    assert tally(read_shots(save(tmp_path, "\n".join(["3", *lines])))) == COUNTS
    assert tally(read_shots(save(tmp_path, "2\nX 1 Z 1\n"))) == {"XZ": {"00": 1}}
    for line, cause in (("X 1 Y -1", "4 fields"), ("X 1 Y 0 Z 1", "is 0"), ("X 1 Q 1 Z 1", "'Q'")):
        with pytest.raises(InputError, match=f"line 4: .*{cause}"):
            read_shots(save(tmp_path, "\n".join(["3", *lines[:2], line, *lines[2:]])))


def test_files_that_hold_no_shots(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([COUNTS], object))
    torch.save(COUNTS, tmp_path / "saved.pt")
    for path, cause in (
        (save(tmp_path, pickle.dumps(COUNTS)), "unpickled"),
        (tmp_path / "objects.npy", "unpickled"),
        (tmp_path / "saved.pt", "unpickled"),
        (archive(tmp_path, "plan.npz", bases=BASES), "no `outcomes`"),
        (archive(tmp_path, "model.npz", site_0=np.ones((1, 2, 1))), "is a model"),
        (archive(tmp_path, "new.npz", bases=LABELS, outcomes=BITS, format_version=99), "newer"),
        (tmp_path / "absent", "no such file"),
        (tmp_path, "cannot be read"),
    ):
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            read_shots(path)
