"""A circuit with its coherent errors undone, as far as its own kinds of gate can.

A rotation of one qubit is undone by the opposite one. A gate with an angle gets another angle. A fixed gate
on two qubits is used twice, with turns of single qubits that make the two faulty gates one right one.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize

from torchqst.diagnosis.gate_errors import GateError
from torchqst.diagnosis.turns import Turn
from torchqst.models.circuit import Circuit
from torchqst.models.gates import Gate
from torchqst.models.paulis import LETTERS, PAIRS, SIGMA

# Gates that are exp(−i·angle·Σ c·P/2), with the coefficient c of each P.
_GENERATORS: dict[str, dict[str, float]] = {
    **{f"r{axis}".lower(): {axis: 1} for axis in ("X", "Y", "Z", "XX", "YY", "ZZ", "ZX")},
    **{name: {"Z": 1} for name in ("p", "u1")},
    **{f"cr{axis}".lower(): {f"I{axis}": 0.5, f"Z{axis}": -0.5} for axis in "XYZ"},
    **{name: {"ZI": 0.5, "IZ": 0.5, "ZZ": -0.5} for name in ("cp", "cu1")},
}
_WORTH_A_GATE = 2.0  # A second gate must win back so many times what a typical gate costs.
_STARTS = 6  # Of the search for the turns around two faulty gates.
_EXACT = 1e-4  # The root of the infidelity at which that search has succeeded.


def corrected(
    circuit: Circuit, turns: Sequence[Turn], gates: Sequence[GateError]
) -> tuple[str | None, list[Turn]]:
    """The circuit in OpenQASM 2, or None if nothing can be undone; and the rotations that are left."""
    if not circuit.program:
        return None, list(turns)
    editor = _Editor(circuit)
    typical = float(np.median([gate.rate for gate in gates])) if gates else 0.0
    left = []
    for turn in turns:
        if any(editor.undo(one) for one in (turn, *turn.alike)):
            continue
        worth_it = math.sin(turn.angle / 2) ** 2 > _WORTH_A_GATE * typical
        if not (worth_it and editor.double(turn)):
            left.append(turn)
    return (editor.program() if len(left) < len(turns) else None), left


class _Editor:
    """A circuit's statements, with changes."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        lines = circuit.program.splitlines()
        self._preamble = lines[: len(lines) - circuit.statements]
        self._statements = lines[len(self._preamble) :]
        self._added: dict[int, list[str]] = defaultdict(list)
        self._changed: set[int] = set()
        self._last_line = {wire: gate.line for gate in circuit.gates for wire in gate.wires}

    def undo(self, turn: Turn) -> bool:
        """Undo a rotation without a further gate on two qubits, if that can be done."""
        wires, axis, position, *_ = turn.place
        gate = None if position is None else self._circuit.gates[position]
        if gate and gate.wires == wires and axis in _GENERATORS.get(gate.name, ()) and self._claim(gate):
            generator = _GENERATORS[gate.name]
            change = -turn.angle / generator[axis]
            angle = f"({gate.angles[0] + change:.6f})"
            self._statements[gate.line] = re.sub(r"\(.*\)", angle, self._statements[gate.line])
            for word, coefficient in generator.items():
                if "I" in word:
                    self._turn(
                        gate.line, gate.wires[word.startswith("I")], word.strip("I"), -coefficient * change
                    )
            return True
        if len(wires) == 1:
            self._turn(gate.line if gate else self._last_line.get(wires[0], -1), wires[0], axis, -turn.angle)
        return len(wires) == 1

    def double(self, turn: Turn) -> bool:
        """Make the right gate of two faulty ones, if that can be done."""
        position = turn.place.position
        if position is None:
            return False
        gate = self._circuit.gates[position]
        first, second = (LETTERS.index(letter) for letter in turn.place.axis)
        faulty = linalg.expm(-0.5j * turn.angle * PAIRS[4 * first + second]) @ gate.matrix
        layers = _around_two(faulty, gate.matrix)
        if layers is None or not self._claim(gate):
            return False
        before, between, after = (
            "\n".join(
                f"u3({a:.6f},{b:.6f},{c:.6f}) {self._operand(wire)};"
                for wire, (a, b, c) in zip(gate.wires, layer, strict=True)
            )
            for layer in layers
        )
        statement = self._statements[gate.line]
        self._statements[gate.line] = "\n".join([before, statement, between, statement, after])
        return True

    def program(self) -> str:
        lines = [*self._preamble, *self._added[-1]]
        for number, statement in enumerate(self._statements):
            lines += [statement, *self._added[number]]
        return "\n".join(lines) + "\n"

    def _claim(self, gate: Gate) -> bool:
        """Whether a gate is still as it was. From now on it is not."""
        unchanged = gate.line not in self._changed
        self._changed.add(gate.line)
        return unchanged

    def _turn(self, line: int, wire: int, axis: str, angle: float) -> None:
        self._added[line].append(f"r{axis.lower()}({angle:.6f}) {self._operand(wire)};")

    def _operand(self, wire: int) -> str:
        return f"q[{self._circuit.qubits[wire]}]"


def _around_two(faulty: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """The angles (3, 2, 3) of `u3` on each qubit before, between and after two gates (4, 4), or None."""

    def u3(theta: float, phi: float, lam: float) -> np.ndarray:
        about = [
            math.cos(a / 2) * SIGMA[0] - 1j * math.sin(a / 2) * SIGMA[k]
            for a, k in ((phi, 3), (theta, 2), (lam, 3))
        ]
        return about[0] @ about[1] @ about[2]

    def errors(angles: np.ndarray) -> np.ndarray:
        before, between, after = (
            np.kron(u3(*first), u3(*second)) for first, second in angles.reshape(3, 2, 3)
        )
        left = wanted.conj().T @ after @ faulty @ between @ faulty @ before
        return (left - np.trace(left) / 4 * np.eye(4)).ravel().view(float) / 2

    for start in np.random.default_rng(0).uniform(-math.pi, math.pi, (_STARTS, 18)):
        found = optimize.least_squares(errors, start, max_nfev=100)
        if np.linalg.norm(found.fun) < _EXACT:
            return found.x.reshape(3, 2, 3)
    return None
