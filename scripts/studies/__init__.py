"""The studies behind `calibrate.py`, `reproduce.py` and `benchmark.py`."""
