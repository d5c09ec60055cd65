// Death, and the core's exact spawns: N_i <- N_i - pace_i tau (H_ii - E_ref - S_i) N_i + ...
#pragma once

#include "spawn.h"

namespace gpuqmc {

template <class Codec, class Method>
KERNEL_FN void die(Method method, const Context& c, i64 row) {
  const Description description = c.walkers.descriptions[row];
  const float weight = c.walkers.weights[row];
  const float shift = method.shift_at_death(c, row, {weight, description.role, description.energy});
  float change = -weight * (c.step.tau * (in_hartree(c, description.energy) - shift));
  if (is_in_core(description.role)) change += c.core.changes[core_place_in(description.role)];
  c.walkers.weights[row] = weight + method.pace(c, description.energy, description.role) * change;
}

}  // namespace gpuqmc
