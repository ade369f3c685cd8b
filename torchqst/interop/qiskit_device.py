"""Measuring a Qiskit circuit: through a sampler, or as circuits to submit yourself."""

import io
import logging
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.extras import require
from torchqst.interop import samplers
from torchqst.interop.circuits import coupled_pairs, preparation
from torchqst.interop.pennylane_device import PennyLaneDevice as PennyLaneDevice
from torchqst.measurement.devices import JobFailedError, JobLostError, job_shapes, qubit_angles
from torchqst.measurement.settings import Settings
from torchqst.readers.common.conventions import checksum
from torchqst.readers.common.safe_io import PathLike
from torchqst.readers.plans import read_plan
from torchqst.readers.sdks.sdk_results import COUPLING, LAYOUT, REGISTER, unpack_bits

# IBM's guide "Job limits" allows a job so many shots, and so many two-qubit gates over all its settings.
_JOB_SHOTS, _JOB_GATES = 10**7, 5 * 10**6
# It also allows 26.8 million low-level instructions for each qubit, of which this is a cautious count a gate.
_JOB_INSTRUCTIONS, _PER_GATE = 26.8e6, 20


class QiskitDevice:
    """Measures the state of a circuit through a `SamplerV2`. Site k is qubit k.

    The pairs of qubits that its gates couple are its `coupling`, which `run` keeps with the shots.

    A seeded simulator replays its random numbers in every job, and `StatevectorSampler` in every shot.
    Each job therefore runs on a copy of such a sampler, under a new seed that follows from its own.

    Args:
        circuit: Prepares the state. It has no free parameters, and final measurements are dropped.
        sampler: Any `SamplerV2`.
        pass_manager: Compiles the one parameterised circuit for the hardware, once.
        batch_size: The most settings in one job. By default as many as IBM's limits allow.
        find_job: Gives a submitted job again from its id, for a resumed run. If the id never got to the
            disk it is given the job's tag, which is in the circuit's metadata as `torchqst_job`, and returns
            None if no job has it. IBM's hardware needs none.
        process: Whether to measure the circuit as a process, with the inputs that the settings name.

    >>> from qiskit import QuantumCircuit
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> from qiskit.primitives import StatevectorSampler
    >>> qst.QiskitDevice(circuit, StatevectorSampler())(qst.Settings.from_bases(["ZZ"])).tolist()
    [[1, 0]]
    """

    dim, job_shots, process = 2, _JOB_SHOTS, False

    def __init__(
        self,
        circuit: Any,
        sampler: Any,
        *,
        pass_manager: Any = None,
        batch_size: int | None = None,
        find_job: Callable[[str], Any] | None = None,
        process: bool = False,
    ) -> None:
        self.process = process
        self._prepared = preparation(circuit)
        if not isinstance(sampler, require("qiskit.primitives", "qiskit").BaseSamplerV2):
            raise InputError(f"sampler must be a Qiskit SamplerV2, got {type(sampler).__name__}")
        self.sites: int = self._prepared.num_qubits
        self.coupling = coupled_pairs(self._prepared)
        self._circuit, self._sampler, self._find_job = (
            _compiled(self._prepared, pass_manager, process),
            sampler,
            find_job,
        )
        gates, depth = self._circuit.num_nonlocal_gates(), self._circuit.depth()
        allowed = int(max(1, min(_JOB_GATES / max(gates, 1), _JOB_INSTRUCTIONS / _PER_GATE / depth)))
        self.batch_size = limits.whole(
            "batch_size", allowed if batch_size is None else batch_size, 1, limits.MAX_RECORDS
        )
        self._submitted = 0
        self._jobs: dict[str, Any] = {}

    def __call__(self, settings: Settings) -> np.ndarray:
        """One shot in each setting, as (settings, sites) bytes. `run` takes the jobs one by one instead."""
        qubit_angles(settings, self.sites, self.process)
        outcomes, jobs = (
            np.empty((len(settings), self.sites), np.uint8),
            job_shapes(settings, self.batch_size, self.job_shots),
        )
        for number, rows in enumerate(jobs):
            tag = f"torchqst-call-{number}"
            bits = self.collect(self.submit(settings[rows[:, 0]], rows.shape[1], tag), tag)
            if bits.shape[:2] != rows.shape:
                raise InputError(
                    f"the sampler was asked for (settings, shots) = {rows.shape} and returned "
                    f"{bits.shape[:2]}; give this device to `run`, which keeps whatever comes back"
                )
            outcomes[rows] = bits
        return outcomes

    def shots_for(self, shots: int) -> int:
        """The shots that each setting gets if so many are asked for. Twirling rounds them up."""
        return samplers.twirled_shots(self._sampler, shots)

    def pin(self, stored: Mapping[str, np.ndarray] | None) -> dict[str, np.ndarray]:
        """Take over the compiled circuit of a resumed run, or give the arrays that a new one keeps."""
        qpy, stream, backend = (
            require("qiskit.qpy", "qiskit"),
            io.BytesIO(),
            samplers.backend_name(self._sampler),
        )
        qpy.dump([self._prepared, self._circuit], stream)
        if stored is None:
            arrays = {
                "backend": backend,
                "qubits": _qubits(self._circuit),
                "qpy": np.frombuffer(stream.getvalue(), np.uint8),
            }
            return {key: np.asarray(value) for key, value in arrays.items()}
        if "qpy" not in stored or stored["backend"] != backend:
            raise InputError(
                f"was begun on {stored.get('backend')}, and its shots cannot be pooled with those of "
                f"{backend}"
            )
        (prepared, compiled), (ours, _) = (
            qpy.load(io.BytesIO(raw)) for raw in (stored["qpy"].tobytes(), stream.getvalue())
        )
        if prepared != ours:
            raise InputError("was begun with another circuit")
        if _qubits(compiled) != _qubits(self._circuit):
            logging.getLogger("torchqst").warning(
                "torchqst: the run stays on the qubits %s.", _qubits(compiled)
            )
        self._circuit = compiled
        return dict(stored)

    def submit(self, settings: Settings | np.ndarray, shots: int, tag: str) -> str:
        """Start one job, and give its id. Bits (states, sites) in place of settings calibrate the readout."""
        if isinstance(settings, Settings):
            circuit, angles = self._circuit.copy(), qubit_angles(settings, self.sites, self.process)
            values = angles.reshape(len(angles), -1)[:, [parameter.index for parameter in circuit.parameters]]
            pubs: list[Any] = [(circuit, values)]
        else:
            pubs, values = [(_basis_state(self._circuit, bits),) for bits in settings], settings
        for pub in pubs:
            pub[0].metadata = {**pub[0].metadata, f"{REGISTER}_job": tag}
        # The angles keep a resumed run, whose count of jobs starts again, from repeating a seed.
        sampler = samplers.for_one_job(self._sampler, [self._submitted, zlib.crc32(values.tobytes())], tag)
        self._submitted += 1
        job = self._jobs[tag] = sampler.run(pubs, shots=shots)
        return str(job.job_id()) if hasattr(job, "job_id") else tag

    def collect(self, job: str | None, tag: str) -> np.ndarray:
        """Wait for a job's outcomes (settings, shots, sites). Without its id, look for it by its tag."""
        found = self._jobs.get(tag)
        if found is None:
            found = (
                self._find_job(job or tag) if self._find_job else samplers.find_job(self._sampler, job, tag)
            )
        if found is None:
            raise JobLostError(
                f"the job {job} cannot be found again; for a service that keeps its jobs, give find_job="
            )
        try:
            result = found.result()
        except Exception as error:
            if samplers.has_failed(found):
                self._jobs.pop(tag, None)
                raise JobFailedError(f"the job {job} failed ({error})") from error
            raise
        self._jobs.pop(tag, None)
        bits = [
            unpack_bits(pub.data[REGISTER].array, pub.data[REGISTER].num_bits)[..., ::-1] for pub in result
        ]
        return np.concatenate([part.reshape(math.prod(part.shape[:-2]), *part.shape[-2:]) for part in bits])


def measurement_circuits(
    circuit: Any, settings: Settings | PathLike, *, pass_manager: Any = None
) -> list[Any]:
    """One Qiskit circuit for each row of a table or settings file.

    Run them with any number of shots, and read the results with `read_shots(results, settings=...)`.
    Each circuit carries its row number, so the results may come in several jobs and in any order. For
    hardware give a `pass_manager`, which compiles once, so that all circuits use the same qubits.

    >>> from qiskit import QuantumCircuit
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> len(qst.measurement_circuits(circuit, qst.Settings.from_bases(["XX", "YY", "ZZ"])))
    3
    """
    prepared, table, circuits = preparation(circuit), read_plan(settings)[0], []
    compiled = _compiled(prepared, pass_manager, process := table.preparations is not None)
    columns, layout = (
        [p.index for p in compiled.parameters],
        {LAYOUT: _qubits(compiled)} if pass_manager else {},
    )
    known = {**prepared.metadata, **layout, COUPLING: [list(pair) for pair in coupled_pairs(prepared)]}
    for row, angles in enumerate(qubit_angles(table, prepared.num_qubits, process)):
        measured = compiled.assign_parameters(angles.ravel()[columns])
        measured.name = f"setting_{row}"
        measured.metadata = {**known, REGISTER: [row, checksum(table, row)]}
        circuits.append(measured)
    return circuits


def _compiled(prepared: Any, pass_manager: Any, process: bool) -> Any:
    """The circuit, followed by a measurement of each qubit along a direction (θ, φ) that is left free.

    A process is preceded by a turn of each qubit to another free direction.
    """
    qiskit, circuit, sites = (
        require("qiskit.circuit", "qiskit"),
        prepared.copy_empty_like(),
        prepared.num_qubits,
    )
    angles, register = (
        qiskit.ParameterVector("angle", (2 + 2 * process) * sites),
        qiskit.ClassicalRegister(sites, REGISTER),
    )
    for qubit in range(process * sites):
        circuit.ry(angles[2 * (sites + qubit)], qubit)
        circuit.rz(angles[2 * (sites + qubit) + 1], qubit)
    if process:
        circuit.barrier()
    circuit.global_phase = 0
    circuit.compose(prepared, inplace=True)
    circuit.add_register(register)
    circuit.barrier()
    for qubit in range(circuit.num_qubits):
        circuit.rz(-angles[2 * qubit + 1], qubit)
        circuit.ry(-angles[2 * qubit], qubit)
    circuit.measure(circuit.qubits, register)
    return circuit if pass_manager is None else pass_manager.run(circuit)


def _measurements(circuit: Any) -> list[Any]:
    """The instruction that measures each site."""
    writers = {step.clbits[0]: step for step in circuit.data if step.name.startswith("measure")}
    return [writers[bit] for bit in next(one for one in circuit.cregs if one.name == REGISTER)]


def _qubits(circuit: Any) -> list[int]:
    """The physical qubit on which each site is measured."""
    return [circuit.find_bit(step.qubits[0]).index for step in _measurements(circuit)]


def _basis_state(compiled: Any, bits: np.ndarray) -> Any:
    """A circuit that prepares these bits (sites,) on the qubits that are measured, and reads them."""
    circuit, steps = compiled.copy_empty_like(), _measurements(compiled)
    circuit.global_phase = 0
    for step in (step for step, bit in zip(steps, bits, strict=True) if bit):
        circuit.x(step.qubits)
    circuit.barrier([step.qubits[0] for step in steps])
    for step in steps:
        circuit.append(step)
    return circuit
