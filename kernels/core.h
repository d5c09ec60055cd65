// The semi-stochastic core (Petruzielo et al., 2012), where H is applied exactly: from all its
// rows, or under the linked shift from the leading ones.
#pragma once

#include "fixed_point.h"
#include "occupancy.h"

namespace gpuqmc {

// Other ranks' determinants get 0, so that a sum over ranks is exact.
template <class Codec>
KERNEL_FN void gather_core(const Context& c, i64 place) {
  const u64 hash = c.core.index.hashes[place];
  const auto& key = key_at<Codec>(c.core.index.keys, place);
  const i64 row = is_ours(c.step, hash) ? find<Codec>(c.walkers.index, hash, key) : -1;
  c.core.weights[place] = row < 0 ? 0.0f : c.walkers.weights[row];
}

// Every stride-th term of sum_j H_ij N_j, so that a warp can share a row.
KERNEL_FN i64 core_row_sum(const Core& core, i64 place, int first, int stride) {
  i64 sum = 0;
  for (i64 k = core.row_starts[place] + first; k < core.row_starts[place + 1]; k += stride)
    add_to(sum, to_fixed(core.elements[k] * core.weights[core.columns[k]]));
  return sum;
}

KERNEL_FN void set_core_change(const Context& c, i64 place, i64 row_sum) {
  c.core.changes[place] = -c.step.tau * from_fixed(row_sum);
}

}  // namespace gpuqmc
