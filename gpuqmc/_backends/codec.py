"""Chooses a key codec of kernels/codec.h, and makes its tables."""

from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.typing import NDArray

_MASK = 2**64 - 1


def splitmix(seed: int, draw: int) -> int:
    """Output number `draw` of SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (seed + (draw + 1) * 0x9E3779B97F4A7C15) & _MASK
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _MASK
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _MASK
    return z ^ z >> 31


@dataclass(frozen=True)
class Codec:
    name: str
    orbitals: int
    electrons: tuple[int, int]
    parity: int = 0  # of spin pairs

    @classmethod
    def narrowest(cls, orbitals: int, electrons: tuple[int, int]) -> "Codec":
        if orbitals <= 64:
            return cls("NarrowCodec", orbitals, electrons)
        ranks_fit = all(comb(orbitals, count) < 2**63 for count in electrons)
        return cls("RankCodec" if ranks_fit else "WideCodec", orbitals, electrons)

    @property
    def key_words(self) -> int:
        return 8 if self.name == "WideCodec" else 2

    @property
    def string_words(self) -> int:
        return 1 if self.name == "NarrowCodec" else 4

    @property
    def spawn_words(self) -> int:
        """The size of a Spawn: hash, origin, two floats, key."""
        return 3 + self.key_words

    def to_bits(self, occupations: NDArray[np.bool_]) -> NDArray[np.uint64]:
        """[..., spin, orbital] -> [..., spin, word]."""
        padded = np.zeros((*occupations.shape[:-1], 64 * self.string_words), bool)
        padded[..., : self.orbitals] = occupations
        return np.packbits(padded, axis=-1, bitorder="little").view(np.uint64)

    def to_occupations(self, bits: NDArray[np.uint64]) -> NDArray[np.bool_]:
        flags = np.unpackbits(np.ascontiguousarray(bits).view(np.uint8), axis=-1, bitorder="little")
        return flags[..., : self.orbitals].astype(bool)

    def tables(self) -> dict[str, object]:
        """Fields of `Space`. The hashes order the stored list, so they can never change."""
        n = self.orbitals
        binomials = [
            [min(comb(p, k), _MASK) for p in range(n)] for k in range(max(self.electrons) + 1)
        ]
        set_bits = [bytes(p for p in range(8) if byte >> p & 1) for byte in range(256)]
        hashes = np.array([splitmix(0, p) for p in range(2 * n)], np.uint64)
        if self.parity:
            hashes[n:] = hashes[:n] << 32 | hashes[:n] >> 32
        return {
            "orbital_hashes": hashes,
            "parity": self.parity,
            "binomials": np.array(binomials, np.uint64),
            "byte_orbitals": np.array([int.from_bytes(b, "little") for b in set_bits], np.uint64),
            "orbitals": n,
            "alpha": self.electrons[0],
            "beta": self.electrons[1],
        }
