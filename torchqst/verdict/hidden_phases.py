"""Phases that the settings would not see even without noise.

A model that has dephased two far branches of a state is the same whatever their phase, so no rival of it is
far away. Yet the shots may say nothing about that dephasing. So the question is put to its pure part.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from torchqst import tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish
from torchqst.training.schedule import silent
from torchqst.training.tangent import TangentSpace
from torchqst.verdict.rival_states import walk_valley

_LEAST_SITES = 10  # On fewer, random settings show any phase in one shot of 80 or more.
# A phase that shows in fewer than about one shot in 600 counts as unseen. With more simulated shots, a walk
# loses more nats by its own roughness than by such a phase.
_SIMULATED = 6000
_FAR = 0.3  # The −ln F² from which a change of the pure part matters, whatever the noise.


def hidden_phase(core: chain.Chain, shots: PackedShots, rng: np.random.Generator) -> float | None:
    """The −ln F² by which a pure state could change unseen by perfect shots in these settings, if far."""
    if shots.sites < _LEAST_SITES or shots.listed or shots.apparatus.process:
        return None
    state = Ansatz(core)
    simulated = _simulated(state, shots, min(_SIMULATED, round(shots.total)), rng)
    space = TangentSpace(polish(state, simulated).ansatz, simulated)
    furthest = walk_valley(space, _FAR, rng, silent).states[-1]
    return furthest.distance if furthest.distance >= _FAR and furthest.loss < tuning.AS_WELL else None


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


def _simulated(state: Ansatz, like: PackedShots, count: int, rng: np.random.Generator) -> PackedShots:
    """So many perfect shots, in settings that are spread as those of other shots."""
    some = like.sample(count, rng, everywhere=True)
    settings = some.shots.settings[some.shots.setting[some.spread(count, rng)]]
    outcomes = (
        state.model().sample(torch.from_numpy(settings.unitaries(np.complex64)), seed=rng).byte().numpy()
    )
    return PackedShots(Shots(outcomes, settings), None, like.compute.alone())
