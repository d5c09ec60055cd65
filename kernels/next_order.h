// What the guide's next order, X, adds to the energy: <X|r>, for the residual of linked.h,
//
//     r_j = sum_i H_ji N_i - (S - S_j) N_j,    with i and j among the non-initiators.
//
// X is some fifty times as dear as Phi, and far smaller. So it is found only on a window of hashes,
// and has no say in the shifts.
#pragma once

#include "linked.h"
#include "quadruples.h"

namespace gpuqmc {

constexpr int kParentsNarrowing = 4;  // of the window: their term is the quieter

// A sample of tau r on one row.
template <class Codec>
struct Remainder {
  const typename Codec::Key* key;
  u64 hash;
  float value = 0;
};

template <class Codec>
KERNEL_FN Remainder<Codec> remainder_of_spawn(const Context& c, i64 place) {
  if (place >= c.spawns.count) return {};
  const auto& spawn = spawn_at<Codec>(c.spawns.records, place);
  const Link link{note_in(spawn.origin)};
  if (!is_set_aside(c, link, spawn.hash)) return {};
  const i64 row = find<Codec>(c.walkers.index, spawn.hash, spawn.key);
  if (row >= 0 && Linked::is_open(c, row)) return {};
  return {&spawn.key, spawn.hash, -float(1 << link.thinning()) * spawn.amplitude};
}

template <class Codec>
KERNEL_FN Remainder<Codec> remainder_of_row(const Context& c, i64 row) {
  if (row >= c.walkers.index.count) return {};
  const u64 hash = c.walkers.index.hashes[row];
  if (!is_in_window(c, hash, c.links.window / kParentsNarrowing) || Linked::is_open(c, row))
    return {};
  const Description description = c.walkers.descriptions[row];
  const float given = c.step.shift - linked_shift(c, description.energy, description.role);
  return {&key_at<Codec>(c.walkers.index.keys, row), hash,
          -c.step.tau * float(kParentsNarrowing) * given * c.walkers.weights[row]};
}

// For the spawn and the row of this number, before the spawns are confirmed.
template <class Codec>
KERNEL_FN void weigh_next_order(const Context& c, i64 item) {
  UNROLL(1)
  for (int is_row = 0; is_row < 2; ++is_row) {
    const auto left =
        is_row ? remainder_of_row<Codec>(c, item) : remainder_of_spawn<Codec>(c, item);
    if (left.value == 0) continue;
    const u32 random = draw(c.links.seed, c.step.number, left.hash, float_bits(left.value)).x;
    float sum = 0;
    for_each_part(c, Codec::decode(c.space, *left.key), random,
                  [&](int reference, const auto& bits, float factor, u32 fresh) {
                    sum += factor * next_order(c, reference, bits, fresh);
                  });
    add_to_link(c, left.hash, kNextOrderPlace, link_to_fixed(left.value * sum));
    add_to_link(c, left.hash, kNextSquaresPlace, square_to_fixed(left.value * sum));
  }
}

}  // namespace gpuqmc
