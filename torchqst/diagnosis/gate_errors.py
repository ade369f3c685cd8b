"""What one gate costs, as a report holds it."""

from collections.abc import Sequence
from dataclasses import dataclass

_SPELT = 4  # The most gates of a group that are listed.


@dataclass(frozen=True)
class GateError:
    """The errors of a gate on two qubits, with the usual errors of those qubits around it.

    Attributes:
        qubits: As the circuit numbers them.
        index: The gate's place in the circuit.
        loss: Its share of the lost F², and `error` the standard error of that.
        alike: The indices of the gates that the shots cannot tell from it.
        rate: The share of the shots that it spoils. Errors that leave the target as it is do not count.
        stands_out: Whether it is clearly several times worse than the typical gate.
    """

    gate: str
    qubits: tuple[int, ...]
    index: int
    loss: float
    error: float
    alike: tuple[int, ...] = ()
    rate: float = 0.0
    stands_out: bool = False

    @property
    def name(self) -> str:
        return f"the {self.gate} on {' and '.join(map(str, self.qubits))} (gate {self.index})"

    def __str__(self) -> str:
        return f"{self.name} costs {self.loss:.3f} ± {self.error:.3f}"


def accused(gates: Sequence[GateError]) -> list[tuple[float, str]]:
    """The loss and a phrase for each gate that stands out, together with those that are alike."""
    by_index = {gate.index: gate for gate in gates}
    named: set[int] = set()
    found = []
    for gate in gates:
        if not gate.stands_out or gate.index in named:
            continue
        others = [by_index[index] for index in gate.alike if index != gate.index]
        named.update(gate.alike)
        if not others:
            found.append((gate.loss, str(gate)))
            continue
        names = " or ".join(other.name for other in others)
        rivals = names if len(others) < _SPELT else f"{len(others)} other gates"
        found.append((gate.loss, f"{gate}, though these shots cannot tell it from {rivals}"))
    return found
