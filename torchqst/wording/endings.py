"""The sentences on how a loop has ended, and on a plan."""

import math

from torchqst.planning.goal import Goal
from torchqst.planning.purity_goal import PurityCheck
from torchqst.planning.stopping import Standing, Stop
from torchqst.verdict.causes import Verdict

ENOUGH_WAITING = "They should be enough: resume the run to fit them."
SAME_POVMS = "The settings repeat the POVMs measured so far, since other kinds cannot join those."


def ending(
    stop: Stop | None, goal: Goal, now: Standing, mixed: bool, purity: PurityCheck | None, needed: int
) -> str:
    """Where a loop stands. `needed` is the number of shots that its goal should still take."""
    wanted = f"{'Hilbert–Schmidt F' if mixed else 'F'} ≥ {goal.fidelity:g}"
    if stop is Stop.REACHED:
        return f"Measuring stopped: {wanted} holds with 95% confidence. {_meaning(mixed, purity)}"
    if purity and now.reaches(goal):
        text = (
            f"{wanted} is reached only if the state is pure. Noise that these shots would not show could "
            f"lower it to {math.floor(1e4 * purity.fidelity) / 1e4:g}."
        )
        if stop is None:
            return f"The run is not finished: {text}"
        cost = f"To rule that out would take more than the cap of {goal.max_shots:,} shots."
        return f"Measuring stopped: {text} {cost}"
    if stop is Stop.MISFIT:
        return f"Measuring stopped without reaching {wanted}: more shots do not mend the misfit."
    where = f"Measuring stopped at the cap of {goal.max_shots:,} shots" if stop else "The run is not finished"
    if now.verdict != "trusted":
        return f"{where}: {wanted} is not reached."
    return f"{where}: {wanted} is not reached, and needs about {needed:,} shots more."


def _meaning(mixed: bool, purity: PurityCheck | None) -> str:
    if purity:
        return "It does not assume that the state is pure: white and local noise are allowed for."
    if mixed:
        return (
            "That is the model against the noisy state that the device makes; it says nothing of how near "
            "that state is to an ideal one."
        )
    return "It assumes that the state is pure, as --model pure does."


def holds_already(symbol: str, fidelity: float, pure: bool) -> str:
    condition = ", if the state is pure" if pure else ""
    return f"{symbol} ≥ {fidelity:g} holds already, with 95% confidence{condition}."


def more_shots(shots: int, fidelity: float) -> str:
    return f"About {shots:,} more shots should give F ≥ {fidelity:g} with 95% confidence."


def waiting(shots: int) -> str:
    return f"{shots:,} shots were measured after the last fit, and are counted."


def aimed(shots: int) -> str:
    return f"{shots:,} of the shots are aimed at what the shots so far leave loose."


def what_to_do(verdict: Verdict) -> list[str]:
    """The last sentences of a plan."""
    measure = "Measure every setting as often as it is listed, and fit the old and the new shots together."
    if verdict == "undetermined":
        return ["The state is not yet fixed, so this count is a first guess. Plan again afterwards.", measure]
    if verdict == "misfit":
        return [
            "The model does not explain the shots, and more of them may not mend that: see the report.",
            measure,
        ]
    return [measure]


NO_ENGINE = (
    "the circuit is no Clifford circuit, and its state is too entangled for a chain, so its fidelity cannot "
    "be found. Random settings still fix observables on a few sites: `torchqst fit` with this target ends at "
    "once, and `torchqst observe` then gives them straight from the shots"
)
NO_PARITIES = (
    "the target is too entangled for a chain, and its parity checks need shots of qubits in Pauli bases or "
    "in random directions, with a readout matrix for each site. `torchqst plan --target` writes such settings"
)
NEEDS_A_FIT = "these shots give a fidelity only through a reconstruction, since {}. Use `torchqst fit`"
HIDDEN_PHASES = (
    "random settings would not fix the fidelity to this target, whose branches differ on many sites. Measure "
    "some, fit them, and let `torchqst plan` aim the next ones"
)


def for_target(settings: int, each: int, precision: float, errors: tuple[float, ...], readout: bool) -> str:
    assumed = "the readout that was given" if readout else "a perfect readout; give --readout if it is not"
    return (
        f"Measure each of {settings:,} settings {each:,} times. That should give F² to ± {precision:.2g} "
        f"(90%), for gates with errors of {errors[0]:.1%} to {errors[-1]:.0%} and {assumed}."
    )


def what_a_plan_gives(circuit: bool, model_free: bool) -> str:
    faults = "gates and qubits" if circuit else "sites"
    free = "and a second F²" if model_free else "but no second F²"
    return (
        f"`torchqst diagnose` then also gives the faulty {faults} and their rotations, {free} that assumes "
        "nothing."
    )


def feasible(bond: int | None, shots: int, fidelity: float) -> str:
    return (
        f"A reconstruction is feasible, with a bond dimension of {bond}. It takes about {shots:,} shots in "
        f"random settings to reach F = {fidelity} on a clean state, and more under noise."
    )


def infeasible(why: str) -> str:
    return f"A reconstruction of a noisy state is not feasible, since {why}"
