"""What differs between the samplers of Qiskit, Aer and IBM Runtime, through their public attributes."""

import copy
import math
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.extras import comes_from

# Left to itself, IBM's twirling takes at most so many randomisations, of at least so many shots.
_RANDOMISATIONS = 32
_LEAST_TWIRLED = 64
# A simulator's seed is drawn below this, so that it fits a signed 32-bit integer.
SEED_RANGE = 2**31


def backend_name(sampler: Any) -> str:
    """The name of the hardware, or of any simulator that has none."""
    return str(getattr(_backend(sampler), "name", "a simulator"))


def twirled_shots(sampler: Any, shots: int) -> int:
    """The shots that come back when so many are asked for."""
    options = getattr(sampler, "options", None)
    twirling = getattr(options, "twirling", None)
    # An option that is not set holds a marker, which is neither True nor a number.
    if not any(getattr(twirling, name, None) is True for name in ("enable_gates", "enable_measure")):
        return shots

    randomisations = getattr(twirling, "num_randomizations", None)
    shots_each = getattr(twirling, "shots_per_randomization", None)
    if not isinstance(shots_each, int):
        if isinstance(randomisations, int):
            shots_each = math.ceil(shots / randomisations)
        else:
            shots_each = max(_LEAST_TWIRLED, math.ceil(shots / _RANDOMISATIONS))
    if not isinstance(randomisations, int):
        randomisations = math.ceil(shots / shots_each)
    return shots_each * randomisations


def for_one_job(sampler: Any, entropy: list[int], tag: str) -> Any:
    """The sampler; or a copy with fresh random numbers if it is seeded, or with IBM's tag on its job."""
    seed = _seed(sampler)
    if seed is None and _service(sampler) is None:
        return sampler
    rng = np.random.default_rng([abs(seed or 0), *entropy])
    new_seed = int(rng.integers(SEED_RANGE))
    backend = _backend(sampler)

    # A copy that is set up again by its base class keeps whatever a user's subclass adds.
    fresh = copy.copy(sampler)
    if comes_from(sampler, "qiskit_ibm_runtime"):
        options = copy.deepcopy(sampler.options)
        fresh.options = options
        earlier_tags = options.environment.job_tags or ()
        options.environment.job_tags = [*earlier_tags, tag]
        if seed is not None:
            options.simulator.seed_simulator = new_seed
    elif comes_from(sampler, "qiskit", "StatevectorSampler"):
        base = _base_class(sampler, "qiskit", "StatevectorSampler")
        base.__init__(fresh, default_shots=sampler.default_shots, seed=rng)
    elif comes_from(sampler, "qiskit", "BackendSamplerV2"):
        base = _base_class(sampler, "qiskit", "BackendSamplerV2")
        reseeded = vars(sampler.options) | {"seed_simulator": new_seed}
        base.__init__(fresh, backend=sampler.backend, options=reseeded)
    elif comes_from(sampler, "qiskit_aer") and backend is not None:
        base = _base_class(sampler, "qiskit_aer", "SamplerV2")
        rebuilt = base.from_backend(backend, seed=new_seed, options=vars(sampler.options))
        vars(fresh).update(vars(rebuilt))
    else:
        raise InputError(
            f"this {type(sampler).__name__} has a fixed seed, so its jobs would repeat the same random "
            "numbers and correlate the shots; make it without a seed"
        )
    return fresh


def find_job(sampler: Any, job: str | None, tag: str) -> Any:
    """A job on IBM's service, by its id or else its tag. None if there is no such job, or no service."""
    service = _service(sampler)
    if service is None:
        return None
    if job:
        return service.job(job)
    tagged = service.jobs(job_tags=[tag], limit=1)
    return next(iter(tagged), None)


def has_failed(job: Any) -> bool:
    """Whether a job has ended without a result. If even its status cannot be had, it may well be running."""
    try:
        status = job.status()
    except Exception:
        return False
    # A status is an enum in Qiskit, and text in IBM Runtime.
    name = str(getattr(status, "name", status))
    return name.upper() in ("ERROR", "CANCELLED")


def _backend(sampler: Any) -> Any:
    """The hardware or simulator behind a sampler, or None."""
    backend = getattr(sampler, "backend", None)
    if backend is not None:
        # It is a property in Qiskit, and a method in IBM Runtime.
        return backend if hasattr(backend, "name") else backend()
    # Aer's sampler does not show its simulator, so it is found by its type.
    for value in vars(sampler).values():
        if comes_from(value, "qiskit_aer", "AerSimulator"):
            return value
    return None


def _service(sampler: Any) -> Any:
    backend = _backend(sampler)
    return backend.service if comes_from(backend, "qiskit_ibm_runtime", "IBMBackend") else None


def _base_class(sampler: Any, package: str, name: str) -> Any:
    """The package's class of that name, of which the sampler's own may be a subclass."""
    classes = type(sampler).__mro__
    return next(kind for kind in classes if kind.__module__.startswith(package) and kind.__name__ == name)


def _seed(sampler: Any) -> int | None:
    """The fixed seed of a simulator, wherever its sampler keeps it."""
    options = getattr(sampler, "options", None)
    simulator_options = getattr(options, "simulator", options)
    run_options = getattr(options, "run_options", None) or {}
    backend_options = getattr(_backend(sampler), "options", None)
    candidates = [
        getattr(sampler, "seed", None),
        getattr(simulator_options, "seed_simulator", None),
        run_options.get("seed_simulator"),
        getattr(backend_options, "seed_simulator", None),
    ]
    for seed in candidates:
        if isinstance(seed, int | np.integer):
            return int(seed)
    return None
