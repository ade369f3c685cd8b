"""Phases that the settings would not see even without noise.

A model that has dephased two far branches of a state is the same whatever their phase, so no rival of it is
far away. Yet the shots may say nothing about that dephasing. So the question is put to its pure part.
"""

import math
from dataclasses import replace

import numpy as np

from torchqst import tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.devices import measure
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.schedule import silent
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.rival_states import walk_valley

_LEAST_SITES = 10  # On fewer, random settings show any phase in one shot of 80 or more.
_SIMULATED = 6000  # Enough to see the phase of a GHZ state of 16 qubits.
_FAR = 0.3  # The −ln F² from which a change of the pure part matters, whatever the noise.


def hidden_phase(core: chain.Chain, shots: PackedShots, rng: np.random.Generator) -> float | None:
    """The −ln F² by which a pure state could change unseen by perfect shots in these settings, if far."""
    if shots.sites < _LEAST_SITES or shots.listed or shots.apparatus.process:
        return None
    some = shots.sample(_SIMULATED, rng, everywhere=True)
    count = min(_SIMULATED, round(shots.total))
    settings = some.shots.settings[some.shots.setting[some.spread(count, rng)]]
    state = Ansatz(core)
    outcomes = measure(state.model(), settings, Apparatus(), rng)
    simulated = PackedShots(Shots(outcomes, settings), None, shots.compute.alone())
    furthest = walk_valley(TangentSpace(state, simulated), _FAR, rng, silent).states[-1]
    unseen = furthest.loss * shots.total / count < tuning.AS_WELL
    return furthest.distance if unseen and furthest.distance >= _FAR else None


def superpositions(mixed: Ansatz) -> list[Ansatz]:
    """The model with each of its other states added to the core coherently, and not mixed in."""
    if mixed.kraus > 1:
        return []
    states = []
    for other in mixed.others:
        first, *rest = chain.canonical(other.core, 0)
        core = chain.summed([chain.canonical(mixed.core, 0), [math.sqrt(other.odds) * first, *rest]])
        states.append(
            replace(mixed, core=core, others=tuple(one for one in mixed.others if one is not other))
        )
    return states
