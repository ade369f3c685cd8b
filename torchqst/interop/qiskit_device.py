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
from torchqst.interop.pennylane_device import PennyLaneDevice as PennyLaneDevice  # Old programs look here.
from torchqst.measurement.devices import JobFailedError, JobLostError, job_shapes, qubit_angles
from torchqst.measurement.settings import Settings
from torchqst.readers.common.conventions import checksum
from torchqst.readers.common.safe_io import PathLike
from torchqst.readers.plans import read_plan
from torchqst.readers.sdks.sdk_results import COUPLING, LAYOUT, REGISTER, unpack_bits

# IBM's guide "Job limits" allows a job so many shots, and so many two-qubit gates over all its settings.
_JOB_SHOTS = 10**7
_JOB_GATES = 5 * 10**6
# It also allows so many low-level instructions for each qubit.
_JOB_INSTRUCTIONS = 26.8e6
# A cautious count of those that one gate takes.
_INSTRUCTIONS_PER_GATE = 20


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

    dim = 2
    job_shots = _JOB_SHOTS
    process = False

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
        primitives = require("qiskit.primitives", "qiskit")
        if not isinstance(sampler, primitives.BaseSamplerV2):
            raise InputError(f"sampler must be a Qiskit SamplerV2, got {type(sampler).__name__}")
        self.sites: int = self._prepared.num_qubits
        self.coupling = coupled_pairs(self._prepared)
        self._circuit = _compiled(self._prepared, pass_manager, process)
        self._sampler = sampler
        self._find_job = find_job
        if batch_size is None:
            batch_size = _most_settings_in_a_job(self._circuit)
        self.batch_size = limits.whole("batch_size", batch_size, 1, limits.MAX_RECORDS)
        self._submitted = 0
        self._jobs: dict[str, Any] = {}

    def __call__(self, settings: Settings) -> np.ndarray:
        """One shot in each setting, as (settings, sites) bytes. `run` takes the jobs one by one instead."""
        # This refuses settings that do not suit the device, before any job is paid for.
        qubit_angles(settings, self.sites, self.process)
        outcomes = np.empty((len(settings), self.sites), np.uint8)
        for number, rows in enumerate(job_shapes(settings, self.batch_size, self.job_shots)):
            tag = f"torchqst-call-{number}"
            job = self.submit(settings[rows[:, 0]], rows.shape[1], tag)
            bits = self.collect(job, tag)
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
        backend = samplers.backend_name(self._sampler)
        serialised = _to_qpy([self._prepared, self._circuit])
        if stored is None:
            return {
                "backend": np.asarray(backend),
                "qubits": np.asarray(_qubits(self._circuit)),
                "qpy": np.frombuffer(serialised, np.uint8),
            }

        if "qpy" not in stored or stored["backend"] != backend:
            raise InputError(
                f"was begun on {stored.get('backend')}, and its shots cannot be pooled with those of "
                f"{backend}"
            )
        stored_prepared, stored_compiled = _from_qpy(stored["qpy"].tobytes())
        # Ours is read back too, so that whatever the format changes is changed in both.
        our_prepared, _ = _from_qpy(serialised)
        if stored_prepared != our_prepared:
            raise InputError("was begun with another circuit")
        stored_qubits = _qubits(stored_compiled)
        if stored_qubits != _qubits(self._circuit):
            logging.getLogger("torchqst").warning("torchqst: the run stays on the qubits %s.", stored_qubits)
        self._circuit = stored_compiled
        return dict(stored)

    def submit(self, settings: Settings | np.ndarray, shots: int, tag: str) -> str:
        """Start one job, and give its id. Bits (states, sites) in place of settings calibrate the readout."""
        # A "pub" is Qiskit's word for a circuit together with the values of its parameters.
        pubs: list[tuple[Any, ...]]
        if isinstance(settings, Settings):
            circuit = self._circuit.copy()
            angles = qubit_angles(settings, self.sites, self.process)
            values = _parameter_values(circuit, angles)
            pubs = [(circuit, values)]
        else:
            values = settings
            pubs = [(_basis_state(self._circuit, bits),) for bits in settings]
        for circuit, *_ in pubs:
            circuit.metadata = {**circuit.metadata, f"{REGISTER}_job": tag}

        # The angles keep a resumed run, whose count of jobs starts again, from repeating a seed.
        entropy = [self._submitted, zlib.crc32(values.tobytes())]
        sampler = samplers.for_one_job(self._sampler, entropy, tag)
        self._submitted += 1
        job = sampler.run(pubs, shots=shots)
        self._jobs[tag] = job
        return str(job.job_id()) if hasattr(job, "job_id") else tag

    def collect(self, job: str | None, tag: str) -> np.ndarray:
        """Wait for a job's outcomes (settings, shots, sites). Without its id, look for it by its tag."""
        found = self._find(job, tag)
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
        return np.concatenate([_outcomes(pub_result) for pub_result in result])

    def _find(self, job: str | None, tag: str) -> Any:
        """The sampler's own object for a job, or None."""
        if self._jobs.get(tag) is not None:
            return self._jobs[tag]
        if self._find_job:
            return self._find_job(job or tag)
        return samplers.find_job(self._sampler, job, tag)


def measurement_circuits(
    circuit: Any, settings: Settings | PathLike, *, pass_manager: Any = None
) -> list[Any]:
    """One Qiskit circuit for each row of a table or settings file, or for each setting of a target's plan.

    Run them with any number of shots, and read the results with `read_shots(results, settings=...)`. The
    number that the plan asks for is `circuit.metadata["shots"]`.
    Each circuit carries its row number, so the results may come in several jobs and in any order. For
    hardware give a `pass_manager`, which compiles once, so that all circuits use the same qubits.

    >>> from qiskit import QuantumCircuit
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0)
    >>> len(qst.measurement_circuits(circuit, qst.Settings.from_bases(["XX", "YY", "ZZ"])))
    3
    """
    prepared = preparation(circuit)
    table, repetitions = read_plan(settings)
    process = table.preparations is not None
    compiled = _compiled(prepared, pass_manager, process)

    metadata = dict(prepared.metadata)
    if pass_manager:
        metadata[LAYOUT] = _qubits(compiled)
    metadata[COUPLING] = [list(pair) for pair in coupled_pairs(prepared)]

    angles = qubit_angles(table, prepared.num_qubits, process)
    circuits = []
    for row, values in enumerate(_parameter_values(compiled, angles)):
        measured = compiled.assign_parameters(values)
        measured.name = f"setting_{row}"
        measured.metadata = {
            **metadata,
            REGISTER: [row, checksum(table, row)],
            "shots": int(repetitions[row]),
        }
        circuits.append(measured)
    return circuits


def _compiled(prepared: Any, pass_manager: Any, process: bool) -> Any:
    """The circuit, followed by a measurement of each qubit along a direction (θ, φ) that is left free.

    A process is preceded by a turn of each qubit to another free direction.
    """
    qiskit = require("qiskit.circuit", "qiskit")
    sites = prepared.num_qubits
    # The directions of the inputs follow those of the measurements, as in `qubit_angles`.
    directions = 2 * sites if process else sites
    angles = qiskit.ParameterVector("angle", 2 * directions)
    theta, phi = angles[0::2], angles[1::2]

    circuit = prepared.copy_empty_like()
    if process:
        for qubit in range(sites):
            circuit.ry(theta[sites + qubit], qubit)
            circuit.rz(phi[sites + qubit], qubit)
        circuit.barrier()
    circuit.global_phase = 0
    circuit.compose(prepared, inplace=True)

    register = qiskit.ClassicalRegister(sites, REGISTER)
    circuit.add_register(register)
    circuit.barrier()
    for qubit in range(sites):
        circuit.rz(-phi[qubit], qubit)
        circuit.ry(-theta[qubit], qubit)
    circuit.measure(circuit.qubits, register)
    return circuit if pass_manager is None else pass_manager.run(circuit)


def _parameter_values(compiled: Any, angles: np.ndarray) -> np.ndarray:
    """Angles (settings, directions, 2) as values (settings, parameters) of those that compiling has left."""
    columns = [parameter.index for parameter in compiled.parameters]
    return angles.reshape(len(angles), -1)[:, columns]


def _most_settings_in_a_job(compiled: Any) -> int:
    """As many as IBM's limits allow, and at least one."""
    by_gates = _JOB_GATES / max(compiled.num_nonlocal_gates(), 1)
    by_instructions = _JOB_INSTRUCTIONS / _INSTRUCTIONS_PER_GATE / compiled.depth()
    return int(max(1, min(by_gates, by_instructions)))


def _outcomes(pub_result: Any) -> np.ndarray:
    """The bits (settings, shots, sites) of one circuit. One without parameters counts as one setting."""
    register = pub_result.data[REGISTER]
    bits = unpack_bits(register.array, register.num_bits)
    *settings_shape, shots, sites = bits.shape
    # Qiskit has qubit 0 last.
    return bits[..., ::-1].reshape(math.prod(settings_shape), shots, sites)


def _to_qpy(circuits: list[Any]) -> bytes:
    stream = io.BytesIO()
    require("qiskit.qpy", "qiskit").dump(circuits, stream)
    return stream.getvalue()


def _from_qpy(serialised: bytes) -> Any:
    return require("qiskit.qpy", "qiskit").load(io.BytesIO(serialised))


def _measurements(circuit: Any) -> list[Any]:
    """The instruction that measures each site."""
    writers = {step.clbits[0]: step for step in circuit.data if step.name.startswith("measure")}
    ours = next(register for register in circuit.cregs if register.name == REGISTER)
    return [writers[bit] for bit in ours]


def _qubits(circuit: Any) -> list[int]:
    """The physical qubit on which each site is measured."""
    return [circuit.find_bit(step.qubits[0]).index for step in _measurements(circuit)]


def _basis_state(compiled: Any, bits: np.ndarray) -> Any:
    """A circuit that prepares these bits (sites,) on the qubits that are measured, and reads them."""
    circuit = compiled.copy_empty_like()
    steps = _measurements(compiled)
    circuit.global_phase = 0
    for step, bit in zip(steps, bits, strict=True):
        if bit:
            circuit.x(step.qubits)
    circuit.barrier([step.qubits[0] for step in steps])
    for step in steps:
        circuit.append(step)
    return circuit
