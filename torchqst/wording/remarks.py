"""The sentences of a report that are no findings: on the model, and on the target."""

from collections.abc import Sequence
from enum import StrEnum

from torchqst.diagnosis.rotations import Rotation
from torchqst.wording.subject import Subject


class Choice(StrEnum):
    """Why the model is pure or mixed."""

    NO_NOISE_SEEN = (
        "A pure model explains the shots: no noise or other state that was found predicts them better."
    )
    NO_BETTER_MIXED = "No mixed model explains the shots better, for its parameters, than this pure one."
    MIXED_WON = (
        "A mixed model was chosen, since it explains the shots clearly better than any pure one found."
    )
    MIXED_ASKED_FOR = "A mixed model was asked for."
    WIDE = (
        "A mixed model was chosen. Its bonds are wide, so its noise was fitted last, to a part of the shots."
    )


VERY_MIXED = (
    "The model is very mixed. A pure state looks the same if its correlations each span four sites or more "
    "that are far apart along the chain. If the sites do not form a chain, give --coupling."
)
INPUT_ERRORS = (
    "Errors in the preparation of the inputs count as the process's, and so does readout error that is "
    "not given."
)
TARGET_TOO_WIDE = "The target is too entangled along the model's chain to be compared with it."
TARGET_UNFIXED = "These shots do not fix the fidelity to the target either."
TARGET_OVERLOOKED = (
    "The shots have correlations of the target that the model lacks, on more sites at once than the fit "
    "could find. So the state is purer than the model. Give --coupling or --order."
)
FAULTS_UNEXPLAINED = (
    "Errors of single sites and of neighbours do not explain these shots as well as the model does. So no "
    "site is blamed, and the kinds of error are only a guide."
)
FAULTS_TRUSTED = "The shots fix the fidelity, and pass the tests of the faults that were fitted."
TARGET_TRUSTED = "The fidelity to the target and its faults do not rest on the model, and are trusted."
BURSTS = (
    "Checks that are far apart fail together, as in bursts or under a quick drift. That was taken into the "
    "fit, and widens the interval."
)
BY_WITNESS = "bounds from the target's stabilizers, which hold for any state"
BY_RATES = "bounds over all rates of the faults that explain the parity checks"
TARGET_UNFIT = "A model that does not explain the shots says nothing sure about the target."


def trusted(subject: Subject) -> str:
    return (
        f"The shots fix the {subject.noun}, and the model also predicts shots that were left out of its fit."
    )


def unseen_noise(subject: Subject, loss: float) -> str:
    return (
        f"The estimate assumes a {subject.pure}. Noise that lowers F² by up to {loss:.2g} would not show in "
        "these shots."
    )


def calibration(error: float) -> str:
    return (
        "The readout is corrected by the calibration among the shots. Its own shot noise is "
        f"{error:.2%} of a fidelity F², and is included in the intervals."
    )


def apparatus_counts(readout_given: bool) -> str:
    beyond = ", beyond the readout error that was given," if readout_given else ""
    return f"Errors in the measurement's bases or readout{beyond} count as noise of the state."


def purity_without_jitter(exact: float, measured: float) -> str:
    return f"With exact rotations the purity would be about {exact:.3f} in place of {measured:.3f}."


def fidelity_without_jitter(exact: float) -> str:
    return f"F² to the target includes the rotations' errors. Without them it is about {exact:.3f}."


def correction(found: int, left: Sequence[Rotation]) -> str:
    """On `corrected.qasm`, from the number of rotations that were found and those that it leaves."""
    if not left:
        return f"The circuit in corrected.qasm undoes {'the rotation' if found == 1 else 'the rotations'}."
    first = "No" if len(left) == found else "The circuit in corrected.qasm undoes some rotations. But no"
    more = f", nor {len(left) - 1} more" if len(left) > 1 else ""
    return f"{first} change with the circuit's own gates pays for {left[0]}{more}. Recalibrate the gate."


def other_convention(square: float, mirrored: bool, conjugated: bool) -> str:
    mirror = "with its sites in the other order; for a dense vector, see --target-qubit0"
    if mirrored and conjugated:
        how = f"as its complex conjugate and {mirror}"
    elif mirrored:
        how = mirror
    else:
        how = "as its complex conjugate; check the sign of the Y basis"
    return f"The target fits far better, at F² = {square:.3f}, {how}."
