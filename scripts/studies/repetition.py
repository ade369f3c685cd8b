"""What it costs to measure each setting many times."""

from typing import Any

import numpy as np

import torchqst as qst
from studies.pool import Pool, Row, count, table

STATES = {"Clean random": ("random", 0.0), "Noisy cluster": ("cluster", 0.02)}


def trial(seed: int, name: str, rate: float, repeats: int) -> Row:
    """A fit of 32,000 shots in random directions on 8 sites."""
    ideal = qst.named_state(name, 8, seed=seed)
    state = qst.add_noise(ideal, depolarising=rate, damping=rate / 2) if rate else ideal
    result = qst.fit(
        qst.simulate(state, 32_000, shots_per_setting=repeats, seed=seed),
        target=ideal,
        replicas=0 if rate else 8,
    )
    real, square, report = result.model.fidelity(state).item(), state.fidelity(ideal).item(), result.report
    holds = [
        bool(e and e.low <= true <= e.high)
        for e, true in ((report.estimate, real), (report.paper_estimate, real))
    ]
    return {
        "loss": 1 - real**2,
        "trusted": report.verdict == "trusted",
        "covered": holds[0],
        "paper": holds[1],
        "target": bool(report.target and report.target.low <= square <= report.target.high),
    }


def repetition(pool: Pool) -> None:
    """The error falls as 1/shots, so the ratio of errors is the factor on the shots that a goal takes."""

    def row(label: str, repeats: int) -> list[Any]:
        (name, rate), seeds = STATES[label], 16 if STATES[label][1] else 32
        got, single = (pool.repeat(trial, seeds, name=name, rate=rate, repeats=k) for k in (repeats, 1))
        other = count(got["target"] if rate else got["paper"])
        cost = f"{np.mean(got['loss']) / np.mean(single['loss']):.2f}"
        return [label, f"{repeats:,}", cost, count(got["trusted"]), count(got["covered"]), other]

    header = ["State", "Shots per setting", "Factor on the shots", "Trusted", "`estimate` covers"]
    table(
        [*header, "The paper's estimate (clean) or `target` (noisy) covers"],
        (row(a, k) for a in STATES for k in (1, 32, 1000)),
    )
