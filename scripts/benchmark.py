"""Time the kernels, whole fits and other fitters, side by side. Keep the machine otherwise idle."""

from studies import boards, peers, releases, speed
from studies.pool import main

if __name__ == "__main__":
    main(
        __doc__,
        (speed.kernels, peers.adam, peers.experiments, *speed.JOBS, *releases.STUDIES, boards.chip_times),
        "benchmark",
    )
