// Spin pairs (Smeyers and Doreste-Suarez, 1973): with M_s = 0, one row stands for
// |I> = (|alpha, beta> + parity |beta, alpha>) / sqrt(2), or for a closed shell alone.
//
// H keeps the parity, so <J|H|I> is a sum over J's partners from just one of I's. A row is stored
// as its leading partner, and spawns from that like any determinant.
#pragma once

#include "determinant.h"

namespace gpuqmc {

template <int W>
KERNEL_FN Bits<W> partner_of(const Bits<W>& bits) {
  Bits<W> partner;
  for (int w = 0; w < W; ++w)
    partner.word[0][w] = bits.word[1][w], partner.word[1][w] = bits.word[0][w];
  return partner;
}

// With no branch, and on a GPU with no second copy in registers.
template <int W>
KERNEL_FN Bits<W> partner_if(bool flips, const Bits<W>& bits) {
  Bits<W> chosen;
  ROLLED_ON_GPU
  for (int w = 0; w < W; ++w) {
    const u64 swapped = (bits.word[0][w] ^ bits.word[1][w]) & -u64(flips);
    chosen.word[0][w] = bits.word[0][w] ^ swapped, chosen.word[1][w] = bits.word[1][w] ^ swapped;
  }
  return chosen;
}

template <int W>
KERNEL_FN bool is_closed(const Bits<W>& bits) {
  u64 open = 0;
  for (int w = 0; w < W; ++w) open |= bits.word[0][w] ^ bits.word[1][w];
  return open == 0;
}

template <int W>
KERNEL_FN bool has_partner(const Space& space, const Bits<W>& bits) {
  return parity(space) && !is_closed(bits);
}

// A beta orbital's hash is the alpha one's with its halves exchanged, and so is a partner's.
// The greater half leads for some pairs and the lesser for others, which keeps hashes uniform.
KERNEL_FN u64 row_hash(const Space& space, u64 hash) {
  const u32 high = u32(hash >> 32), low = u32(hash);
  const bool trails = (parity(space) != 0) & ((high > low) == ((high ^ low) & 1));
  return hash ^ ((hash ^ (u64(low) << 32 | high)) & -u64(trails));
}

// Whether a determinant is stored as its partner. The strings decide if the hashes are the same.
template <int W>
KERNEL_FN bool trails(const Space& space, const Bits<W>& bits, u64 hash) {
  if (!parity(space) || u32(hash >> 32) != u32(hash)) return row_hash(space, hash) != hash;
  bool lesser = false;
  for (int w = 0; w < W; ++w)
    if (bits.word[0][w] != bits.word[1][w]) lesser = bits.word[0][w] < bits.word[1][w];
  return lesser;
}

// What <to|H|from> counts in the element between their rows.
template <class Real = float>
KERNEL_FN Real pair_factor(const Space& space, bool from_closed, bool to_closed, bool to_trails) {
  constexpr Real kRootTwo = Real(1.4142135623730951);
  if (!parity(space)) return 1;
  if (to_closed) return parity(space) < 0 ? 0 : from_closed ? 1 : kRootTwo;
  return Real(1 + to_trails * (parity(space) - 1)) * (from_closed ? kRootTwo / 2 : 1);
}

// Turns a row's determinant into its child's row, and returns the sign and factor that go with it.
template <int W>
KERNEL_FN float excite_row(const Space& space, Bits<W>& bits, const Excitation& x, u64 child_hash) {
  if (!parity(space)) return bits.excite(x);
  const bool from_closed = is_closed(bits);
  const float sign = bits.excite(x);
  const bool flip = trails(space, bits, child_hash);
  bits = partner_if(flip, bits);
  return sign * pair_factor(space, from_closed, is_closed(bits), flip);
}

}  // namespace gpuqmc
