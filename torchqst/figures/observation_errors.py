"""The answers to a list of questions, each with its error, from the model or straight from the shots."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from torchqst import tuning
from torchqst.figures.observation import Place, Questions
from torchqst.measurement.shadow import ENOUGH_SHOTS, Direct
from torchqst.models.observables import Local, Observables

_UNSEEN = 1.5  # A plain mean that never varies may still be off by so many shots, as one standard error.
_BEYOND_BONDS = 1.5  # A Schmidt vector that did not pay its price of 3 nats has about half that weight.


class Answer(NamedTuple):
    """A number or an array, and one standard error of it if that is known."""

    value: Any
    error: Any = None


class Refits(NamedTuple):
    """States whose differences from a model, times `stretch`, are those of fits to so many fresh `shots`."""

    states: Iterable[Local]
    stretch: float
    shots: float


Answers = dict[Place, Answer]


def answers(wanted: Questions, state: Local, copies: Iterable[Local] = ()) -> Answers:
    """Each value, with its root-mean-square change over the copies as its error."""
    values = {place: question.ask(state) for place, question in wanted.items()}
    squares = dict.fromkeys(wanted, 0.0)
    count = 0
    for other in copies:
        count += 1
        for place, question in wanted.items():
            squares[place] = squares[place] + abs(question.ask(other) - values[place]) ** 2
    return {
        place: Answer(values[place], (squares[place] / count) ** 0.5 if count else None) for place in wanted
    }


def from_model(wanted: Questions, state: Observables, refits: Refits, unresolved: float) -> Answers:
    """With the shot noise of the `refits`, and the effect of a share of noise that the model may lack."""
    noisier = answers(wanted, state, [_Noisier(state, unresolved)])
    found = {}
    for place, (value, scatter) in answers(wanted, state, refits.states).items():
        # Refits keep the bonds. What lies beyond those is known no better than all the shots could tell.
        beyond_bonds = _BEYOND_BONDS * wanted[place].variance(state) / refits.shots
        variance = (refits.stretch * scatter) ** 2 + noisier[place].error ** 2 + beyond_bonds
        found[place] = Answer(value, np.sqrt(variance))
    return found


def from_shots(wanted: Questions, direct: Direct, copies: Iterable[Local]) -> Answers:
    """Plain means, which assume nothing about the state."""
    found = {}
    for place, (value, error) in answers(wanted, direct, copies).items():
        question = wanted[place]
        one_shot = question.size / max(question.shots(direct), 1) if question.shots else 0.0
        found[place] = Answer(value, np.hypot(error, _UNSEEN * one_shot))
    return found


def within_reach(wanted: Questions, direct: Direct) -> Questions:
    """The questions that plain means can answer."""
    return {place: one for place, one in wanted.items() if one.shots and one.shots(direct) >= ENOUGH_SHOTS}


def safer(model: Answer, plain: Answer) -> Answer:
    """The plain mean, unless the model is clearly more precise and agrees with it."""
    precise = tuning.MODEL_GAIN * np.mean(model.error) < np.mean(plain.error)
    gaps = np.abs(model.value - plain.value) / plain.error
    agrees = np.mean(np.square(gaps)) < 1 + (tuning.CONTRADICTION_ERRORS**2 - 1) / math.sqrt(np.size(gaps))
    return model if precise and agrees else plain


def nested(found: Answers) -> dict[str, Any]:
    """As `observe` returns them: each under its kind, and under its label if it has one."""
    out: dict[str, Any] = {"pauli": {}, "purity": {}}
    for (kind, *label), answer in found.items():
        entry = answer._asdict()
        if kind == "purity":
            # Adding 0.0 turns the −0.0 of a pure state into 0.0.
            entry["renyi2"] = -math.log2(max(answer.value, 1e-300)) + 0.0
        if label:
            out.setdefault(kind, {})[label[0]] = entry
        else:
            out[kind] = entry
    return out


class _Noisier(Observables):
    """A state after a `share` of its shots has had some error."""

    def __init__(self, state: Observables, share: float) -> None:
        super().__init__(state.arrays, 1 - (1 - state.noise) * (1 - share), state.order)
        self._state = state
        self._share = share

    def spectra(self, width: int) -> np.ndarray:
        return math.sqrt(1 - self._share) * self._state.spectra(width)

    def entropies(self, order: int) -> np.ndarray:
        if order == 2:
            return super().entropies(order)
        # At most, the sites before a bond gain the entropy of whether they had an error, and of which.
        whether = special.entr([self._share, 1 - self._share]).sum() / math.log(2)
        which = np.log2((self.dim**2 - 1) * np.arange(1, self.sites))
        return self._state.entropies(order) + whether + self._share * which
