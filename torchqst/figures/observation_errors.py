"""The answers to a list of questions, each with its error, from the model or straight from the shots."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from torchqst import tuning
from torchqst.figures.observation import Place, Questions
from torchqst.measurement.shadow import Direct
from torchqst.models.observables import Local, Observables

_UNSEEN = 1.5  # A plain mean that never varies may still be off by so many shots, as one standard error.


class Answer(NamedTuple):
    """A number or an array, and one standard error of it if that is known."""

    value: Any
    error: Any = None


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


def from_model(wanted: Questions, state: Observables, copies: Iterable[Local], unresolved: float) -> Answers:
    """With the shot noise of the `copies`, and the effect of a share of noise that the model may lack."""
    found = answers(wanted, state, copies)
    noisier = answers(wanted, state, [_Noisier(state, unresolved)])
    return {
        place: Answer(value, np.hypot(error, noisier[place].error)) for place, (value, error) in found.items()
    }


def from_shots(wanted: Questions, direct: Direct, copies: Iterable[Local]) -> Answers:
    """Plain means, which assume nothing about the state."""
    found = {}
    for place, (value, error) in answers(wanted, direct, copies).items():
        one_shot = sum(size / direct.shots_on(sites) for size, sites in wanted[place].terms)
        found[place] = Answer(value, np.hypot(error, _UNSEEN * one_shot))
    return found


def within_reach(wanted: Questions, direct: Direct) -> Questions:
    """The questions that plain means can answer."""
    linear = {place: question for place, question in wanted.items() if question.terms}
    return {
        place: one for place, one in linear.items() if all(direct.reaches(sites) for _, sites in one.terms)
    }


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
