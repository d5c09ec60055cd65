// The members of a fixed list that lie within two excitations of a determinant.
//
// Two determinants that close are the same once each has lost some two electrons. So a long list
// is indexed by the hashes of those residues, and a search costs one probe for each pair of
// electrons, however long the list.
#pragma once

#include "occupancy.h"
#include "spin_pairs.h"

namespace gpuqmc {

// The index keeps a member's number in a hash's lowest bits while it sorts, and then fills those
// from the next ones, where the filter looks.
KERNEL_FN u64 residue_hash(u64 hash) {
  constexpr u64 kLow = (1ull << kMemberBits) - 1;
  return (hash & ~kLow) | (hash >> kMemberBits & kLow);
}

// Calls visit(row, member, level, trails) once for each. With spin pairs, both partners of a row
// are members.
template <class Codec, class Visit>
KERNEL_FN void for_each_neighbour(const Space& space, const Roster& roster,
                                  const typename Codec::Determinant& bits, u64 hash, Visit visit) {
  const auto member = [&](i64 number) {
    const auto& leading = bits_at<Codec>(roster.bits, number >> 1);
    return number & 1 ? partner_of(leading) : leading;
  };
  const Index& index = roster.residues;
  if (index.count == 0) {
    ROLLED_ON_GPU
    for (i64 number = 0; number < 2 * roster.count; number += space.parity ? 1 : 2) {
      const auto other = member(number);
      const int level = excitation_level(other, bits);
      if (level <= 2 && !(number & 1 && is_closed(other)))
        visit(number >> 1, other, level, number & 1);
    }
    return;
  }

  u8 occupied[kListLength];
  int count = 0;
  for (int spin = 0; spin < 2; ++spin)
    bits.for_each(spin, [&](int p) { occupied[count++] = u8(p); });
  const auto spin_of = [&](int k) { return int(k >= alphas(space)); };
  const auto hash_at = [&](int k) {
    return space.orbital_hashes[spin_of(k) * orbitals(space) + occupied[k]];
  };
  ROLLED_ON_GPU
  for (int second = 1; second < electrons(space); ++second) {
    // All the probes first, so that they wait for memory together.
    u8 hits[kListLength];
    int hit_count = 0;
    const u64 lacking_one = hash ^ hash_at(second);
    ROLLED_ON_GPU
    for (int first = 0; first < second; ++first) {
      hits[hit_count] = u8(first);
      hit_count += perhaps_listed(index, residue_hash(lacking_one ^ hash_at(first)));
    }
    ROLLED_ON_GPU
    for (int hit = 0; hit < hit_count; ++hit) {
      const int first = hits[hit];
      const u64 residue = residue_hash(lacking_one ^ hash_at(first));
      i64 entry = index.directory[bucket_of(index, residue)];
      for (; entry < index.count && index.hashes[entry] <= residue; ++entry) {
        if (index.hashes[entry] != residue) continue;
        const i64 number = roster.members[entry];
        const auto other = member(number);
        const bool moved_first = !other.holds(spin_of(first), occupied[first]);
        const bool moved_second = !other.holds(spin_of(second), occupied[second]);
        const int level = excitation_level(other, bits);
        // A single shares many residues, and counts at the first of them.
        const bool counts = level == 2 || (first == 0 && (second == 1 || moved_second));
        if (level == moved_first + moved_second && counts)
          visit(number >> 1, other, level, number & 1);
      }
    }
  }
}

}  // namespace gpuqmc
