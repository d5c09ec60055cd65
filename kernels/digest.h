// A 128-bit digest of keys and weights, and a check on the tallies, whatever their order.
#pragma once

#include "spawn.h"

namespace gpuqmc {

KERNEL_FN Random absorb(Random state, u64 word) {
  return philox({state.x ^ u32(word), state.y ^ u32(word >> 32), state.z, state.w}, 0);
}

template <class Codec>
KERNEL_FN void digest(const Context& c, i64 row, Totals& totals) {
  Random state = absorb({}, float_bits(c.walkers.weights[row] + 0.0f));  // -0 counts as 0
  for (const u64 word : key_at<Codec>(c.walkers.index.keys, row).word) state = absorb(state, word);
  add_to(totals.sums.digest_low, i64(u64(state.y) << 32 | state.x));
  add_to(totals.sums.digest_high, i64(u64(state.w) << 32 | state.z));

  state = absorb(state, c.walkers.index.hashes[row]);
  if (c.walkers.tallies) {
    const Tally tally = c.walkers.tallies[row];
    state = absorb(absorb(state, u64(tally.accepted)), u64(tally.rejected));
  }
  add_to(totals.sums.digest_tallies, i64(u64(state.y) << 32 | state.x));
}

}  // namespace gpuqmc
