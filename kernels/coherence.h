// Under the linked shift, the trial function's rows spawn outside the core as one.
//
// Many of them feed a row j, with either sign, but in a step j seldom gets more than one spawn. So
// the spawns would hardly annihilate, and most of the list would be noise. The search that gives j
// its term in the projected energy also finds all that it should get. Each spawn keeps its size,
// times the share of that which does not cancel:
//
//     spawn  <-  |spawn| (-sum_k H_jk N_k) / sum_k |H_jk N_k|.
//
// The sizes add up to tau sum_k |H_jk N_k| on average, whatever their odds, so the mean is right.
#pragma once

#include "annihilate.h"
#include "inflow.h"
#include "linked.h"

namespace gpuqmc {

constexpr int kRowsPerSample = 8;        // for the mean worth
constexpr float kLargestRounded = 1.5f;  // of n_a. After its pace, that makes no initiator

// Calls visit(spawn) on those that fall on the determinant of the first.
template <class Codec, class Visit>
KERNEL_FN void for_each_onto(const Context& c, i64 first, Visit visit) {
  auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  for (i64 k = first; k < c.spawns.count && spawns[k].hash == spawns[first].hash; ++k)
    if (spawns[k].key == spawns[first].key) visit(spawns[k]);
}

// A search is dear, so spawns that would add little to the energy are first rounded by chance. That
// goes by their size times Phi. Low rows count for less, as their searches are long and more of
// their spawns cancel. Returns the factor on the spawns.
template <class Codec>
KERNEL_FN float rounding_by_guide(const Context& c, const Spawn<Codec>& first, float size) {
  const auto bits = Codec::decode(c.space, first.key);
  const int row_class = class_of(c, bits);
  if (row_class > kQuadruples) return 1;
  const Random random = draw(c.links.seed, c.step.number, first.hash, 1);
  const float of_class = float(1 << row_class) / (1 << kQuadruples);
  const float worth = of_class * size * magnitude(cluster_coefficient(c, bits, random.x));
  if (random.z % kRowsPerSample == 0) {
    add_to_link(c, first.hash, kWorthPlace, link_to_fixed(worth));
    add_to_link(c, first.hash, kWorthCountPlace, link_to_fixed(1));
  }
  const float odds =
      larger(worth / c.links.least_worth, size / (kLargestRounded * c.step.threshold));
  return odds < 1 ? float(uniform(random.y) < odds) / odds : 1;
}

// True at most once for each determinant: if it may be born, or has spawns to make coherent. An
// initiator has so many that they annihilate by themselves.
template <class Codec>
KERNEL_FN bool prepare_search(const Context& c, i64 place) {
  const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  if (!is_first_onto(spawns, place)) return false;
  const i64 row = find<Codec>(c.walkers.index, spawns[place].hash, spawns[place].key);
  if (row >= 0 && Linked::is_open(c, row)) return false;
  i64 size = 0;
  bool has_others = false;
  for_each_onto<Codec>(c, place, [&](const Spawn<Codec>& spawn) {
    const bool is_coherent = spawn.origin & kFromTrial;
    size += is_coherent ? to_fixed(magnitude(spawn.amplitude)) : 0;
    has_others |= !is_coherent & (spawn.amplitude != 0);
  });
  const float factor = size ? rounding_by_guide(c, spawns[place], from_fixed(size)) : 0;
  for_each_onto<Codec>(c, place, [&](Spawn<Codec>& spawn) {
    if (spawn.origin & kFromTrial) spawn.amplitude *= factor;
  });
  return factor != 0 || (has_others && row < 0);
}

// The first spawn then keeps what a new row needs, in fields that have done their work.
template <class Codec>
KERNEL_FN void make_coherent(const Context& c, i64 place, const typename Codec::Determinant& bits,
                             const InflowSums& sums) {
  const float share = -float(sums.walkers) / float(larger(sums.size, 1ll));
  for_each_onto<Codec>(c, place, [&](Spawn<Codec>& spawn) {
    if (spawn.origin & kFromTrial) spawn.amplitude = share * magnitude(spawn.amplitude);
  });
  auto& first = spawn_at<Codec>(c.spawns.records, place);
  const Description description = sums.description(c, bits, -1);
  first.energy = description.energy;
  first.origin = u64(float_bits(description.trial)) << 32 | float_bits(description.reference);
}

// What `insert` does for a spawn that has been through that.
template <class Codec>
KERNEL_FN void insert_described(const Context& c, i64 place) {
  if (c.spawns.newborn[place] == 0) return;
  const auto& first = spawn_at<Codec>(c.spawns.records, place);
  fill_row<Codec>(
      c, place,
      {first.energy, float_of_bits(u32(first.origin >> 32)), float_of_bits(u32(first.origin)),
       class_of(c, Codec::decode(c.space, first.key))});
}

}  // namespace gpuqmc
