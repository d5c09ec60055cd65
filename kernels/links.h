// The links: what the linked shift's rejected spawns are worth, by the guide Phi. See linked.h.
//
// Phi is dear, so only a sample of them is weighed, with odds that follow a cheap score.
#pragma once

#include "guide.h"
#include "spawn.h"

namespace gpuqmc {

constexpr float kLinkScale = float(1ll << kLinkBits);
constexpr u64 kGoldenRatio = 0x9E3779B97F4A7C15;  // of 2^64: a product with it mixes the high bits

// A class has a sum for each rise in level from -2 to 2, and then one for the parents themselves.
constexpr int kMostRise = 2, kLinkPlaces = (kMostLevel + 1) * kLinkKinds;

KERNEL_FN int place_of_rise(int row_class, int rise) {
  return row_class * kLinkKinds + kMostRise + rise;
}
KERNEL_FN int place_of_parents(int row_class) { return place_of_rise(row_class, kMostRise + 1); }

// The references have no links, so their places count what the weighing costs, and sum the squares
// of its terms. Two more are for next_order.h. Phi is slow above quadruples.
constexpr int kCostPlace = 0, kSquaresPlace = 1, kNextOrderPlace = 2, kNextSquaresPlace = 3;
constexpr int kWorthPlace = kLinkKinds, kWorthCountPlace = kLinkKinds + 1;  // see coherence.h
constexpr float kUsualCost = 1, kHighCost = 3;

// The class of a rejected spawn's parent, and above that its thinning k: it stands for 2^k like it.
struct Link {
  static constexpr int kMostThinning = 7;

  int code = 0;  // for a spawn that is not weighed

  KERNEL_FN bool is_weighed() const { return code != 0; }
  KERNEL_FN int thinning() const { return code >> kClassBits; }
  // Where it is summed.
  KERNEL_FN int place(int target_level) const {
    const int rise = target_level - class_in(code);
    return place_of_rise(class_in(code), smaller(larger(rise, -kMostRise), kMostRise));
  }
};
static_assert(Link::kMostThinning < 1 << (kNoteBits - kClassBits));

// A score is a logarithm to base 2, in eighths. A float's exponent and first digits give one.
constexpr int kScoreBits = 3, kMantissaBits = 23, kExponentBias = 127;

KERNEL_FN int score_of(float x) {
  return int(float_bits(magnitude(x)) >> (kMantissaBits - kScoreBits)) -
         (kExponentBias << kScoreBits);
}

// What a determinant's orbitals say of Phi on it, in one word: their score, above its holes in the
// orbitals that every reference fills, above its electrons in those that none does. Links::scores
// has each spin orbital's term of that word, then the word of no electrons, and then each level's
// score.
struct Prospect {
  i32 word;

  KERNEL_FN int score() const { return word >> 2 * kCountBits; }
  KERNEL_FN int least_level() const {
    constexpr int kMask = (1 << kCountBits) - 1;
    return larger(word >> kCountBits & kMask, word & kMask);
  }
};

KERNEL_FN Prospect prospect_of(const Context& c, const u8* occupied) {
  const i32 *alpha = c.links.scores, *beta = alpha + orbitals(c.space);
  u32 word = beta[orbitals(c.space)];
  for (int k = 0; k < alphas(c.space); ++k) word += alpha[occupied[k]];
  for (int k = alphas(c.space); k < electrons(c.space); ++k) word += beta[occupied[k]];
  return {i32(word)};
}

KERNEL_FN int child_score(const Context& c, Prospect parent, int row_class, const Flips& flips) {
  const i32* scores = c.links.scores;
  const Prospect child{i32(u32(parent.word) + scores[flips.a] - scores[flips.i] + scores[flips.b] -
                           scores[flips.j])};
  const int level = row_class + child.least_level() - parent.least_level();
  return child.score() + scores[2 * orbitals(c.space) + 1 + level];
}

// Of a spawn, should it be rejected, which an initiator's never is. Where Phi times the spawn is
// about 2^-k, one in 2^k is weighed. It takes the lowest bits of `random`, which rounding does not
// use.
KERNEL_FN Link link_of(const Context& c, const Parent& parent, Prospect prospect,
                       const Excitation& x, float amplitude, u32 random) {
  const int row_class = larger(class_in(parent.role), kDoubles);
  const int score = child_score(c, prospect, row_class, flips_of(c.space, x)) + score_of(amplitude);
  const int thinning = smaller(larger(-score >> kScoreBits, 0), Link::kMostThinning);
  const bool is_weighed = !parent.initiator & ((random & ((1u << thinning) - 1)) == 0);
  return {is_weighed * (row_class + (thinning << kClassBits))};
}

// The links whose targets' hashes are in this window are weighed by the guide's next order too. It
// moves with each step. Rows and spawns are in order of hash, so a GPU's warps are full of them.
// It comes round many times, so that all threads and ranks have their share.
KERNEL_FN bool is_in_window(const Context& c, u64 hash, u64 width) {
  return (hash << kWindowBits) - (c.links.seed + c.step.number * kGoldenRatio) < width;
}

// Such a spawn is stored, although it will be rejected.
KERNEL_FN bool is_set_aside(const Context& c, Link link, u64 target_row_hash) {
  return link.is_weighed() & is_in_window(c, target_row_hash, c.links.window);
}

// Threads that add to different stripes do not wait for each other.
KERNEL_FN void add_to_link(const Context& c, u64 hash, int place, i64 term) {
  atomic_add(c.links.sums + multiply_high(hash, kLinkStripes) * kLinkPlaces + place, term);
}

KERNEL_FN i64 link_to_fixed(float term) { return nearest_integer(term * kLinkScale); }

KERNEL_FN i64 square_to_fixed(float term) {
  return link_to_fixed(smaller(term * term, 1.0f) * float(1 << kSquareBits));
}

KERNEL_FN u32 weighing_random(const Context& c, u64 hash) {
  return u32((hash ^ c.links.seed ^ c.step.number) * kGoldenRatio >> 32);
}

// A rejected spawn of -tau H_ji N_i, as it is weighed.
struct Rejected {
  Link link;
  int target_level;
  float amplitude;

  // Calls add(place, term) for one reference's part of Phi on the target.
  template <class Add>
  KERNEL_FN void add_terms(float part, Add add) const {
    const float term = -float(1 << link.thinning()) * amplitude * part;
    add(link.place(target_level), link_to_fixed(term));
    add(kSquaresPlace, square_to_fixed(term));
    add(kCostPlace, link_to_fixed(target_level > kQuadruples ? kHighCost : kUsualCost));
  }
};

template <int W>
KERNEL_FN void weigh_rejected(const Context& c, u64 parent_hash, Link link, const Bits<W>& bits,
                              u64 hash, float amplitude) {
  const Rejected rejected{link, level_of(c, bits), amplitude};
  for_each_value(c, bits, weighing_random(c, hash), [&](float part) {
    rejected.add_terms(part,
                       [&](int place, i64 term) { add_to_link(c, parent_hash, place, term); });
  });
}

// Phi on the determinants of a batch.
template <class Codec>
KERNEL_FN void cluster_coefficients(const Context& c, i64 place) {
  const auto& bits = bits_at<Codec>(c.batch.bits, place);
  const u32 random = draw(c.links.seed, 0, c.batch.hashes[place], 0).x;
  c.batch.elements[place] = cluster_coefficient(c, bits, random);
}

}  // namespace gpuqmc
