// Projected energies: E - E_ref = sum_j <trial|H - E_ref|j> N_j / sum_j <trial|j> N_j.
#pragma once

#include "neighbours.h"
#include "spawn.h"

namespace gpuqmc {

// Each determinant keeps its own term of the numerators, so a step needs no look-up for them.
template <class Codec>
KERNEL_FN Description description_of(const Context& c, const typename Codec::Key& key, u64 hash,
                                     i64 core_place) {
  const auto bits = Codec::decode(c.space, key);
  Description description{excitation_energy(c, bits), 0, 0, kReference};
  const bool closed = is_closed(bits);
  const auto add_term = [&](i64 t, const typename Codec::Determinant& leading, int level,
                            bool trails) {
    const float element =
        pair_factor(c.space, closed, is_closed(leading), trails) *
        (level ? float(off_diagonal(c, leading, bits)) : in_hartree(c, description.energy));
    description.trial += c.trial.coefficients[t] * element;
    if (t == 0) description.reference += element;
  };
  for_each_neighbour<Codec>(c.space, c.trial.roster, bits, hash, add_term);

  const auto& reference = bits_at<Codec>(c.trial.roster.bits, 0);
  int level = excitation_level(reference, bits);
  if (parity(c.space)) level = smaller(level, excitation_level(partner_of(reference), bits));
  if (level) description.role = -smaller(larger(level, 2), kMostLevel);
  if (core_place >= 0) description.role = i32(core_place);
  return description;
}

// After the reference, core or trial function has changed.
template <class Codec>
KERNEL_FN void describe(const Context& c, i64 row) {
  const auto& key = key_at<Codec>(c.walkers.index.keys, row);
  const i64 core_place = find<Codec>(c.core.index, c.walkers.index.hashes[row], key);
  c.walkers.descriptions[row] =
      description_of<Codec>(c, key, c.walkers.index.hashes[row], core_place);
}

template <class Codec>
KERNEL_FN void measure(const Context& c, i64 row, Totals& totals) {
  const Description description = c.walkers.descriptions[row];
  float weight = c.walkers.weights[row];
  if (overflows(weight)) totals.peaks.overflow = 1, weight = 0;
  const i64 size = to_fixed(magnitude(weight));
  add_to(totals.sums.population, size);
  add_to(totals.sums.trial_numerator, to_fixed(description.trial * weight));
  add_to(totals.sums.reference_numerator, to_fixed(description.reference * weight));
  totals.sums.whole_walkers += size >> kWeightBits;
  totals.sums.initiators += is_initiator(c.step, {weight, description.role});
  raise_to(totals.peaks.weight, size);
  raise_to(totals.peaks.energy, description.energy);
}

template <class Codec>
KERNEL_FN void overlap(const Context& c, i64 t, Totals& totals) {
  if (!is_ours(c.step, c.trial.hashes[t])) return;
  const i64 row = find<Codec>(c.walkers.index, c.trial.hashes[t], key_at<Codec>(c.trial.keys, t));
  if (row < 0 || overflows(c.walkers.weights[row])) return;
  const float weight = c.walkers.weights[row];
  totals.sums.trial_denominator += to_fixed(c.trial.coefficients[t] * weight);
  if (t == 0) totals.sums.reference_denominator += to_fixed(weight);
}

}  // namespace gpuqmc
