"""`simulate`: shots of a model, or of a circuit with noisy gates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchqst.errors import InputError
from torchqst.jobs import loading
from torchqst.measurement import clifford_device, devices
from torchqst.measurement.settings import Distribution, Settings
from torchqst.measurement.shots import Shots
from torchqst.models.base import BornMachine
from torchqst.models.circuit import Circuit
from torchqst.models.process import Process
from torchqst.models.target import Target


def simulate(
    state: Any,
    shots: int | None = None,
    bases: str | Distribution | Settings | None = None,
    *,
    readout: Any = None,
    seed: int | np.random.Generator = 0,
    shots_per_setting: int = 1,
    preparations: str | ArrayLike | None = None,
    gate_error: float = 0.0,
    bad_gates: Mapping[tuple[int, int], float] | None = None,
) -> Shots:
    """Measure copies of a state.

    Args:
        state: A pure or mixed state, a process, or a circuit as `diagnose` takes it. A circuit of Stim is
            simulated with its own noise.
        shots: How many copies. For a table of settings, by default one for each row.
        bases: Anything `Settings.random` takes, or a table whose rows are measured in turn. The default is
            `sphere`. A Clifford circuit that is noisy, or too wide for a chain, takes only `pauli`.
        readout: (sites, q, q) holding P(read i | prepared j) at [site, i, j], or the chance to misread a bit.
        shots_per_setting: How often each setting is measured before the next.
        preparations: What a process's inputs are drawn from, unless the table has its own: `pauli` (the
            default), `four`, `sic`, or kets (inputs, q).
        gate_error: For a Clifford circuit, the chance of a random Pauli error after each gate on two qubits.
        bad_gates: Other chances, for the gates on some pairs of qubits.

    >>> shots = qst.simulate(qst.named_state("w", 5), 1000, "pauli", shots_per_setting=10)
    >>> shots.total, shots.sites
    (1000, 5)
    """
    table = bases if isinstance(bases, Settings) else None
    noisy_gates = bool(gate_error or bad_gates)
    if not isinstance(state, BornMachine | Process | Circuit):
        target = loading.load_target(state, None if table is None else table.sites, None, process=False)
        if target is None:
            raise InputError("give the state to measure")
        state = target.circuit if needs_stim(target, noisy_gates) else target.exact()
    if noisy_gates:
        if not isinstance(state, Circuit):
            raise InputError("the errors of gates need a circuit, or a graph's edges, as the state")
        state = clifford_device.with_gate_errors(state, gate_error, bad_gates or {})
    if bases is None:
        bases = "pauli" if isinstance(state, Circuit) else "sphere"
    if np.isscalar(readout):
        readout = loading.load_readout(readout, state.sites, state.dim if table is None else table.results)
    return devices.simulate(
        state,
        shots,
        bases,
        readout=readout,
        seed=seed,
        shots_per_setting=shots_per_setting,
        preparations=preparations,
    )


def needs_stim(target: Target, noisy_gates: bool) -> bool:
    """Whether this is a circuit that cannot be simulated as a chain."""
    if target.circuit is None:
        return False
    return bool(noisy_gates or target.circuit.noise or (target.clifford and target.state is None))
