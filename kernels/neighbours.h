// The members of a fixed list that lie within two excitations of a determinant.
//
// Two determinants that close are the same once each has lost some two electrons. So a long list
// is indexed by the hashes of those residues, and a search costs one probe for each pair of
// electrons, however long the list. Most pairs need none: their residues keep excited electrons
// that no member has together.
#pragma once

#include "occupancy.h"
#include "spin_pairs.h"

namespace gpuqmc {

// An entry of the index is a residue's hash, with a member's number in its lowest bits. The filter
// looks at those bits, so for it they are filled from the next ones.
constexpr u64 kMemberMask = (1ull << kMemberBits) - 1;

KERNEL_FN u64 residue_hash(u64 hash) {
  return (hash & ~kMemberMask) | (hash >> kMemberBits & kMemberMask);
}

// Calls visit(row, member, level, trails) once for each. With spin pairs, both partners of a row
// are members, and are numbered twice the row, and one more.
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
    for (i64 number = 0; number < 2 * roster.count; number += parity(space) ? 1 : 2) {
      const auto other = member(number);
      const int level = excitation_level(other, bits);
      if (level <= 2 && !(number & 1 && is_closed(other)))
        visit(number >> 1, other, level, number & 1);
    }
    return;
  }

  // The unexcited electrons come first.
  u8 occupied[kListLength], spins[kListLength];
  int unexcited = 0, count = electrons(space);
  u64 excited_hash = 0;
  for (int spin = 0; spin < 2; ++spin)
    bits.for_each(spin, [&](int p) {
      const bool excited = p >= electrons(space, spin);
      const int k = excited ? count - 1 : unexcited;
      count -= excited, unexcited += !excited;
      occupied[k] = u8(p), spins[k] = u8(spin);
      excited_hash ^= excited ? space.orbital_hashes[spin * orbitals(space) + p] : 0;
    });
  const auto hash_at = [&](int k) {
    return space.orbital_hashes[spins[k] * orbitals(space) + occupied[k]];
  };
  const auto residue_of = [&](int first, int second) {
    return residue_hash(hash ^ hash_at(first) ^ hash_at(second));
  };
  const auto are_shared = [&](u64 excited) {
    return roster.excited.count == 0 || perhaps_listed(roster.excited, excited);
  };

  // A stage at a time, so that the probes wait for memory together.
  constexpr int kAtOnce = 32;
  struct {
    u8 first, second;
    u32 entry;
  } hits[kAtOnce];
  ROLLED_ON_GPU
  for (int second = are_shared(excited_hash) ? 0 : unexcited - 1, first = second;
       second < electrons(space);) {
    int found = 0;
    ROLLED_ON_GPU
    while (found < kAtOnce) {
      if (first >= second) {
        if (++second == electrons(space)) break;
        first = second < unexcited || are_shared(excited_hash ^ hash_at(second)) ? 0 : unexcited;
        continue;
      }
      hits[found] = {u8(first), u8(second), 0};
      found += perhaps_listed(index, residue_of(first++, second));
    }
    ROLLED_ON_GPU
    for (int k = 0; k < found; ++k) {
      const u64 bucket = bucket_of(index, residue_of(hits[k].first, hits[k].second));
      prefetch(index.hashes + (hits[k].entry = u32(index.directory[bucket])));
    }
    ROLLED_ON_GPU
    for (int k = 0; k < found; ++k) {
      const int one = hits[k].first, two = hits[k].second;
      const u64 last = residue_of(one, two) | kMemberMask;
      for (i64 entry = hits[k].entry; entry < index.count && index.hashes[entry] <= last; ++entry) {
        if ((index.hashes[entry] | kMemberMask) != last) continue;
        const i64 number = index.hashes[entry] & kMemberMask;
        const auto other = member(number);
        const bool moved_one = !other.holds(spins[one], occupied[one]);
        const bool moved_two = !other.holds(spins[two], occupied[two]);
        const int level = excitation_level(other, bits);
        // A single shares many residues, and counts at the first of them.
        const bool counts = level == 2 || (one == 0 && (two == 1 || moved_two));
        if (level == moved_one + moved_two && counts) visit(number >> 1, other, level, number & 1);
      }
    }
  }
}

}  // namespace gpuqmc
