"""The whole jobs: fit recorded shots, or measure until a fidelity is reached."""
