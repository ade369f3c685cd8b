"""What a user may say about a source of shots. The command line imports this, so it needs no arrays."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchqst.measurement.settings import Settings

FORMATS = {
    "native": "torchqst shots",
    "csv": "a table",
    "counts": "counts by setting",
    "qiskit": "Qiskit results",
    "qiskit-experiments": "qiskit-experiments tomography data",
    "braket": "Braket results",
    "cirq": "Cirq results",
    "pennylane": "a PennyLane classical shadow",
    "qucumber": "QuCumber samples",
    "huang": "Huang's shadow text",
    "randommeas": "RandomMeas.jl measurements",
    "pastaq": "PastaQ samples",
}
ENDS = ("left", "right")
STORED_VALUES = (0, 1, -1)


@dataclass(frozen=True)
class Options:
    """The keywords of `read_shots`, checked. Each of `letters` is one setting on one site.

    Attributes:
        where: For each column the value to keep.
        label: The basis in the name of the file that is being read, if it has one.
        matched: Filled while reading: for each column of `where` that was found, the values that it has.
    """

    format: str | None = None
    qubit0: str | None = None
    label_qubit0: str | None = None
    outcome0: int | str | None = None
    bits: tuple[int, ...] | None = None
    letters: "dict[str, Settings]" = field(default_factory=dict)
    settings: "Settings | None" = None
    where: dict[str, str] = field(default_factory=dict)
    label: str | None = None
    matched: dict[str, dict[str, None]] = field(default_factory=dict)


def option(name: str, value: object = None) -> str:
    """An option as both the command line and Python spell it, for messages."""
    flag = "--" + name.replace("_", "-")
    return f"{flag} ({name}=)" if value is None else f"{flag} {value} ({name}={value!r})"
