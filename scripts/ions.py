"""The figures of docs/ions.md, from the ten-ion data of Brydges et al., Science 364, 260 (2019)."""

import argparse
from pathlib import Path

from studies import trapped

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with t0ms.npz, t0ms_ideal.npy, and so on")
    parser.add_argument("--out", type=Path, default=Path("runs/ions"), help="fits found here are not rerun")
    args = parser.parse_args()
    results = trapped.fits(args.data, args.out)
    trapped.purities(results, args.out)
