"""`python one_fit.py CASE.npz` prints the cost and the figures of one default fit, on one thread.

It uses only names that every release has, so that PYTHONPATH decides which release it measures.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch

import torchqst as qst

if __name__ == "__main__":
    torch.set_num_threads(1)
    path = Path(sys.argv[1])
    # The common kernels are loaded before the clock starts.
    qst.fit(qst.simulate(qst.add_noise(qst.named_state("cluster", 3), depolarising=0.1), 3000, "pauli"))
    shots, target = qst.read_shots(path), qst.load_model(path.with_suffix(".target"))
    # A kernel that only this case needs is compiled in its first fit. That matters only to a short one.
    for _ in range(2):
        started = time.process_time()
        result = qst.fit(shots, target=target)
        seconds, report = time.process_time() - started, result.report
        if seconds > 60:
            break
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    qst.save_model(result.model, path.with_suffix(".model"))
    row = {"seconds": seconds, "memory": peak / 1e9, "verdict": report.verdict, "nll": report.nll}
    for name in ("target", "estimate"):
        found = getattr(report, name)
        row[name] = found and np.square([found.low, found.fidelity, found.high]).tolist()
    print(json.dumps(row | {"bond": max(report.bond_dimensions, default=1), "noise": report.noise_model}))
