"""Which features a problem has, and why it lacks the others.

`_BLOCKED_BY` is the one table of that. Code asks `Capabilities.has`, and the report prints the obstacles.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum, auto


class Feature(StrEnum):
    """Something that a job does for some kinds of data. Reports store its string."""

    ORDER_SEARCH = auto()
    SHARED_WORK = auto()
    PAPER_ESTIMATE = auto()
    SETTINGS_AGREEMENT = auto()
    PURITY_CHECKS = auto()
    ADMIXTURES = auto()
    CORRECTION = auto()
    TARGET_MODEL_FREE = auto()
    PARITY_CHECKS = auto()
    BUDGET = auto()
    GATE_ERRORS = auto()
    ENTANGLEMENT_THRESHOLD = auto()
    PLAIN_MEANS = auto()
    DEVIANCE = auto()


class Obstacle(StrEnum):
    """A fact that stands in a feature's way. `wording/obstacles.py` has the words for each."""

    # Of the data.
    PROCESS = auto()
    PROJECTORS = auto()
    JOINT_READOUT = auto()
    LOST_SITES = auto()
    MOSTLY_LOST = auto()
    QUDITS = auto()
    MORE_OUTCOMES = auto()
    LARGE_SITES = auto()
    ONE_SITE = auto()
    LONG_CHAIN = auto()
    FEW_SHOTS = auto()
    FEW_RECORDS = auto()
    MANY_OUTCOMES = auto()
    # Of the settings.
    UNEVEN_SETTINGS = auto()
    CHOSEN_SETTINGS = auto()
    BLIND_SETTINGS = auto()
    # Of the target.
    MIXED_TARGET = auto()
    WIDE_TARGET = auto()
    NO_CIRCUIT = auto()
    SPARE_QUBITS = auto()
    # Those that show only once a feature is tried.
    NOT_TRUSTED = auto()
    MANY_SHOTS = auto()
    NO_EARLIER_BATCH = auto()
    WIDE_MODEL = auto()
    UNREPEATED_SETTINGS = auto()
    LARGE_ERROR = auto()
    NO_FIDELITY = auto()
    UNKNOWN_THRESHOLD = auto()
    DEEP_CIRCUIT = auto()
    UNPLANNED = auto()


# Records whose effect is no product over the sites.
_LISTED = (Obstacle.PROJECTORS, Obstacle.JOINT_READOUT)
# Records that are no plain outcomes of a state's sites.
_NOT_PLAIN = (Obstacle.PROCESS, *_LISTED)
_NO_SHADOW = (*_NOT_PLAIN, Obstacle.QUDITS, Obstacle.UNEVEN_SETTINGS, Obstacle.FEW_SHOTS)
# Shots whose response to each local error cannot be had, or does not tell those errors apart.
_NO_SCORES = (*_LISTED, Obstacle.LARGE_SITES, Obstacle.ONE_SITE, Obstacle.BLIND_SETTINGS)
_ODD_TARGET = (Obstacle.MIXED_TARGET, Obstacle.WIDE_TARGET)

_BLOCKED_BY: Mapping[Feature, tuple[Obstacle, ...]] = {
    Feature.ORDER_SEARCH: _NOT_PLAIN,
    Feature.SHARED_WORK: (*_NOT_PLAIN, Obstacle.LOST_SITES, Obstacle.FEW_RECORDS),
    Feature.PAPER_ESTIMATE: (Obstacle.PROCESS, Obstacle.PROJECTORS, Obstacle.LOST_SITES),
    Feature.SETTINGS_AGREEMENT: (*_NOT_PLAIN, Obstacle.MOSTLY_LOST),
    Feature.PURITY_CHECKS: (Obstacle.MOSTLY_LOST, *_NO_SHADOW),
    Feature.ADMIXTURES: _NO_SCORES,
    Feature.CORRECTION: _NO_SCORES,
    Feature.TARGET_MODEL_FREE: (
        *_NOT_PLAIN,
        Obstacle.LOST_SITES,
        Obstacle.CHOSEN_SETTINGS,
        Obstacle.FEW_SHOTS,
        Obstacle.LONG_CHAIN,
        *_ODD_TARGET,
    ),
    Feature.PARITY_CHECKS: (*_NOT_PLAIN, Obstacle.QUDITS, Obstacle.MORE_OUTCOMES),
    Feature.BUDGET: (Obstacle.QUDITS, *_ODD_TARGET),
    # These obstacles are the chain's. Parity checks find a Clifford circuit's gates whenever they can run.
    Feature.GATE_ERRORS: (
        Obstacle.NO_CIRCUIT,
        *_NOT_PLAIN,
        Obstacle.LOST_SITES,
        Obstacle.MORE_OUTCOMES,
        Obstacle.BLIND_SETTINGS,
        Obstacle.SPARE_QUBITS,
        Obstacle.WIDE_TARGET,
    ),
    Feature.ENTANGLEMENT_THRESHOLD: (Obstacle.PROCESS, Obstacle.MIXED_TARGET),
    Feature.PLAIN_MEANS: (*_NOT_PLAIN, Obstacle.CHOSEN_SETTINGS),
    Feature.DEVIANCE: (Obstacle.LOST_SITES, Obstacle.MANY_OUTCOMES),
}


@dataclass(frozen=True)
class Capabilities:
    """For one problem, each feature or the reason why it is absent."""

    obstacles: frozenset[Obstacle] = frozenset()

    def has(self, feature: Feature) -> bool:
        return self.why_not(feature) is None

    def why_not(self, feature: Feature) -> Obstacle | None:
        return next((obstacle for obstacle in _BLOCKED_BY[feature] if obstacle in self.obstacles), None)

    def facing(self, facts: Mapping[Obstacle, object]) -> "Capabilities":
        """With those further obstacles whose facts are true."""
        return Capabilities(self.obstacles | {obstacle for obstacle, true in facts.items() if true})
