"""Measure shot ratios, the coverage of intervals, verdicts and stops on simulated states."""

from studies import calibration, circuits, few, hardware, repetition
from studies.pool import main

if __name__ == "__main__":
    main(
        __doc__,
        (
            *calibration.STUDIES,
            circuits.gates,
            few.cloud,
            few,
            hardware,
            repetition.aer,
            hardware.kills,
            repetition.repetition,
        ),
        "calibrate",
    )
