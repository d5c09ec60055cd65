// Choosing the leading determinants, and building H among them.
#pragma once

#include "neighbours.h"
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

// With spin pairs, the bits become those of the row's leading partner.
template <class Codec>
KERNEL_FN void encode(const Context& c, i64 place) {
  auto& bits = bits_at<Codec>(c.batch.bits, place);
  if (trails(c.space, bits, hash_of(c.space, bits))) bits = partner_of(bits);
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
// A spin pair may appear twice, and be coupled to itself.
template <class Codec>
KERNEL_FN void hamiltonian_row(const Context& c, i64 place) {
  const Batch& batch = c.batch;
  const auto bits = bits_at<Codec>(batch.roster.bits, batch.first_row + place);
  i64 next = batch.columns ? batch.row_starts[place] : 0;
  const auto add_entry = [&](i64 column, const typename Codec::Determinant& other, int level,
                             bool trails) {
    if (level == 0 && !batch.with_diagonal) return;
    if (batch.columns) {
      batch.columns[next] = i32(column);
      batch.elements[next] =
          pair_factor<double>(c.space, is_closed(bits), is_closed(other), trails) *
          (level ? off_diagonal(c, other, bits) : diagonal(c, bits));
    }
    ++next;
  };
  for_each_neighbour<Codec>(c.space, batch.roster, bits, hash_of(c.space, bits), add_entry);
  if (!batch.columns) batch.row_starts[place] = next;
}

}  // namespace gpuqmc
