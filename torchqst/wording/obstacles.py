"""The words for what a report lacks, and why."""

from collections.abc import Mapping

from torchqst.training.capabilities import Feature, Obstacle

_FEATURES = {
    Feature.ORDER_SEARCH: "the search for an order of the sites",
    Feature.SHARED_WORK: "sharing the work among ranks",
    Feature.PAPER_ESTIMATE: "the paper's estimate",
    Feature.SETTINGS_AGREEMENT: "the test of the settings against one another",
    Feature.PURITY_CHECKS: "purities without a model",
    Feature.ADMIXTURES: "the search for noise that no family lists",
    Feature.CORRECTION: "the correction for errors that the model lacks",
    Feature.TARGET_MODEL_FREE: "a fidelity that assumes nothing",
    Feature.PARITY_CHECKS: "the target's parity checks",
    Feature.GATE_ERRORS: "the errors of the gates",
    Feature.BUDGET: "the budget of errors",
    Feature.ENTANGLEMENT_THRESHOLD: "the threshold for entanglement",
    Feature.PLAIN_MEANS: "observables straight from the shots",
    Feature.DEVIANCE: "the deviance of the counts",
}
_OBSTACLES = {
    Obstacle.PROCESS: "the shots are those of a process",
    Obstacle.PROJECTORS: "the counts are those of single projectors",
    Obstacle.JOINT_READOUT: "the readout matrix joins several sites",
    Obstacle.LOST_SITES: "some shots have lost sites",
    Obstacle.MOSTLY_LOST: "most shots have lost sites",
    Obstacle.QUDITS: "the sites are not qubits",
    Obstacle.MORE_OUTCOMES: "the sites have more outcomes than levels",
    Obstacle.LARGE_SITES: "the sites have more than four levels",
    Obstacle.ONE_SITE: "there is only one site",
    Obstacle.LONG_CHAIN: "there are too many sites",
    Obstacle.FEW_SHOTS: "the shots are too few",
    Obstacle.FEW_RECORDS: "there are fewer records than ranks",
    Obstacle.MANY_OUTCOMES: "the possible outcomes are too many for the shots",
    Obstacle.UNEVEN_SETTINGS: "the settings are not spread evenly over all directions",
    Obstacle.CHOSEN_SETTINGS: "the sites' settings are not drawn independently",
    Obstacle.BLIND_SETTINGS: "the settings leave some observables unmeasured",
    Obstacle.MIXED_TARGET: "the target is mixed",
    Obstacle.WIDE_TARGET: "the target's bonds are too large",
    Obstacle.NO_CIRCUIT: "the target is no circuit",
    Obstacle.SPARE_QUBITS: "the circuit has qubits that are not measured",
    Obstacle.DEEP_CIRCUIT: "the circuit is too deep to follow each fault through it",
    Obstacle.UNPLANNED: "it needs the settings of `plan --target`, and a good readout",
    Obstacle.NOT_TRUSTED: "the model is not trusted",
    Obstacle.MANY_SHOTS: "the shots are too many to simulate one by one",
    Obstacle.NO_EARLIER_BATCH: "there is no earlier batch to compare with",
    Obstacle.WIDE_MODEL: "the model's bonds are too large",
    Obstacle.UNREPEATED_SETTINGS: "too few settings repeat and overlap",
    Obstacle.LARGE_ERROR: "the error would be too large to tell anything",
    Obstacle.NO_FIDELITY: "the shots fix no fidelity to the target, or one near 0",
    Obstacle.UNKNOWN_THRESHOLD: "the target has none that is known",
}


def words(obstacle: Obstacle) -> str:
    return _OBSTACLES[obstacle]


def stored(absent: Mapping[Feature, Obstacle | None]) -> dict[str, str]:
    """The reasons as a report stores them, for the features that have an obstacle."""
    return {feature.value: _OBSTACLES[obstacle] for feature, obstacle in absent.items() if obstacle}


def sentences(unavailable: Mapping[str, str]) -> list[str]:
    """One for each reason, with all the features that it rules out."""
    names = {feature.value: name for feature, name in _FEATURES.items()}
    by_reason: dict[str, list[str]] = {}
    for feature, reason in unavailable.items():
        by_reason.setdefault(reason, []).append(names.get(feature, feature))
    return [f"Since {reason}: {'; '.join(features)}." for reason, features in by_reason.items()]
