// Death with the adaptive shift: N_i <- N_i [1 - tau (H_ii - E_ref - S_i)].
#pragma once

#include "spawn.h"

namespace gpuqmc {

// p_acc = A_i / (A_i + R_i), and 0 with no tally yet. A checked guess may leave one below 0.
KERNEL_FN float acceptance(const Tally& tally) {
  const i64 accepted = larger(tally.accepted, 0ll), rejected = larger(tally.rejected, 0ll);
  return float(accepted) / float(larger(i64(u64(accepted) + rejected), 1ll));
}

// S_i = D + p_acc (S - D), with p_acc = 1 for an initiator; or the linked shift of its level.
KERNEL_FN float local_shift(const Context& c, i64 row, const Occupant& occupant) {
  const Step& step = c.step;
  if (is_linked(c) && !is_initiator(step, occupant))
    return linked_shift(c, c.walkers.descriptions[row]);
  if (!c.walkers.tallies) return step.shift;
  const float p_acc = acceptance(c.walkers.tallies[row]);
  const float local = step.shift_offset + p_acc * (step.shift - step.shift_offset);
  return is_initiator(step, occupant) ? step.shift : local;
}

// A row's terms of the residual, before death. A heavy row has none, and would only add noise.
template <class Codec>
KERNEL_FN void weigh_residual(const Context& c, i64 row) {
  const Description description = c.walkers.descriptions[row];
  const float weight = c.walkers.weights[row];
  if (description.role >= kReference || magnitude(weight) > 4 * c.step.threshold) return;
  const Residual& residual = c.residual;
  const u64 hash = c.walkers.index.hashes[row];
  const float root = square_root(gap_of(c, description.energy)), held = residual.interval * weight;
  const float excess = local_shift(c, row, {weight, description.role}) - c.step.shift;
  add_to_bin(residual, residual.left_out, hash, held * excess / root);
  add_to_bin(residual, residual.held, hash, held * root / c.step.per_energy);
}

template <class Codec>
KERNEL_FN void die(const Context& c, i64 row) {
  const Step& step = c.step;
  const Description description = c.walkers.descriptions[row];
  const float weight = c.walkers.weights[row],
              shift = local_shift(c, row, {weight, description.role});
  if (c.walkers.tallies) {
    Tally& tally = c.walkers.tallies[row];
    // Halving both keeps p_acc, and keeps the next step's sums in range.
    if (larger(tally.accepted, tally.rejected) >= 1ll << 60)
      tally = {tally.accepted / 2, tally.rejected / 2};
  }
  const float energy = in_hartree(c, description.energy);
  float change = -weight * (step.tau * (energy - shift));
  if (description.role >= 0) change += c.core.changes[description.role];
  c.walkers.weights[row] = weight + pace_of(c, energy, description.role) * change;
}

}  // namespace gpuqmc
