// Projected energies: E - E_ref = sum_j <trial|H - E_ref|j> N_j / sum_j <trial|j> N_j.
#pragma once

#include "neighbours.h"
#include "spawn.h"

namespace gpuqmc {

// Each determinant keeps its own terms of the numerators, so a step needs no look-up for them.
// Here they are still 0.
template <class Codec>
KERNEL_FN Description bare_description(const Context& c, const typename Codec::Determinant& bits,
                                       i64 core_place) {
  return {excitation_energy(c, bits), 0, 0, role_of(class_of(c, bits), core_place)};
}

// What one member of the trial function adds to them.
struct Terms {
  float trial, reference;
};

// The excitation leads from the member to the determinant.
template <class Codec>
KERNEL_FN Terms terms_of(const Context& c, const Search<Codec>& search, i32 energy,
                         const Neighbour<Codec>& member, const Excitation& x) {
  float element = in_hartree(c, energy);
  if (member.level) {
    element = member.level == 1 ? single_element(c, search.occupied, x)
                                : float(antisymmetrised(c, x.spin_i, x.a, x.i, x.spin_j, x.b, x.j));
    element *= sign_of(member, x);
  }
  element *= pair_factor(c.space, is_closed(search.bits), is_closed(member.bits), member.trails);
  return {c.trial.coefficients[member.row] * element, member.row == 0 ? element : 0};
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
