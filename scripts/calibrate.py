"""Measure shot ratios, the coverage of intervals, verdicts and stops on simulated states."""

from studies import boards, calibration, circuits, drawn, faults, few, hardware, orders, processes, repetition
from studies.pool import main

if __name__ == "__main__":
    others = circuits.gates, few.few, faults.faults, repetition.repetition, hardware.aer, hardware.kills
    main(
        __doc__,
        (
            *calibration.STUDIES,
            *others,
            orders.shuffled,
            orders.chips,
            *processes.STUDIES,
            drawn.drawn,
            boards.boards,
            boards.misled,
        ),
        "calibrate",
    )
