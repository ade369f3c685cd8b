"""Intervals, misfit checks, virtual tomography and the choice of next settings."""
