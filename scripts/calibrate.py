"""Measure shot ratios, the coverage of intervals, verdicts and stops on simulated states."""

from studies import (
    boards,
    calibration,
    circuits,
    drawn,
    faults,
    few,
    hardware,
    orders,
    overturned,
    processes,
    repetition,
)
from studies.pool import main

STUDIES = (
    *calibration.STUDIES,
    circuits.gates,
    few.few,
    faults.faults,
    repetition.repetition,
    hardware.aer,
    hardware.kills,
    orders.shuffled,
    orders.chips,
    *processes.STUDIES,
    drawn.drawn,
    boards.boards,
    boards.misled,
    overturned.overturned,
)

if __name__ == "__main__":
    main(__doc__, STUDIES, "calibrate")
