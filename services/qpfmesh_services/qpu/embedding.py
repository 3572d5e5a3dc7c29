"""Minor embedding: a chain of qubits for each variable, and a coupler for each pair.

An embedding depends on the pattern and the graph alone. No search is bounded by the clock or seeded
by the job, so every worker finds the same one.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import minorminer
import numpy as np
import scipy.sparse as sp
from minorminer import busclique
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order

from qpfmesh_protos.errors import TooLargeError
from qpfmesh_protos.problems import Indices, QuadraticModel
from qpfmesh_protos.stopping import current_stop
from qpfmesh_services.cloud.vendor import digest
from qpfmesh_services.qpu.stored_chains import Chains, StoredChains

METHODS = ("auto", "fast", "clique", "search")

_CACHED_PATTERNS = 1024
_SPARSE = 1.5  # couplings a variable; a search for a denser pattern can take minutes
_SEARCH_EFFORT = {"tries": 1, "max_no_improvement": 6, "chainlength_patience": 2}
_NO_DEADLINE = 86_400
# A compact search sees only a region of free qubits, this many times what a clique would take.
_REGION = 1.6
_REGIONS_TRIED = 8
_LONGER_CHAINS = 2  # qubits more than in the clique's longest; a long chain freezes early

Qubits = frozenset[int]
_NONE: Qubits = frozenset()


@dataclass(frozen=True)
class Pattern:
    """Which variables may be coupled, whatever the values. It is the key of a cached embedding."""

    width: int  # variables in a group
    indptr: bytes = field(repr=False)
    indices: bytes = field(repr=False)

    @classmethod
    def of(cls, model: QuadraticModel) -> "Pattern":
        width = 1 if model.weights is None else model.weights.shape[1]
        arrays = (model.matrix.indptr, model.matrix.indices)
        return cls(width, *(np.asarray(array, dtype=np.int32).tobytes() for array in arrays))

    @property
    def size(self) -> int:
        return (len(self.indptr) // 4 - 1) * self.width

    @cached_property
    def pairs(self) -> Indices:
        """Each pair once, as a row with the lower variable first, in order."""
        indptr, indices = (
            np.frombuffer(raw, dtype=np.int32) for raw in (self.indptr, self.indices)
        )
        groups = sp.csr_array((np.ones(len(indices)), indices, indptr), (len(indptr) - 1,) * 2)
        coupled = sp.kron(groups, np.ones((self.width, self.width)), format="csr")
        upper = sp.triu(coupled, k=1, format="coo")
        upper.sum_duplicates()
        return np.column_stack([upper.row, upper.col]).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Embedding:
    """Qubits are numbered by their position in `qubits`, where each chain's lie together."""

    qubits: Indices  # the graph's labels
    owners: Indices  # each qubit's variable, ascending
    links: Indices  # pairs of qubits that hold a chain together
    pairs: Indices  # pairs of variables
    couplers: Indices  # the pair of qubits that carries each of `pairs`

    @property
    def lengths(self) -> NDArray[np.intp]:
        return np.bincount(self.owners)


@dataclass(frozen=True)
class Found:
    embedding: Embedding
    reserved: Qubits  # with a clique's unused qubits, so that later searches depend on sizes alone


class Embedder:
    """Embeds patterns in one device's working graph, and remembers successes and failures."""

    def __init__(self, graph: Any) -> None:
        self.qubits = len(graph)
        self._graph = graph
        self._edges = np.unique(np.sort(np.array(graph.edges, dtype=np.int32), axis=1), axis=0)
        self._stored = StoredChains(digest(np.sort(graph.nodes), self._edges))
        self._clique = lru_cache(_CACHED_PATTERNS)(self._find_clique)
        self.beside = lru_cache(_CACHED_PATTERNS)(self._find)

    def embed(self, pattern: Pattern, method: str) -> Embedding:
        """`auto` takes a clique embedding where one fits, and searches otherwise.

        `fast` is for callers that would sooner split a model than wait: it searches only for
        sparse patterns.
        """
        return self.alone(pattern, method)[1].embedding

    def alone(self, pattern: Pattern, method: str) -> tuple[str, Found]:
        """On an empty chip, and the way that found it."""
        if method != "search" and (found := self.beside(pattern, "clique", _NONE)):
            return "clique", found
        couplings = len(pattern.pairs)
        sparse = couplings <= _SPARSE * pattern.size
        searching = method in ("auto", "search") or (method == "fast" and sparse)
        if searching and (found := self.beside(pattern, "search", _NONE)):
            return "search", found
        raise TooLargeError(
            f"a model of {pattern.size} variables and {couplings} couplings does not embed"
            f"{'' if searching else ' as a clique'} in {self.qubits} qubits"
        )

    def _find(self, pattern: Pattern, way: str, used: Qubits) -> Found | None:
        """On the qubits that are not `used`. The way is clique, search or compact."""
        current_stop().check()
        size, pairs = pattern.size, pattern.pairs
        if way == "clique":
            chains = self._clique(size, used)
        elif way == "compact":
            key = digest(way, size, pairs, sorted(used))
            chains = self._stored.get(key, partial(self._search_compactly, pattern, used))
        else:
            key = digest(size, pairs, sorted(used))
            chains = self._stored.get(key, lambda: _search(pattern, self._free_edges(used)))
        if not chains:
            return None
        return Found(self._wire(chains, pairs), frozenset().union(*chains.values()))

    def _find_clique(self, size: int, used: Qubits) -> Chains:
        def search() -> Chains:
            free = self._graph.copy() if used else self._graph
            free.remove_nodes_from(used)
            return busclique.find_clique_embedding(size, free, seed=0, use_cache=False)

        return self._stored.get(digest(size, sorted(used)), search) if size <= self.qubits else {}

    def _search_compactly(self, pattern: Pattern, used: Qubits) -> Chains:
        """In the first region of free qubits that takes it, going outward from one corner."""
        if not (clique := self.beside(pattern, "clique", _NONE)):
            return {}
        wanted = int(_REGION * len(clique.embedding.qubits))
        longest = clique.embedding.lengths.max() + _LONGER_CHAINS
        edges, tries = self._free_edges(used), 0
        free, passed = self._adjacency(edges), set(used)
        for centre in self._outward:
            if centre in passed:
                continue
            region = _by_distance(free, centre)[:wanted]
            passed.update(region[: wanted // 3].tolist())
            inside = edges[np.isin(edges, region).all(axis=1)]
            # Gaps between other models have too few couplers to be worth a search.
            if len(inside) < 0.55 * wanted * len(self._edges) / self.qubits:
                continue
            current_stop().check()
            if (chains := _search(pattern, inside)) and max(map(len, chains.values())) <= longest:
                return chains
            if (tries := tries + 1) == _REGIONS_TRIED:
                break
        return {}

    @cached_property
    def _outward(self) -> list[int]:
        whole = self._adjacency(self._edges)
        corner = _by_distance(whole, int(np.bincount(self._edges.ravel()).argmax()))[-1]
        return list(map(int, _by_distance(whole, corner)))

    def _adjacency(self, edges: Indices) -> sp.csr_array:
        shape = (self._edges.max() + 1,) * 2
        return sp.csr_array((np.ones(len(edges)), tuple(edges.T)), shape)

    def _free_edges(self, used: Qubits) -> Indices:
        return self._edges[~np.isin(self._edges, list(used)).any(axis=1)]

    def _wire(self, chains: Chains, pairs: Indices) -> Embedding:
        """Choose a coupler for each pair, and drop the qubits that then serve nothing."""
        owner = np.full(self._edges.max() + 1, -1, dtype=np.int32)
        for variable, chain in chains.items():
            owner[list(chain)] = variable
        edges = self._edges[(owner[self._edges] >= 0).all(axis=1)]
        ends = np.sort(owner[edges], axis=1)
        code = np.array([len(chains), 1])
        available, first = np.unique(ends @ code, return_index=True)
        couplers = edges[first[np.searchsorted(available, pairs @ code)]]
        uncoupled = np.setdiff1d(np.arange(len(chains)), pairs)
        needed = np.union1d(couplers, [chains[v][0] for v in uncoupled]).astype(np.int32)
        links = _pruned(edges[ends[:, 0] == ends[:, 1]], needed)
        qubits = np.union1d(needed, links)
        qubits = qubits[np.argsort(owner[qubits], kind="stable")]
        position = np.zeros_like(owner)
        position[qubits] = np.arange(len(qubits))
        return Embedding(qubits, owner[qubits], position[links], pairs, position[couplers])


def _search(pattern: Pattern, edges: Indices) -> Chains:
    if pattern.size > len(np.unique(edges)) or max(len(pattern.pairs), 1) > len(edges):
        return {}
    alone = [(variable, variable) for variable in range(pattern.size)]  # so that none is left out
    return minorminer.find_embedding(
        alone + pattern.pairs.tolist(),
        edges.tolist(),
        random_seed=0,
        timeout=_NO_DEADLINE,
        **_SEARCH_EFFORT,
    )


def _by_distance(graph: sp.csr_array, start: int) -> Indices:
    return breadth_first_order(graph, start, directed=False, return_predecessors=False)


def _pruned(links: Indices, needed: Indices) -> Indices:
    while True:
        qubits, degrees = np.unique(links, return_counts=True)
        loose = np.isin(links, np.setdiff1d(qubits[degrees == 1], needed)).any(axis=1)
        if not loose.any():
            return links
        links = links[~loose]
