// The members of a fixed list that lie within two excitations of a determinant.
//
// Two determinants that close are the same once each has lost some two electrons. So a long list
// is indexed by the hashes of those residues, and a search costs one probe for each pair of
// electrons, however long the list. Most pairs need none: their residues keep excited electrons
// that no member has together.
//
// Each backend has its own loop over probes, in search.h. Both find the members in one order.
#pragma once

#include "occupancy.h"
#include "spin_pairs.h"

namespace gpuqmc {

// An entry of the index is a residue's hash, with a member's number in its lowest bits. The filter
// looks at those bits, so for it they are filled from the next ones. Two residues of a member may
// share a hash, so an entry that repeats the one before it is passed over.
constexpr u64 kMemberMask = (1ull << kMemberBits) - 1;

KERNEL_FN u64 residue_hash(u64 hash) {
  return (hash & ~kMemberMask) | (hash >> kMemberBits & kMemberMask);
}

KERNEL_FN bool is_indexed(const Roster& roster) { return roster.residues.count != 0; }

// With spin pairs, both partners of a row are members.
template <class Codec>
struct Neighbour {
  typename Codec::Determinant bits;
  i32 row;
  int level;
  bool trails;
};

// From a neighbour that is one or two levels away, to the determinant that was searched for.
template <class Codec>
KERNEL_FN float sign_of(const Neighbour<Codec>& member, const Excitation& x) {
  auto moved = member.bits;
  return moved.excite(x);
}

// One determinant's search. Its electrons are counted with the unexcited ones first, and it probes
// for the pairs of each `second` with those from `first_for(second)` up to it.
template <class Codec>
struct Search {
  typename Codec::Determinant bits;
  u64 hash;
  u32 shared;  // a bit for each excited electron without which the others are some member's
  short unexcited_alphas, unexcited;  // the second is 0 if every pair needs a probe
  short unexcited_betas;
  u8 occupied[kListLength];  // as a codec lists them

  KERNEL_FN void begin(const Space& space, const Roster& roster,
                       const typename Codec::Determinant& determinant, u64 its_hash) {
    bits = determinant, hash = its_hash, shared = 0;
    int count = 0, low[2] = {};
    for (int spin = 0; spin < 2; ++spin)
      determinant.for_each(
          spin, [&](int p) { occupied[count++] = u8(p), low[spin] += p < electrons(space, spin); });
    unexcited_alphas = short(low[0]), unexcited_betas = short(low[1]), unexcited = 0;
    const int first = low[0] + low[1];
    if (roster.excited.count == 0 || count - first > 32) return;

    u64 excited = 0;
    ROLLED_ON_GPU
    for (int k = first; k < count; ++k) excited ^= hash_at(space, k);
    if (perhaps_listed(roster.excited, excited)) return;
    u32 found = 0;
    ROLLED_ON_GPU
    for (int k = first; k < count; ++k)
      found |= u32(perhaps_listed(roster.excited, excited ^ hash_at(space, k))) << (k - first);
    shared = found, unexcited = short(first);
  }

  // Of a `second` that is `unexcited` or later.
  KERNEL_FN int first_for(int second) const {
    return shared >> ((second - unexcited) & 31) & 1 ? 0 : unexcited;
  }

  // Whether a member may be a single away, by that electron.
  KERNEL_FN bool has_single(int second) const { return first_for(second) == 0; }

  KERNEL_FN int place_of(const Space& space, int k) const {
    const int past_alphas = k >= unexcited_alphas,
              past_betas = k >= unexcited_alphas + unexcited_betas;
    const int shift = past_betas ? -unexcited_betas : alphas(space) - unexcited_alphas;
    return k + (shift & -(past_alphas & (k < alphas(space) + unexcited_betas)));
  }

  KERNEL_FN u64 hash_at(const Space& space, int k) const {
    const int place = place_of(space, k);
    return space.orbital_hashes[(place >= alphas(space)) * orbitals(space) + occupied[place]];
  }

  // Members are numbered twice their row, and one more if they trail.
  KERNEL_FN Neighbour<Codec> member(const Roster& roster, i64 number) const {
    auto other = bits_at<Codec>(roster.bits, number >> 1);
    constexpr int kWords = sizeof other.word[0] / sizeof(u64);
    for (int w = 0; w < kWords; ++w) {  // as partner_of, with no branch to mispredict
      const u64 swapped = (other.word[0][w] ^ other.word[1][w]) & -u64(number & 1);
      other.word[0][w] ^= swapped, other.word[1][w] ^= swapped;
    }
    return {other, i32(number >> 1), excitation_level(other, bits), bool(number & 1)};
  }

  // For a member that the index gave for this pair. A single shares many residues, and counts at
  // the first of them.
  KERNEL_FN bool counts(const Space& space, const Neighbour<Codec>& found, int first,
                        int second) const {
    const auto has_moved = [&](int k) {
      const int place = place_of(space, k);
      return !found.bits.holds(place >= alphas(space), occupied[place]);
    };
    const bool moved_first = has_moved(first), moved_second = has_moved(second);
    return (found.level == moved_first + moved_second) &
           ((found.level == 2) | ((first == 0) & ((second == 1) | moved_second)));
  }
};

// A short list has no index, and each of its members is compared.
KERNEL_FN i64 members_of(const Space& space, const Roster& roster) {
  return roster.count * (parity(space) ? 2 : 1);
}

template <class Codec>
KERNEL_FN bool is_near(const Space& space, const Roster& roster, const Search<Codec>& search,
                       i64 place, Neighbour<Codec>& found) {
  found = search.member(roster, parity(space) ? place : 2 * place);
  return found.level <= 2 && !(found.trails && is_closed(found.bits));
}

// An entry for each pair of electrons of the member that `columns` names. Python sorts them.
template <class Codec>
KERNEL_FN void list_residues(const Context& c, i64 item) {
  const Space& space = c.space;
  const Batch& batch = c.batch;
  const i32 number = batch.columns[item];
  const auto& leading = bits_at<Codec>(batch.roster.bits, number >> 1);
  const auto bits = number & 1 ? partner_of(leading) : leading;
  u64 hashes[kListLength], whole = number;
  int count = 0;
  for (int spin = 0; spin < 2; ++spin)
    bits.for_each(spin, [&](int p) {
      whole ^= hashes[count++] = space.orbital_hashes[spin * orbitals(space) + p] & ~kMemberMask;
    });
  // The lanes of a warp write side by side.
  const i64 pairs = count * (count - 1) / 2,
            stride = kOnGpu ? batch.roster.residues.count / pairs : 1;
  u64* entry = batch.roster.residues.hashes + item * (kOnGpu ? 1 : pairs);
  ROLLED_ON_GPU
  for (int second = 1; second < count; ++second) {
    ROLLED_ON_GPU
    for (int first = 0; first < second; ++first, entry += stride)
      *entry = whole ^ hashes[first] ^ hashes[second];
  }
}

// The hashes from which the entries' filter and directory are built.
template <class Codec>
KERNEL_FN void strip_members(const Context& c, i64 entry) {
  c.batch.hashes[entry] = residue_hash(c.batch.roster.residues.hashes[entry]);
}

}  // namespace gpuqmc
