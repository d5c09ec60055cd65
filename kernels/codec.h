// Keys: how a determinant is stored. Nothing outside this file knows what their bits mean.
//
// A codec turns a key into bit strings and back, lists its occupied orbitals (alpha, then beta,
// each ascending), and says whether it holds an orbital. A plain key can say so from the two
// halves of one word, with no branch.
#pragma once

#include "determinant.h"

namespace gpuqmc {

template <int N>
struct Words {
  u64 word[N];

  KERNEL_FN bool operator==(const Words& other) const {
    u64 differences = 0;
    for (int w = 0; w < N; ++w) differences |= word[w] ^ other.word[w];
    return differences == 0;
  }
};

// The bit strings themselves, W words a spin.
template <int W>
struct StringCodec {
  using Key = Words<2 * W>;
  using Determinant = Bits<W>;

  KERNEL_FN static Determinant decode(const Space&, const Key& key) {
    Determinant bits;
    for (int w = 0; w < 2 * W; ++w) bits.word[w / W][w % W] = key.word[w];
    return bits;
  }

  KERNEL_FN static Key encode(const Space&, const Determinant& bits) {
    Key key;
    for (int w = 0; w < 2 * W; ++w) key.word[w] = bits.word[w / W][w % W];
    return key;
  }

  KERNEL_FN static void list(const Space& space, const Key& key, u8* occupied) {
    if constexpr (W == 1) {
      const int both = smaller(alphas(space), betas(space));
      u64 alpha = key.word[0], beta = key.word[1];
      u8* of_beta = occupied + alphas(space);
      int k = 0;
      ROLLED_ON_GPU
      for (; k < both; ++k, alpha &= alpha - 1, beta &= beta - 1)
        occupied[k] = u8(lowest_bit(alpha)), of_beta[k] = u8(lowest_bit(beta));
      for (; k < alphas(space); ++k, alpha &= alpha - 1) occupied[k] = u8(lowest_bit(alpha));
      for (; k < betas(space); ++k, beta &= beta - 1) of_beta[k] = u8(lowest_bit(beta));
    } else {
      for (int spin = 0; spin < 2; ++spin)
        decode(space, key).for_each(spin, [&](int p) { *occupied++ = u8(p); });
    }
  }

  KERNEL_FN static bool is_plain(const Key&) { return W == 1; }
  KERNEL_FN static u32 word_holds(u32 low, u32 high, int p) {
    return (p < 32 ? low : high) & 1u << (p & 31);
  }

  KERNEL_FN static bool holds(const Space&, const Key& key, const u8*, int spin, int p) {
    const u64 word = W == 1 ? (spin ? key.word[1] : key.word[0]) : key.word[spin * W + (p >> 6)];
    return word >> (p & 63) & 1;
  }
};

// One word a spin, for any number of orbitals while C(orbitals, electrons) < 2^63.
//
// In general the word is the string's rank in the combinatorial number system, sum_k C(p_k, k),
// with bit 63 set. Unranking is slow, and nearly every string that a run meets has at most six
// electrons above the lowest 15 orbitals. Such a string is always spelt out instead: those
// electrons' orbitals in bytes 0 to 5, and the lowest 15 orbitals in bits 48 to 62.
struct RankCodec {
  using Key = Words<2>;
  using Determinant = Bits<4>;

  KERNEL_FN static Determinant decode(const Space& space, const Key& key) {
    Determinant bits{};
    for (int spin = 0; spin < 2; ++spin) {
      const u64 word = key.word[spin];
      if (word & kRanked) {
        unrank(space, word, electrons(space, spin), [&](int, int p) { bits.flip(spin, p); });
      } else {
        bits.word[spin][0] = word >> kLowShift;
        for (u64 rest = word & kHighBytes; rest; rest >>= 8) bits.flip(spin, int(rest & 255));
      }
    }
    return bits;
  }

  KERNEL_FN static Key encode(const Space& space, const Determinant& bits) {
    Key key;
    for (int spin = 0; spin < 2; ++spin) {
      const u64 low = bits.word[spin][0] & ((1 << kLowOrbitals) - 1);
      u64 word = 0;
      int k = 0;
      if (electrons(space, spin) - count_bits(low) <= kLowShift / 8) {
        for (int w = 0; 64 * w < orbitals(space); ++w)
          for (u64 rest = bits.word[spin][w] ^ (w ? 0 : low); rest; rest &= rest - 1)
            word |= u64(64 * w + lowest_bit(rest)) << 8 * k++;
        key.word[spin] = word | low << kLowShift;
      } else {
        bits.for_each(spin, [&](int p) { word += binomial(space, p, ++k); });
        key.word[spin] = word | kRanked;
      }
    }
    return key;
  }

  KERNEL_FN static void list(const Space& space, const Key& key, u8* occupied) {
    for (int spin = 0; spin < 2; ++spin, occupied += alphas(space)) {
      const u64 word = key.word[spin], low = word >> kLowShift;
      if (word & kRanked) {
        unrank(space, word, electrons(space, spin), [&](int k, int p) { occupied[k] = u8(p); });
      } else {
        store_bytes(occupied, space.byte_orbitals[low & 255]);
        store_bytes(occupied + count_bits(low & 255), space.byte_orbitals[low >> 8] + 8 * kOnes);
        store_bytes(occupied + count_bits(low), word);
      }
    }
  }

  KERNEL_FN static bool is_plain(const Key& key) {
    return !((key.word[0] | key.word[1]) & kRanked);
  }

  KERNEL_FN static u32 word_holds(u32 low, u32 high, int p) {
    const u32 ones = u32(kOnes), everywhere = p * ones;
    const auto zero_bytes = [&](u32 x) { return (x - ones) & ~x & ones << 7; };
    const u32 in_bytes = zero_bytes(low ^ everywhere) | (zero_bytes(high ^ everywhere) & 0xFFFF);
    const u32 in_mask = high >> ((kLowShift + p) & 31) & 1;
    return p < kLowOrbitals ? in_mask : in_bytes;
  }

  KERNEL_FN static bool holds(const Space& space, const Key& key, const u8* occupied, int spin,
                              int p) {
    const u64 word = spin ? key.word[1] : key.word[0];
    if (!(word & kRanked)) return word_holds(u32(word), u32(word >> 32), p);
    bool found = false;
    for (int k = 0; k < electrons(space, spin); ++k)
      found |= occupied[spin * alphas(space) + k] == p;
    return found;
  }

 private:
  static constexpr int kLowOrbitals = 15, kLowShift = 48;
  static constexpr u64 kRanked = 1ull << 63, kHighBytes = (1ull << kLowShift) - 1;
  static constexpr u64 kOnes = 0x0101010101010101;

  KERNEL_FN static u64 binomial(const Space& space, int p, int k) {
    return space.binomials[k * orbitals(space) + p];
  }

  // Calls visit(place, orbital), from the highest electron down.
  template <class Visit>
  KERNEL_FN static void unrank(const Space& space, u64 word, int count, Visit visit) {
    u64 rank = word & ~kRanked;
    for (int k = count, p = orbitals(space) - 1; k > 0; --k, --p) {
      while (binomial(space, p, k) > rank) --p;
      rank -= binomial(space, p, k);
      visit(k - 1, p);
    }
  }
};

using NarrowCodec = StringCodec<1>;  // up to 64 orbitals
using WideCodec = StringCodec<4>;    // up to 256, where ranks don't fit

template <class Codec>
KERNEL_FN typename Codec::Key& key_at(const u64* keys, i64 row) {
  return reinterpret_cast<typename Codec::Key*>(const_cast<u64*>(keys))[row];
}

template <class Codec>
KERNEL_FN typename Codec::Determinant& bits_at(const u64* bits, i64 row) {
  return reinterpret_cast<typename Codec::Determinant*>(const_cast<u64*>(bits))[row];
}

}  // namespace gpuqmc
