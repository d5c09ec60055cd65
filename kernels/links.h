// The links: what the linked shift's rejected spawns are worth, by the guide Phi. See linked.h.
//
// Phi is dear, so only a sample of them is weighed, with odds that follow a cheap score.
#pragma once

#include "cluster.h"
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

// A reference has no links, so its first place counts what the weighing costs. Phi is slow above
// quadruples.
constexpr int kCostPlace = 0;
constexpr float kUsualCost = 1, kHighCost = 3;

// Where a rejected spawn is summed, and above that its thinning k: it stands for 2^k like it.
struct Link {
  static constexpr int kPlaceBits = 7, kMostThinning = 7;

  int code = 0;  // for a spawn that is not weighed

  KERNEL_FN bool is_weighed() const { return code != 0; }
  KERNEL_FN int place() const { return code & ((1 << kPlaceBits) - 1); }
  KERNEL_FN int thinning() const { return code >> kPlaceBits; }
  KERNEL_FN int target_level() const {
    return place() / kLinkKinds + place() % kLinkKinds - kMostRise;
  }
};
static_assert(kLinkPlaces <= 1 << Link::kPlaceBits);
static_assert(Link::kMostThinning < 1 << (kNoteBits - Link::kPlaceBits));

// A score is a logarithm to base 2, in eighths. A float's exponent and first digits give one.
constexpr int kScoreBits = 3, kMantissaBits = 23, kExponentBias = 127;

KERNEL_FN int score_of(float x) {
  return int(float_bits(magnitude(x)) >> (kMantissaBits - kScoreBits)) -
         (kExponentBias << kScoreBits);
}

// The orbitals' part of the score of Phi on a determinant. Its level has the other part.
KERNEL_FN int score_of(const Context& c, const u8* occupied) {
  const i32 *alpha = c.links.scores, *beta = alpha + orbitals(c.space);
  int score = 0;
  for (int k = 0; k < alphas(c.space); ++k) score += alpha[occupied[k]];
  for (int k = alphas(c.space); k < electrons(c.space); ++k) score += beta[occupied[k]];
  return score;
}

KERNEL_FN int child_score(const Context& c, int parent_score, const Flips& flips, int level) {
  const i32* scores = c.links.scores;
  return parent_score + scores[flips.a] - scores[flips.i] + scores[flips.b] - scores[flips.j] +
         scores[2 * orbitals(c.space) + level];
}

// By how many levels an excitation takes its parent away from a reference.
template <int W>
KERNEL_FN int rise_of(const Bits<W>& reference, const Excitation& x) {
  const int one = reference.holds(x.spin_i, x.i) - reference.holds(x.spin_i, x.a);
  const int two = reference.holds(x.spin_j, x.j) - reference.holds(x.spin_j, x.b);
  return one + !x.single() * two;
}

// Of a spawn, should it be rejected, which an initiator's never is. Where Phi times the spawn is
// about 2^-k, one in 2^k is weighed. It takes the lowest bits of `random`, which rounding does not
// use.
template <class Codec>
KERNEL_FN Link link_of(const Context& c, const Parent& parent, int parent_score,
                       const Excitation& x, float amplitude, u32 random) {
  const int row_class = larger(class_in(parent.role), kDoubles);
  const int rise = rise_of(bits_at<Codec>(c.cluster.reference, 0), x);
  const int score =
      child_score(c, parent_score, flips_of(c.space, x), row_class + rise) + score_of(amplitude);
  const int thinning = smaller(larger(-score >> kScoreBits, 0), Link::kMostThinning);
  const bool is_weighed = !parent.initiator & ((random & ((1u << thinning) - 1)) == 0);
  return {is_weighed * (place_of_rise(row_class, rise) + (thinning << Link::kPlaceBits))};
}

// Threads that add to different stripes do not wait for each other.
KERNEL_FN void add_to_link(const Context& c, u64 hash, int place, i64 term) {
  atomic_add(c.links.sums + multiply_high(hash, kLinkStripes) * kLinkPlaces + place, term);
}

KERNEL_FN i64 link_to_fixed(float term) { return nearest_integer(term * kLinkScale); }

KERNEL_FN u32 weighing_random(const Context& c, u64 hash) {
  return u32((hash ^ c.links.seed ^ c.step.number) * kGoldenRatio >> 32);
}

// Calls add(place, term) for a rejected spawn of -tau H_ji N_i, whose target has this Phi.
template <class Add>
KERNEL_FN void add_link_terms(Link link, float amplitude, float coefficient, Add add) {
  add(link.place(), link_to_fixed(-float(1 << link.thinning()) * amplitude * coefficient));
  add(kCostPlace, link_to_fixed(link.target_level() > kQuadruples ? kHighCost : kUsualCost));
}

template <int W>
KERNEL_FN void weigh_rejected(const Context& c, u64 parent_hash, Link link, const Bits<W>& bits,
                              u64 hash, float amplitude) {
  add_link_terms(link, amplitude, cluster_coefficient(c, bits, weighing_random(c, hash)),
                 [&](int place, i64 term) { add_to_link(c, parent_hash, place, term); });
}

// Phi on the determinants of a batch, and their classes.
template <class Codec>
KERNEL_FN void cluster_coefficients(const Context& c, i64 place) {
  const auto& bits = bits_at<Codec>(c.batch.bits, place);
  const u32 random = draw(c.links.seed, 0, c.batch.hashes[place], 0).x;
  c.batch.elements[place] = cluster_coefficient(c, bits, random);
  c.batch.columns[place] = class_of(c, bits);
}

}  // namespace gpuqmc
