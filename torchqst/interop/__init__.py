"""Live devices, circuits and states of other libraries."""
