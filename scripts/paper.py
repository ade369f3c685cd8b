"""The experiment of Wang, Han et al. in public torch parts. Watch it with `tensorboard --logdir runs`."""

import copy

import torch
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torchqst as qst

SITES, BATCH, SHOTS = 8, 200, 10_000


@torch.no_grad()
def distance(first, second):
    """R = √((1 − F²)/2)."""
    return ((1 - first.fidelity(second) ** 2).clamp_min(0) / 2).sqrt()


state = qst.named_state("cluster", SITES)
stream = qst.ShotStream(state, "sphere", batch_size=BATCH, shots=SHOTS)
model = qst.MPSBornMachine(SITES, dtype=torch.complex128)
optimizer = qst.TwoSiteSweep(model)

with SummaryWriter("runs/paper") as writer:
    for step, batch in enumerate(DataLoader(stream, batch_size=None), 1):
        before = copy.deepcopy(model)
        loss = optimizer.step(batch)
        r_real, r_succ = distance(model, state), distance(model, before)
        # An experiment knows only R_succ. With C from a simulation like this, √(C·R_succ) estimates R_real.
        scalars = {"nll": loss, "R_real": r_real, "R_succ": r_succ, "C": r_real**2 / r_succ}
        for tag, value in scalars.items():
            writer.add_scalar(tag, value, step * BATCH)

print(f"F = {model.fidelity(state).item():.4f} after {SHOTS:,} shots, with bonds {model.bond_dimensions}")
