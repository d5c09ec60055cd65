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
template <class Codec>
KERNEL_FN void deliver(const Context& c, i64 place, i64 sum) {
  const auto& spawn = spawn_at<Codec>(c.spawns.records, place);
  if (sum == 0) return;
  const i64 row = find<Codec>(c.walkers.index, spawn.hash, spawn.key);
  if (row >= 0) {
    float change = from_fixed(sum);
    if (is_linked(c)) {
      const Description description = c.walkers.descriptions[row];
      change *= pace_of(c, in_hartree(c, description.energy), description.role);
    }
    c.walkers.weights[row] += change;
  } else {
    float weight = c.step.gain * from_fixed(sum), least = 1;
    if (is_linked(c)) {
      const auto bits = Codec::decode(c.space, spawn.key);
      const i32 energy = excitation_energy(c, bits);
      weight *= pace_of(c, in_hartree(c, energy), kDouble);
      least = least_weight(c.step, energy, level_of(c.space, bits) <= 2);
    }
    const Random random = draw(c.step.round_seed, c.step.number, spawn.hash, 0);
    c.spawns.newborn[place] = round_stochastically(weight, least, random.x);
  }
}

template <class Codec>
KERNEL_FN void annihilate(const Context& c, i64 place) {
  const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  c.spawns.newborn[place] = 0;
  if (is_first_onto(spawns, place))
    deliver<Codec>(c, place, sum_onto(spawns, place, place, c.spawns.count));
}

// Outside the core, |N_i| < 1 becomes 0 or 1, or the same for the linked shift's least weight.
KERNEL_FN float settled_weight(const Step& step, float weight, i32 role, i32 energy, u32 random) {
  const float least = least_weight(step, energy, role == kDouble);
  const float scaled = step.gain * weight, rounded = round_stochastically(scaled, least, random);
  return role >= 0 ? scaled : rounded;
}

// A determinant that empties leaves the list, and its tallies with it.
KERNEL_FN bool stays_listed(float weight, i32 role) { return (weight != 0) | (role >= 0); }

// A slot of the memo. The same determinants are born again and again, and the search of a long
// trial function is slow. A newborn's role is never 0, so that marks an empty slot.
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
