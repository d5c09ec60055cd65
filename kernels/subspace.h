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

// With no columns to write to, `hamiltonian_row` leaves each row's length in row_starts.
KERNEL_FN bool needs_elements(const Batch& batch) { return batch.columns || batch.drops_zeros; }

// Whether a neighbour has an entry in a sparse row of H. A spin pair may appear twice, and be
// coupled to itself.
template <class Codec>
KERNEL_FN bool has_entry(const Context& c, const typename Codec::Determinant& bits,
                         const Neighbour<Codec>& other, const Excitation& x, double& element) {
  if (other.level == 0 && !c.batch.with_diagonal) return false;
  if (!needs_elements(c.batch)) return true;
  element =
      pair_factor<double>(c.space, is_closed(bits), is_closed(other.bits), other.trails) *
      (other.level ? sign_of(other, x) * excitation_element(c, other.bits, x) : diagonal(c, bits));
  return !c.batch.drops_zeros || larger(element, -element) > 1e-12;
}

KERNEL_FN void store_entry(const Batch& batch, i64 place, i32 column, double element) {
  if (!batch.columns) return;
  batch.columns[place] = batch.places ? batch.places[column] : column;
  if (batch.elements) {
    batch.elements[place] = element;
  } else {
    batch.couplings[place] = float(element);
  }
}

}  // namespace gpuqmc
