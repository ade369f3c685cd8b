"""Quantum state tomography for many qubits, with matrix-product-state Born machines."""

__version__ = "0.1.0"
