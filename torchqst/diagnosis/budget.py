"""Where the fidelity to a target was lost, and to what kind of error, as a report holds it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchqst import tuning
from torchqst.diagnosis.rotations import Rotation, renumbered

KINDS = ("rotation", "dephasing", "decay", "depolarising")
_LEAST_EVEN = 3  # With fewer sites, equal losses say nothing of a common cause.
_SPELT = 6  # The most sites of a group that are listed.
_TURNED = 6  # Standard errors from which a rotation is worth undoing.


@dataclass(frozen=True)
class SiteFault:
    """What one qubit costs.

    Attributes:
        loss: Its share of the lost F², and `error` the standard error of that.
        kind: The largest of `KINDS` in it, or None if the loss could be chance.
        rotation: The vector θ, in radians, of the rotation exp(−i·θ·σ/2) that the qubit has had too many.
        rotation_error: The standard error of its angle.
        shared: Whether the loss is real, but may belong to another site whose errors act alike on the target.
        alike: For a site that is named, the others that the shots cannot tell from it.
    """

    site: int
    loss: float
    error: float
    kind: str | None
    rotation: tuple[float, float, float]
    rotation_error: float
    shared: bool = False
    alike: tuple[int, ...] = ()

    @property
    def turned(self) -> bool:
        """Whether its rotation is clear enough to be worth undoing."""
        return math.hypot(*self.rotation) > _TURNED * self.rotation_error

    def __str__(self) -> str:
        others = f" (or {_sites(self.alike, 'or')})" if self.alike else ""
        text = f"site {self.site}{others} costs {self.loss:.3f} ± {self.error:.3f}"
        angle = math.hypot(*self.rotation)
        if self.kind == "rotation" and not angle:
            return f"{text}, mostly by a rotation within the circuit"
        if self.kind and self.kind != "rotation":
            text += f", mostly by {self.kind}"
        if self.kind != "rotation" and not self.turned:
            return text
        share = ", mostly" if self.kind == "rotation" else ", and partly"
        axis = ", ".join(f"{round(part / angle, 2) + 0:.2f}" for part in self.rotation)
        return f"{text}{share} by a rotation of {angle:.3f} ± {self.rotation_error:.3f} rad about ({axis})"


@dataclass(frozen=True)
class JointError:
    """A Pauli error on several qubits at once, which happens in the share `rate` of the shots.

    It has one of the `letters` for each of the `qubits`, and costs `loss` of F².
    """

    qubits: tuple[int, ...]
    letters: str
    rate: float
    loss: float

    def on_sites(self, sites: Sequence[int]) -> "JointError":
        """With the qubit at each place of the chain given the number `sites[place]`."""
        qubits, letters = renumbered(self.qubits, self.letters, sites)
        return replace(self, qubits=qubits, letters=letters)

    def __str__(self) -> str:
        words = " ".join(f"{letter}{qubit}" for qubit, letter in zip(self.qubits, self.letters, strict=True))
        cost = f"strikes {self.rate:.1%} of the shots and costs {self.loss:.3f}"
        return f"the error {words}, or one that acts alike, {cost}"


@dataclass(frozen=True)
class Budget:
    """The lost fidelity 1 − F² by kind of error. `sites` holds the first four kinds again, by site.

    Attributes:
        coherent: What is lost to coherent errors that are no rotations of single qubits.
        other_states: What is lost to states that are made in place of the target.
        joint_errors: Those of the `correlated` errors that the shots single out.
        gates: What is lost to random errors of a circuit's gates on two qubits.
    """

    rotation: float
    dephasing: float
    decay: float
    depolarising: float
    correlated: float
    white: float
    sites: tuple[SiteFault, ...]
    coherent: float = 0.0
    other_states: float = 0.0
    joint_errors: tuple[JointError, ...] = ()
    gates: float = 0.0

    def kinds(self) -> dict[str, float]:
        """Each kind's loss, under its name in words."""
        return {
            "random errors of gates": self.gates,
            "rotations of single qubits": self.rotation,
            "dephasing": self.dephasing,
            "decay": self.decay,
            "depolarising noise": self.depolarising,
            "errors on several qubits at once": self.correlated,
            "white noise": self.white,
            "rotations of several qubits together": self.coherent,
            "other states mixed in": self.other_states,
        }

    def on_sites(self, sites: Sequence[int]) -> "Budget":
        """With the qubit at each place of the chain given the number `sites[place]`."""
        faults = (replace(self.sites[place], site=site) for site, place in enumerate(np.argsort(sites)))
        joint_errors = tuple(error.on_sites(sites) for error in self.joint_errors)
        return replace(self, sites=tuple(faults), joint_errors=joint_errors)

    def without_rotations(self) -> "Budget":
        """With every rotation of a site put in doubt, since it may only stand in for something else."""
        faults = []
        for fault in self.sites:
            error = max(fault.rotation_error, math.hypot(*fault.rotation))
            kind = None if fault.kind == "rotation" else fault.kind
            faults.append(replace(fault, kind=kind, rotation_error=error))
        return replace(self, sites=tuple(faults))

    def without_blame(self) -> "Budget":
        """With the same losses, and no site named for its own unless it was turned."""
        faults = (
            one if one.kind == "rotation" else replace(one, kind=None, shared=False) for one in self.sites
        )
        return replace(self, sites=tuple(faults))

    @property
    def even(self) -> bool:
        """Whether sites are named, though one loss that all share explains theirs, as one cause would."""
        apart = [fault for fault in self.sites if not fault.shared]
        if len(apart) < _LEAST_EVEN or not any(fault.kind for fault in apart):
            return False
        losses, errors = np.array([(fault.loss, fault.error + 1e-12) for fault in apart]).T
        common = np.average(losses, weights=errors**-2)
        # Sites that share their loss cannot be judged one by one.
        shared = [fault.loss for fault in self.sites if fault.shared]
        alike = np.all(np.abs(losses - common) < tuning.BLAME_ERRORS * errors)
        return bool(alike and sum(shared) <= 2 * common * len(shared))

    def site_rotations(self) -> list[Rotation]:
        """The parts about x, y and z that stand out, of each rotation of one qubit that is worth undoing."""
        rotations = []
        for fault in self.sites:
            for axis, angle in zip("XYZ", fault.rotation, strict=True):
                if fault.turned and abs(angle) > tuning.BLAME_ERRORS * fault.rotation_error:
                    rotations.append(Rotation((fault.site,), axis, angle, fault.rotation_error))
        return rotations

    def culprits(self, order: Sequence[int] | None) -> list[str]:
        """The phrases of `named`, worst first."""
        return [phrase for _, phrase in self.named(order)]

    def named(self, order: Sequence[int] | None) -> list[tuple[float, str]]:
        """The loss and a phrase for each named site, and for neighbours along `order` that share a loss."""
        named = [fault for fault in self.sites if fault.kind]
        # Of sites that are alike, the worst speaks for all.
        worst = [
            one
            for one in named
            if all(
                (one.loss, one.site) > (other.loss, other.site) for other in named if other.site in one.alike
            )
        ]
        found = [(fault.loss, str(fault)) for fault in worst]
        found += [(error.loss, str(error)) for error in self.joint_errors]
        along = (self.sites[site] for site in order or range(len(self.sites)))
        for shared, run in itertools.groupby(along, lambda fault: fault.shared):
            if shared and len(group := sorted(run, key=lambda fault: fault.site)) > 1:
                who = _sites([fault.site for fault in group], "and")
                loss = sum(fault.loss for fault in group)
                found.append(
                    (loss, f"{who} together cost {loss:.3f}, by errors that act alike on the target")
                )
        return sorted(found, reverse=True)


def _sites(sites: Sequence[int], conjunction: str) -> str:
    """Such as `sites 1, 2 and 3`, or only their number if they are many."""
    *first, last = map(str, sites)
    if len(first) >= _SPELT:
        return f"{len(sites)} sites"
    return f"sites {', '.join(first)} {conjunction} {last}" if first else f"site {last}"


def nothing_lost(sites: int, most: float) -> Budget:
    """The budget of a state that the shots do not tell from its target, though it may have lost `most`."""
    faults = (SiteFault(k, 0.0, most / 2, None, (0.0, 0.0, 0.0), math.sqrt(most)) for k in range(sites))
    return Budget(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, tuple(faults))
