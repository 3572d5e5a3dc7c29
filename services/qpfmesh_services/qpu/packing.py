"""Placing a round's models side by side, on as few chips as can be found. A chip is one call."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from qpfmesh_services.qpu.embedding import Embedder, Embedding, Found, Pattern, Qubits

# Free qubits, over those that a model takes alone, before it is tried beside others. A search that
# fails is slow.
_ROOM_NEEDED = {"clique": 1, "search": 2}
_FILLED_BY_CLIQUES = 0.6  # of a chip; they leave gaps between them
_DENSE = 0.5  # of all pairs; from here a search saves too few of a clique's qubits


@dataclass
class _Chip:
    embeddings: dict[int, Embedding] = field(default_factory=dict)
    used: Qubits = frozenset()

    def place(self, position: int, found: Found) -> None:
        self.embeddings[position] = found.embedding
        self.used |= found.reserved


def pack(
    embedder: Embedder, patterns: Sequence[Pattern], method: str
) -> list[dict[int, Embedding]]:
    """Each chip's embeddings, by position in `patterns`."""
    alone = [embedder.alone(pattern, method) for pattern in patterns]
    crowded = sum(len(found.reserved) for _, found in alone) > _FILLED_BY_CLIQUES * embedder.qubits
    chips = _tiled(embedder, patterns, method) if crowded and method in ("auto", "fast") else []
    left = set(range(len(patterns))).difference(*(chip.embeddings for chip in chips))
    for position in sorted(left, key=lambda i: (-patterns[i].size, i)):  # first fit
        way, on_its_own = alone[position]
        for chip in chips:
            room = embedder.qubits - len(chip.used) >= len(on_its_own.reserved) * _ROOM_NEEDED[way]
            if room and (found := embedder.beside(patterns[position], way, chip.used)):
                chip.place(position, found)
                break
        else:
            chips.append(_Chip())
            chips[-1].place(position, on_its_own)
    return [chip.embeddings for chip in chips]


def _tiled(embedder: Embedder, patterns: Sequence[Pattern], method: str) -> list[_Chip]:
    """Sparse patterns that come many times, as in a batch, on chips that are all alike.

    Compact embeddings fit twice as many as cliques, and take far longer to find. But one chip's
    serve for every chip and every round, however many scenarios are left.
    """
    positions = defaultdict(list)
    for position, pattern in enumerate(patterns):
        positions[pattern].append(position)
    most = max(map(len, positions.values()))
    repeated = [
        pattern
        for pattern, own in positions.items()
        if len(own) > max(most // 2, 1) and len(pattern.pairs) < _DENSE * math.comb(pattern.size, 2)
    ]
    repeated.sort(key=lambda pattern: (-pattern.size, pattern.indptr, pattern.indices))
    if not repeated or not (tiles := _tiles(embedder, repeated, method, most)):
        return []
    chips = [_Chip() for _ in range(0, max(len(positions[each]) for each in repeated), len(tiles))]
    for number, pattern in enumerate(repeated):
        for copy, position in enumerate(positions[pattern]):
            chip, tile = divmod(copy, len(tiles))
            chips[chip].place(position, tiles[tile][number])
    return chips


def _tiles(
    embedder: Embedder, patterns: Sequence[Pattern], method: str, most: int
) -> list[list[Found]]:
    """As many copies of all the patterns as fit one chip."""
    tiles: list[list[Found]] = []
    used: Qubits = frozenset()
    while len(tiles) < most:
        tile = []
        for pattern in patterns:
            found = embedder.beside(pattern, "compact", used)
            found = found or embedder.beside(pattern, embedder.alone(pattern, method)[0], used)
            if not found:
                return tiles
            tile.append(found)
            used |= found.reserved
        tiles.append(tile)
    return tiles
