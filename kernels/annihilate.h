// Annihilation: spawns, sorted by hash, are summed by key and merged into the list.
#pragma once

#include "estimators.h"

namespace gpuqmc {

// Whether a spawn is the first onto its determinant. Unequal keys may share a hash.
template <class Codec>
KERNEL_FN bool is_first_onto(const Spawn<Codec>* spawns, i64 place) {
  for (i64 k = place - 1; k >= 0 && spawns[k].hash == spawns[place].hash; --k)
    if (spawns[k].key == spawns[place].key) return false;
  return true;
}

// Of the spawns from `begin` that fall on the determinant of `first`, up to `end` at most.
template <class Codec>
KERNEL_FN i64 sum_onto(const Spawn<Codec>* spawns, i64 first, i64 begin, i64 end) {
  i64 sum = 0;
  for (i64 k = begin; k < end && spawns[k].hash == spawns[first].hash; ++k)
    if (spawns[k].key == spawns[first].key) add_to(sum, to_fixed(spawns[k].amplitude));
  return sum;
}

// Gives a determinant the sum of its spawns, of which the first is at `place`.
template <class Codec, class Method>
KERNEL_FN void deliver(Method method, const Context& c, i64 place, i64 sum) {
  const auto& spawn = spawn_at<Codec>(c.spawns.records, place);
  if (sum == 0) return;
  const i64 row = find<Codec>(c.walkers.index, spawn.hash, spawn.key);
  if (row >= 0) {
    const Description& description = c.walkers.descriptions[row];
    c.walkers.weights[row] +=
        from_fixed(sum) * method.pace(c, description.energy, description.role);
  } else {
    const Random random = draw(c.step.round_seed, c.step.number, spawn.hash, 0);
    c.spawns.newborn[place] = method.newborn(c, spawn, c.step.gain * from_fixed(sum), random.x);
  }
}

template <class Codec, class Method>
KERNEL_FN void annihilate(Method method, const Context& c, i64 place) {
  const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  c.spawns.newborn[place] = 0;
  if (is_first_onto(spawns, place))
    deliver<Codec>(method, c, place, sum_onto(spawns, place, place, c.spawns.count));
}

// Outside the core, a weight under the method's least becomes that or 0.
template <class Method>
KERNEL_FN float settled_weight(Method method, const Step& step, float weight, i32 role, i32 energy,
                               u32 random) {
  const float least = method.least_weight(step, energy, role);
  const float scaled = step.gain * weight, rounded = round_stochastically(scaled, least, random);
  return is_in_core(role) ? scaled : rounded;
}

// A determinant that empties leaves the list, and its tallies with it.
KERNEL_FN bool stays_listed(float weight, i32 role) { return (weight != 0) | is_in_core(role); }

// A slot of the memo. The same determinants are born again and again, and the search of a long
// trial function is slow. A role of 0 marks an empty slot, so a reference is never remembered.
template <class Codec>
struct Remembered {
  typename Codec::Key key;
  Description description;

  KERNEL_FN bool holds(const typename Codec::Key& wanted) const {
    return description.role != 0 && key == wanted;
  }
};

// Of the spawns that fall on one slot, only the first may use it, so no two threads do.
template <class Codec>
KERNEL_FN Remembered<Codec>* memo_slot(const Context& c, i64 place) {
  auto* memo = reinterpret_cast<Remembered<Codec>*>(c.trial.memo);
  if (!memo) return nullptr;
  const auto slot_of = [&](i64 k) {
    return multiply_high(spawn_at<Codec>(c.spawns.records, k).hash * c.step.ranks,
                         c.trial.memo_slots);
  };
  return place == 0 || slot_of(place - 1) != slot_of(place) ? memo + slot_of(place) : nullptr;
}

// The row that the merge has left for a newly occupied determinant.
template <class Codec>
KERNEL_FN void fill_row(const Context& c, i64 place, const Description& description) {
  const auto& spawn = spawn_at<Codec>(c.spawns.records, place);
  const i64 row = c.spawns.rows[place];
  key_at<Codec>(c.walkers.index.keys, row) = spawn.key;
  c.walkers.index.hashes[row] = spawn.hash;
  c.walkers.weights[row] = c.spawns.newborn[place];
  c.walkers.descriptions[row] = description;
  if (c.walkers.tallies) c.walkers.tallies[row] = {0, 0};
}

}  // namespace gpuqmc
