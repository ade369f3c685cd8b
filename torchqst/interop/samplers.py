"""What differs between the samplers of Qiskit, Aer and IBM Runtime, through their public attributes."""

import copy
import math
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.extras import comes_from

# Left to itself, IBM's twirling takes at most so many randomisations, of at least so many shots.
_RANDOMISATIONS, _LEAST_TWIRLED = 32, 64


def backend_name(sampler: Any) -> str:
    """The name of the hardware, or of any simulator that has none."""
    return str(getattr(_backend(sampler), "name", "a simulator"))


def twirled_shots(sampler: Any, shots: int) -> int:
    """The shots that come back when so many are asked for."""
    options = getattr(getattr(sampler, "options", None), "twirling", None)
    if not any(getattr(options, name, None) is True for name in ("enable_gates", "enable_measure")):
        return shots
    count, each = (getattr(options, name, None) for name in ("num_randomizations", "shots_per_randomization"))
    if not isinstance(each, int):
        each = (
            math.ceil(shots / count)
            if isinstance(count, int)
            else max(_LEAST_TWIRLED, math.ceil(shots / _RANDOMISATIONS))
        )
    return each * (count if isinstance(count, int) else math.ceil(shots / each))


def for_one_job(sampler: Any, entropy: list[int], tag: str) -> Any:
    """The sampler; or a copy with fresh random numbers if it is seeded, or with IBM's tag on its job."""
    seed = _seed(sampler)
    options: Any = getattr(sampler, "options", None)
    if seed is None and _service(sampler) is None:
        return sampler
    rng, fresh = np.random.default_rng([abs(seed or 0), *entropy]), copy.copy(sampler)
    new = int(rng.integers(2**31))
    if comes_from(sampler, "qiskit_ibm_runtime"):
        fresh.options = options = copy.deepcopy(options)
        options.environment.job_tags = [*(options.environment.job_tags or ()), tag]
        if seed is not None:
            options.simulator.seed_simulator = new
    elif comes_from(sampler, "qiskit", "StatevectorSampler"):
        _origin(sampler, "qiskit", "StatevectorSampler").__init__(
            fresh, default_shots=sampler.default_shots, seed=rng
        )
    elif comes_from(sampler, "qiskit", "BackendSamplerV2"):
        changed = vars(options) | {"seed_simulator": new}
        _origin(sampler, "qiskit", "BackendSamplerV2").__init__(
            fresh, backend=sampler.backend, options=changed
        )
    elif comes_from(sampler, "qiskit_aer") and (backend := _backend(sampler)) is not None:
        made = _origin(sampler, "qiskit_aer", "SamplerV2").from_backend(
            backend, seed=new, options=vars(options)
        )
        vars(fresh).update(vars(made))
    else:
        raise InputError(
            f"this {type(sampler).__name__} has a fixed seed, so its jobs would repeat the same random "
            "numbers and correlate the shots; make it without a seed"
        )
    return fresh


def find_job(sampler: Any, job: str | None, tag: str) -> Any:
    """A job on IBM's service, by its id or else its tag. None if there is no such job, or no service."""
    if (service := _service(sampler)) is None:
        return None
    return service.job(job) if job else next(iter(service.jobs(job_tags=[tag], limit=1)), None)


def has_failed(job: Any) -> bool:
    """Whether a job has ended without a result. If even its status cannot be had, it may well be running."""
    try:
        status = job.status()
    except Exception:
        return False
    return str(getattr(status, "name", status)).upper() in ("ERROR", "CANCELLED")


def _backend(sampler: Any) -> Any:
    if (backend := getattr(sampler, "backend", None)) is not None:
        return backend if hasattr(backend, "name") else backend()
    # Aer's sampler does not show its simulator, so it is found by its type.
    return next(
        (value for value in vars(sampler).values() if comes_from(value, "qiskit_aer", "AerSimulator")), None
    )


def _service(sampler: Any) -> Any:
    backend = _backend(sampler)
    return backend.service if comes_from(backend, "qiskit_ibm_runtime", "IBMBackend") else None


def _origin(value: Any, package: str, name: str) -> Any:
    return next(
        kind for kind in type(value).__mro__ if kind.__module__.startswith(package) and kind.__name__ == name
    )


def _seed(sampler: Any) -> int | None:
    """The fixed seed of a simulator, wherever its sampler keeps it."""
    options = getattr(sampler, "options", None)
    candidates = [
        getattr(sampler, "seed", None),
        getattr(getattr(options, "simulator", options), "seed_simulator", None),
        (getattr(options, "run_options", None) or {}).get("seed_simulator"),
        getattr(getattr(_backend(sampler), "options", None), "seed_simulator", None),
    ]
    return next((int(seed) for seed in candidates if isinstance(seed, int | np.integer)), None)
