"""One case for each seed: a state, its noise, its shots, and the true values of all that a fit reports."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

import torchqst as qst
from studies.drawn_chains import LETTERS, Chain, operator_of, to_dense
from studies.drawn_noise import draw_noise, in_order, log_uniform
from studies.drawn_states import SMALL, PauliSum, State, draw_state
from studies.drawn_truth import Dense, Mixture, misread

LONG_SHARE = 0.15
SPHERE_SHARE = 0.25
READOUT_SHARE = 0.2
# How often each small size is drawn. The largest cost the most, both to draw and to fit.
SIZE_WEIGHTS = {3: 12, 4: 15, 5: 15, 6: 15, 7: 12, 8: 13, 9: 7, 10: 7, 11: 2, 12: 2}
# More shots than this are drawn only as repeated Pauli settings on few sites, where records merge.
MANY_SHOTS = 100_000
MERGING_SITES = 8
# The fewest settings that repeats may leave.
FEWEST_SETTINGS = 50
# Strings with a large ideal value are sought among so many neighbours.
WINDOW = 7


@dataclass(frozen=True)
class Observable:
    """Text for `qst.observe`, its true value, and the standard error of the plain mean of the shots.

    Only a single string that some Pauli setting measured has a plain mean.
    """

    text: str
    value: float
    plain_error: float | None


@dataclass(frozen=True)
class Case:
    """What a fit is given, and what it should find.

    Attributes:
        mechanisms: The kinds of noise, the one that is meant to cost most first.
        readout: (sites, 2, 2) holding P(read i | prepared j) at [site, i, j].
        observables: On one site; on two; and a string on three or more, or a local energy.
        separable: Whether the state is known to be separable across some cut.
    """

    description: str
    mechanisms: tuple[str, ...]
    shots: qst.Shots
    target: qst.MPSBornMachine
    readout: np.ndarray | None
    fidelity_squared: float
    purity: float
    observables: tuple[Observable, ...]
    block: tuple[int, ...]
    block_purity: float
    separable: bool


def draw(seed: int) -> Case:
    """The same seed gives the same case."""
    state_rng, noise_rng, shot_rng, question_rng = np.random.default_rng(seed).spawn(4)
    sites = _draw_sites(state_rng)
    state = draw_state(state_rng, sites)
    noises = draw_noise(noise_rng, state)
    operator = operator_of(state.ket)

    mixture = Mixture.of(operator)
    for channel in in_order(noises):
        mixture = mixture.after(channel)
    if sites <= SMALL:
        ideal = truth = Dense.of(operator)
        for channel in in_order(noises):
            truth = truth.after(channel)
    else:
        ideal = Mixture.of(operator)
        truth = mixture

    readout = _draw_readout(shot_rng, sites)
    design, shots = _draw_shots(shot_rng, mixture, sites, readout)
    sums = _draw_observables(question_rng, state, operator)
    block = _neighbours(question_rng, sites, 2 if sites == 3 else int(question_rng.integers(2, 4)))
    mechanisms = tuple(noise.kind for noise in noises)
    noise_text = " + ".join(noise.text for noise in noises) or "no noise"
    return Case(
        description=f"{state.name} on {sites} sites; {noise_text}; {design}",
        mechanisms=mechanisms,
        shots=shots,
        target=qst.MPSBornMachine.from_tensors([tensor.astype(complex) for tensor in state.ket]),
        readout=readout,
        fidelity_squared=min(1.0, truth.overlap(ideal)),
        purity=min(1.0, truth.overlap(truth)),
        observables=tuple(_observable(terms, truth, shots, readout) for terms in sums),
        block=tuple(block),
        block_purity=_block_purity(truth, block, sites),
        separable="separable" in mechanisms,
    )


def _draw_sites(rng: np.random.Generator) -> int:
    if rng.random() < LONG_SHARE:
        return round(log_uniform(rng, 20, 50))
    weights = np.array(list(SIZE_WEIGHTS.values()))
    return int(rng.choice(list(SIZE_WEIGHTS), p=weights / weights.sum()))


def _draw_readout(rng: np.random.Generator, sites: int) -> np.ndarray | None:
    if rng.random() >= READOUT_SHARE:
        return None
    false_one = rng.uniform(0.002, 0.02, sites)
    false_zero = rng.uniform(0.01, 0.05, sites)
    return np.array([[1 - false_one, false_zero], [false_one, 1 - false_zero]]).transpose(2, 0, 1).copy()


def _draw_shots(
    rng: np.random.Generator, mixture: Mixture, sites: int, readout: np.ndarray | None
) -> tuple[str, qst.Shots]:
    """The design in words, and its shots."""
    bases = "sphere" if rng.random() < SPHERE_SHARE else "pauli"
    if sites > SMALL:
        total = log_uniform(rng, 10_000, 50_000)
    elif bases == "pauli" and sites <= MERGING_SITES:
        total = log_uniform(rng, 2000, 1_000_000)
    else:
        total = log_uniform(rng, 2000, MANY_SHOTS)
    repeats = 1
    if total > MANY_SHOTS or rng.random() < 0.5:
        repeats = round(log_uniform(rng, 10, min(200, total / FEWEST_SETTINGS)))
    settings = qst.Settings.random(bases, round(total / repeats), sites, seed=rng)
    setting = np.arange(len(settings)).repeat(repeats)
    outcomes = mixture.sample(settings.table, setting, rng)
    design = f"{len(setting):,} shots, {repeats} in each of {len(settings):,} {bases} settings"
    if readout is not None:
        outcomes = misread(outcomes, readout, rng)
        design += "; known readout error"
    if repeats == 1 or sites > SMALL:
        return design, qst.Shots(outcomes, settings, setting=setting)
    record = setting * 2**sites + outcomes @ 2 ** np.arange(sites)
    _, first, counts = np.unique(record, return_index=True, return_counts=True)
    return design, qst.Shots(outcomes[first], settings, setting=setting[first], counts=counts)


def _neighbours(rng: np.random.Generator, sites: int, count: int) -> range:
    start = int(rng.integers(sites - count + 1))
    return range(start, start + count)


def _draw_observables(rng: np.random.Generator, state: State, operator: Chain) -> list[PauliSum]:
    """The first two are any strings in half of the draws, and otherwise have large ideal values."""
    window = _neighbours(rng, state.sites, min(state.sites, WINDOW))
    traced = [tensor if site in window else tensor[:, :1] for site, tensor in enumerate(operator)]
    sizes = np.abs(to_dense(traced).ravel())
    strings = np.array(list(itertools.product(range(4), repeat=len(window))))
    weights = np.count_nonzero(strings, axis=1)

    def large(allowed: np.ndarray) -> PauliSum:
        candidates = allowed & (sizes.round(9) >= 0.7 * sizes[allowed].max().round(9))
        string = rng.choice(strings[candidates])
        return [(1.0, {site: int(letter) for site, letter in zip(window, string, strict=True) if letter})]

    def arbitrary(weight: int) -> PauliSum:
        sites = sorted(rng.choice(state.sites, weight, replace=False).tolist())
        return [(1.0, {site: int(rng.integers(1, 4)) for site in sites})]

    light = [large(weights == weight) if rng.random() < 0.5 else arbitrary(weight) for weight in (1, 2)]
    if state.observables and rng.random() < 0.5:
        return [*light, state.observables[rng.integers(len(state.observables))]]
    heavy_weight = rng.integers(3, len(window) + 1)
    # Where no string of that weight has a large value, any weight from 3 up will do.
    allowed = weights == heavy_weight
    if sizes[allowed].max() < 0.5:
        allowed = weights >= 3
    return [*light, large(allowed)]


def _observable(
    terms: PauliSum, truth: Dense | Mixture, shots: qst.Shots, readout: np.ndarray | None
) -> Observable:
    value = sum(size * truth.expectation(_padded(string, shots.sites)) for size, string in terms)
    if len(terms) == 1:
        string = terms[0][1]
        return Observable(_text(string), value, _plain_error(string, value, shots, readout))
    signed = [f"{'-' if size < 0 else '+'} {abs(size)}*{_text(string)}" for size, string in terms]
    return Observable(" ".join(signed).removeprefix("+ "), value, None)


def _text(string: dict[int, int]) -> str:
    return " ".join(f"{LETTERS[letter]}{site}" for site, letter in string.items())


def _padded(string: dict[int, int], sites: int) -> list[int]:
    return [string.get(site, 0) for site in range(sites)]


def _plain_error(
    string: dict[int, int], value: float, shots: qst.Shots, readout: np.ndarray | None
) -> float | None:
    """Of the mean over the shots that measured this string, with the readout error inverted."""
    if shots.settings.kind != "bases":
        return None
    sites = list(string)
    measures = (shots.settings.table[:, sites] + 1 == list(string.values())).all(1)
    records = measures[shots.setting]
    if not records.any():
        return None
    counts = shots.counts[records]
    mean_square = 1.0
    if readout is not None:
        spins = np.array([1, -1]) @ np.linalg.inv(readout)
        products = spins[sites, shots.outcomes[records][:, sites]].prod(1)
        mean_square = np.average(products**2, weights=counts)
    return math.sqrt(max(0.0, mean_square - value**2) / counts.sum())


def _block_purity(truth: Dense | Mixture, block: range, sites: int) -> float:
    total = 0.0
    for letters in itertools.product(range(4), repeat=len(block)):
        total += truth.expectation(_padded(dict(zip(block, letters, strict=True)), sites)) ** 2
    return total / 2 ** len(block)
