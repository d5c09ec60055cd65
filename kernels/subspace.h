// Choosing the leading determinants, and building H among them.
#pragma once

#include "spawn.h"

namespace gpuqmc {

// Copies out the determinants whose priority reaches the batch's: by weight, and then by hash.
template <class Codec>
KERNEL_FN void select(const Context& c, i64 row) {
  const float weight = c.walkers.weights[row];
  const u64 hash = c.walkers.index.hashes[row];
  if ((u64(float_bits(magnitude(weight))) << 32 | u32(hash)) < c.batch.priority) return;
  const i64 place = atomic_add(&c.totals->sums.spawns, 1);
  if (place < c.spawns.capacity)
    spawn_at<Codec>(c.spawns.records, place) = {hash, 0, weight, 0,
                                                key_at<Codec>(c.walkers.index.keys, row)};
}

template <class Codec>
KERNEL_FN void encode(const Context& c, i64 place) {
  const auto& bits = bits_at<Codec>(c.batch.bits, place);
  key_at<Codec>(c.batch.keys, place) = Codec::encode(c.space, bits);
  c.batch.hashes[place] = hash_of(c.space, bits);
}

template <class Codec>
KERNEL_FN void decode(const Context& c, i64 place) {
  const auto bits = Codec::decode(c.space, key_at<Codec>(c.batch.keys, place));
  bits_at<Codec>(c.batch.bits, place) = bits;
  c.batch.hashes[place] = hash_of(c.space, bits);
}

// One sparse row of H. With no columns to write to, it leaves the row's length in row_starts.
template <class Codec>
KERNEL_FN void hamiltonian_row(const Context& c, i64 place) {
  const Batch& batch = c.batch;
  const auto bits = bits_at<Codec>(batch.bits, batch.first_row + place);
  i64 next = batch.columns ? batch.row_starts[place] : 0;
  for (i64 column = 0; column < batch.count; ++column) {
    const auto& other = bits_at<Codec>(batch.bits, column);
    const int level = excitation_level(other, bits);
    if (level > 2) continue;
    if (batch.columns) {
      batch.columns[next] = i32(column);
      batch.elements[next] = level ? off_diagonal(c, other, bits) : diagonal(c, bits);
    }
    ++next;
  }
  if (!batch.columns) batch.row_starts[place] = next;
}

}  // namespace gpuqmc
