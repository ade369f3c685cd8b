"""Targets that are circuits: those of Qiskit, OpenQASM and Stim, and the edges of a graph."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchqst.errors import InputError
from torchqst.extras import comes_from
from torchqst.interop import circuits, stim_circuits
from torchqst.models.circuit import Circuit, SpareQubitsError
from torchqst.models.graphs import check_edges
from torchqst.models.target import Target
from torchqst.readers.common import text

_SITE = "[0-9]{1,6}"
_EDGE = rf"({_SITE})[\s,;-]+({_SITE})"
_JSON_EDGE = rf"\[\s*{_SITE}\s*,\s*{_SITE}\s*\]"
_JSON_EDGES = rf"\s*\[(\s*{_JSON_EDGE}\s*,?)*\s*\]\s*"


def from_object(source: Any, sites: int | None) -> Target | None:
    """None unless this is a circuit, a graph or a list of its edges."""
    if comes_from(source, "qiskit", "QuantumCircuit"):
        circuit, measured = circuits.from_qiskit(source)
        layout = circuits.laid_out(source)
        if layout is None and sites in (None, circuit.wires):
            # Devices and `measurement_circuits` drop its measurements, and keep the qubits' own order.
            measured = []
        return _on_sites(circuit, measured or layout or [], sites)
    if comes_from(source, "stim", "Circuit"):
        return _on_sites(*stim_circuits.from_stim(source), sites)
    edges = edges_of(source)
    if edges is None and looks_like_edges(source):
        edges = source
    return None if edges is None else from_edges([tuple(edge) for edge in edges], sites)


def from_text(content: str, sites: int | None) -> Target:
    """A program in OpenQASM or Stim's language, or a graph with two site numbers on each line."""
    if "OPENQASM" in content:
        return _on_sites(*circuits.from_qiskit(circuits.read_qasm(content)), sites)
    if stim_circuits.is_stim(content):
        return _on_sites(*stim_circuits.from_stim(stim_circuits.read_stim(content)), sites)
    otherwise = ", and the file is not a model, a .npy array, OpenQASM or a circuit of Stim"
    edges = read_edges(content, otherwise)
    if not edges:
        raise InputError(f"has no edge such as '0 1'{otherwise}")
    return from_edges(edges, sites)


def from_edges(edges: Sequence[tuple[int, int]], sites: int | None) -> Target:
    """The graph state."""
    if sites is None:
        sites = 1 + max((int(site) for edge in edges for site in edge), default=0)
    if len(check_edges(edges, sites, "each edge of a graph")) < len(edges):
        raise InputError("each edge of a graph must come once")
    pairs = tuple((int(a), int(b)) for a, b in edges)
    return Target(None, circuit=stim_circuits.graph_circuit(pairs, sites), edges=pairs)


def edges_of(graph: Any) -> Any:
    """Those of a graph of Qiskit, rustworkx or NetworkX, and None for anything else."""
    for method in ("get_edges", "edge_list", "edges"):
        if hasattr(graph, method):
            return getattr(graph, method)()
    return None


def read_edges(content: str, otherwise: str = "") -> list[tuple[int, int]]:
    """Two site numbers on each line, or a JSON list of pairs. `otherwise` ends the message of an error."""
    if re.fullmatch(_JSON_EDGES, content):
        one_line = " ".join(content.split())
        pairs = re.findall(r"[0-9]+\s*,\s*[0-9]+", one_line)
        content = "\n".join(pairs)
    edges = []
    for number, line in text.numbered_lines(content):
        without_comment = line.partition("#")[0].strip()
        edge = re.fullmatch(_EDGE, without_comment)
        if edge:
            edges.append((int(edge[1]), int(edge[2])))
        elif not text.is_comment(line):
            raise InputError(f"line {number}: {line!r:.40} is not an edge such as '0 1'{otherwise}")
    return edges


def looks_like_edges(source: Any) -> bool:
    """Whether these are pairs of whole numbers that no vector or density matrix could be."""
    if not isinstance(source, list | tuple | np.ndarray):
        return False
    try:
        pairs = np.asarray(source)
    except ValueError:
        return False
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu" or len(pairs) < 2:
        return False
    return len(pairs) > 2 or pairs[0, 1] != pairs[1, 0] or np.linalg.eigvalsh(pairs)[0] < -1e-9


def _on_sites(circuit: Circuit, named: Sequence[int], sites: int | None) -> Target:
    """The qubits that measurements or a layout have `named` are the sites, if they are as many."""
    if named and sites in (None, len(named)):
        target = Target(None, circuit=circuit.measuring(named))
        try:
            target.check()
        except SpareQubitsError:
            if sites is not None:
                raise
        else:
            return target
    if sites not in (None, circuit.wires):
        measures = f" and measures {len(named)}" if named else ""
        raise InputError(
            f"the circuit has {circuit.wires} qubits{measures}, but {sites} sites are needed. If some qubits "
            "are idle, end the circuit by measuring the others, in the order of the sites"
        )
    return Target(None, circuit=circuit)
