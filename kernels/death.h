// Death with the adaptive shift: N_i <- N_i [1 - tau (H_ii - E_ref - S_i)].
#pragma once

#include "spawn.h"

namespace gpuqmc {

// p_acc = A_i / (A_i + R_i), and 0 with no tally yet.
KERNEL_FN float acceptance(const Tally& tally) {
  return float(tally.accepted) / float(larger(i64(u64(tally.accepted) + tally.rejected), 1ll));
}

template <class Codec>
KERNEL_FN void die(const Context& c, i64 row) {
  const Step& step = c.step;
  const Site site = c.walkers.sites[row];
  const float weight = c.walkers.weights[row];
  float shift = step.shift;
  if (c.walkers.tallies) {
    Tally& tally = c.walkers.tallies[row];
    // S_i = D + p_acc (S - D), with p_acc = 1 for an initiator.
    const float local = step.shift_offset + acceptance(tally) * (step.shift - step.shift_offset);
    shift = is_initiator(step, {weight, site.role}) ? shift : local;
    // Halving both keeps p_acc, and keeps the next step's sums in range.
    if ((tally.accepted | tally.rejected) >> 60) tally = {tally.accepted / 2, tally.rejected / 2};
  }
  float change = -weight * (step.tau * (in_hartree(c, site.energy) - shift));
  if (site.role >= 0) change += c.core.changes[site.role];
  c.walkers.weights[row] = weight + change;
}

}  // namespace gpuqmc
