// Determinants as bit strings, and the excitations between them.
#pragma once

#include "records.h"

namespace gpuqmc {

constexpr int kListPadding = 8;  // a codec may write this far past an occupied list

// A GPU kernel is compiled for one system, so that loops over electrons unroll.
#ifdef GPUQMC_ORBITALS
constexpr int kListLength = GPUQMC_ALPHA + GPUQMC_BETA + kListPadding;
KERNEL_FN int orbitals(const Space&) { return GPUQMC_ORBITALS; }
KERNEL_FN int alphas(const Space&) { return GPUQMC_ALPHA; }
KERNEL_FN int betas(const Space&) { return GPUQMC_BETA; }
KERNEL_FN int parity(const Space&) { return GPUQMC_PARITY; }
#else
constexpr int kListLength = kMaxElectrons + kListPadding;
KERNEL_FN int orbitals(const Space& space) { return space.orbitals; }
KERNEL_FN int alphas(const Space& space) { return space.alpha; }
KERNEL_FN int betas(const Space& space) { return space.beta; }
KERNEL_FN int parity(const Space& space) { return space.parity; }
#endif
KERNEL_FN int electrons(const Space& space) { return alphas(space) + betas(space); }
KERNEL_FN int electrons(const Space& space, int spin) {
  return spin ? betas(space) : alphas(space);
}
KERNEL_FN int irrep(const Space& space, int spin, int p) {
  return space.irreps[spin * orbitals(space) + p];
}
// Which copy of a table this spin reads.
KERNEL_FN int table_of(const Space& space, int spin) { return spin & space.unrestricted; }

// i -> a and j -> b. A single excitation has j = i and b = a, with equal spins.
struct Excitation {
  int i, j, a, b, spin_i, spin_j;

  KERNEL_FN bool single() const { return (i == j) & (spin_i == spin_j); }
  KERNEL_FN Excitation reversed() const { return {a, b, i, j, spin_i, spin_j}; }
};

// Creation operators stand in ascending order, alpha before beta.
template <int W>
struct Bits {
  u64 word[2][W];

  KERNEL_FN bool holds(int spin, int p) const { return word[spin][place(p)] >> (p & 63) & 1; }
  KERNEL_FN void flip(int spin, int p) { word[spin][place(p)] ^= 1ull << (p & 63); }

  KERNEL_FN int count_below(int spin, int p) const {
    int count = count_bits(word[spin][place(p)] & ((1ull << (p & 63)) - 1));
    for (int w = 0; w < W - 1; ++w) count += w < place(p) ? count_bits(word[spin][w]) : 0;
    return count;
  }

  // Calls visit(p) on the occupied orbitals of one spin, in ascending order.
  template <class Visit>
  KERNEL_FN void for_each(int spin, Visit visit) const {
    ROLLED_ON_GPU
    for (int w = 0; w < W; ++w)
      for (u64 rest = word[spin][w]; rest; rest &= rest - 1) visit(64 * w + lowest_bit(rest));
  }

  // Moves one electron, and returns 1 if that changes the sign.
  KERNEL_FN int hop(int spin, int from, int to) {
    flip(spin, from);
    const int passed = count_below(spin, from) + count_below(spin, to);
    flip(spin, to);
    return passed & 1;
  }

  // Applies the excitation, and returns its fermionic sign.
  KERNEL_FN float excite(const Excitation& x) {
    const int first = hop(x.spin_i, x.i, x.a);
    const int second = hop(x.spin_j, x.j, x.single() ? x.j : x.b);  // from j to j changes nothing
    return float(1 - 2 * (first ^ second));
  }

 private:
  KERNEL_FN static int place(int p) { return W == 1 ? 0 : p >> 6; }
};

template <int W>
KERNEL_FN int excitation_level(const Bits<W>& x, const Bits<W>& y) {
  int differences = 0;
  for (int spin = 0; spin < 2; ++spin)
    for (int w = 0; w < W; ++w) differences += count_bits(x.word[spin][w] ^ y.word[spin][w]);
  return differences / 2;
}

// For determinants one or two levels apart.
template <int W>
KERNEL_FN Excitation excitation_between(const Bits<W>& from, const Bits<W>& to) {
  Excitation x{};
  int holes = 0, particles = 0;
  for (int spin = 0; spin < 2; ++spin) {
    ROLLED_ON_GPU
    for (int w = 0; w < W; ++w)
      for (u64 rest = from.word[spin][w] ^ to.word[spin][w]; rest; rest &= rest - 1) {
        const int p = 64 * w + lowest_bit(rest);
        if (from.word[spin][w] >> (p & 63) & 1) {
          x.j = p, x.spin_j = spin;
          if (holes++ == 0) x.i = p, x.spin_i = spin;
        } else {
          x.b = p;
          if (particles++ == 0) x.a = p;
        }
      }
  }
  return x;
}

KERNEL_FN u64 lowest_bits(int count) {
  return count <= 0 ? 0 : count >= 64 ? ~0ull : (1ull << count) - 1;
}

// Occupations are n_p = v_p + d_p, where the vacuum v fills the lowest orbitals. Calls
// visit(spin, p, d_p) on the few orbitals where d_p is not 0.
template <int W, class Visit>
KERNEL_FN void for_each_deviation(const Space& space, const Bits<W>& bits, Visit visit) {
  for (int spin = 0; spin < 2; ++spin) {
    ROLLED_ON_GPU
    for (int w = 0; w < W; ++w) {
      const u64 lowest = lowest_bits(electrons(space, spin) - 64 * w);
      for (u64 rest = bits.word[spin][w] ^ lowest; rest; rest &= rest - 1)
        visit(spin, 64 * w + lowest_bit(rest), lowest >> lowest_bit(rest) & 1 ? -1 : 1);
    }
  }
}

// A determinant's hash is the XOR of its orbitals' hashes, so a child's takes four look-ups.
template <int W>
KERNEL_FN u64 hash_of(const Space& space, const Bits<W>& bits) {
  u64 hash = 0;
  for (int spin = 0; spin < 2; ++spin)
    bits.for_each(spin, [&](int p) { hash ^= space.orbital_hashes[spin * orbitals(space) + p]; });
  return hash;
}

// The spin orbitals that an excitation empties or fills. A single's last two are one, and cancel.
struct Flips {
  u32 i, a, j, b;
};

KERNEL_FN Flips flips_of(const Space& space, const Excitation& x) {
  const u32 first = -x.spin_i & orbitals(space), second = -x.spin_j & orbitals(space);
  return {first + x.i, first + x.a, second + x.j, second + (x.single() ? x.j : x.b)};
}

KERNEL_FN u64 child_hash(const Space& space, u64 parent_hash, const Flips& flips) {
  const u64* hashes = space.orbital_hashes;
  return parent_hash ^ hashes[flips.i] ^ hashes[flips.a] ^ hashes[flips.j] ^ hashes[flips.b];
}

}  // namespace gpuqmc
