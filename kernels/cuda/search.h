// The searches of neighbours.h, shared by a warp.
//
// One search may have a hundred times the work of the next. So a lane only begins its own. The
// probes of all are then dealt out among the lanes, and so are the members that those find.
// Both keep a CPU's order, so that sums of floats and the rows of H are the same.
#pragma once

#include "loops.h"

namespace gpuqmc::device {

template <class Codec>
struct WarpSearches {
  // All 32, unless the electrons are very many: static shared memory ends at 48 KiB.
  static constexpr int kThatFit = 40 * 1024 / (kBlock / kWarp) / sizeof(Search<Codec>);
  static constexpr int kCount = kThatFit < kWarp ? kThatFit : kWarp;

  KERNEL_FN static Search<Codec>* ours() {
    static __shared__ Search<Codec> of_block[kBlock / kWarp][kCount];
    return of_block[warp_in_block()];
  }

  // Calls visit(item, is_real) in every lane.
  template <class Visit>
  KERNEL_FN static void for_each_item(i64 count, Visit visit) {
    for_each_by_warp((count + kCount - 1) / kCount, [&](i64 group) {
      const i64 item = group * kCount + lane();
      visit(item, lane() < kCount && item < count);
    });
  }
};

// Those of a search's electrons that need a probe.
template <class Codec>
KERNEL_FN int pairs_of(const Space& space, const Search<Codec>& search) {
  return pair_number(0, electrons(space) - search.unexcited) +
         __popc(search.shared) * search.unexcited;
}

template <class Codec>
KERNEL_FN void pair_at(const Search<Codec>& search, int number, int& first, int& second) {
  second = search.unexcited;
  if (second == 0) {  // it has every pair, and the root is exact enough for so few
    second = int(0.5f + square_root(float(2 * number) + 0.5f));
    number -= pair_number(0, second);
  }
  UNROLL(1)
  for (; search.first_for(second) + number >= second; ++second)
    number -= second - search.first_for(second);
  first = search.first_for(second) + number;
}

template <class Codec>
KERNEL_FN int probes_of(const Space& space, const Roster& roster, const Search<Codec>& search) {
  return is_indexed(roster) ? pairs_of(space, search) : 1;
}

struct Probe {
  int first, second;
  u32 begin, end;  // of the entries that have its residue
};

template <class Codec>
KERNEL_FN Probe probe(const Space& space, const Roster& roster, const Search<Codec>& search,
                      int number) {
  if (!is_indexed(roster)) return {0, 0, 0, u32(members_of(space, roster))};
  int first, second;
  pair_at(search, number, first, second);

  const Index& index = roster.residues;
  const u64 residue =
      residue_hash(search.hash ^ search.hash_at(space, first) ^ search.hash_at(space, second));
  if (!perhaps_listed(index, residue)) return {};
  const auto end_of = [&](u32 from, auto is_before) {
    i64 stride = 4;  // it is seldom far
    UNROLL(1)
    for (; from + stride < index.count && is_before(from + stride - 1); stride *= 2)
      from += u32(stride);
    return u32(first_not(from, smaller(from + stride, index.count), is_before));
  };
  const u32 begin = end_of(u32(index.directory[bucket_of(index, residue)]),
                           [&](i64 k) { return index.hashes[k] < (residue & ~kMemberMask); });
  return {first, second, begin,
          end_of(begin, [&](i64 k) { return index.hashes[k] <= (residue | kMemberMask); })};
}

// A lane that `searches` has begun its own. Every lane calls visit(owner, is_found, neighbour).
template <class Codec, class Visit>
KERNEL_FN void share_searches(const Space& space, const Roster& roster, bool searches,
                              Visit visit) {
  const Search<Codec>* all = WarpSearches<Codec>::ours();
  __syncwarp();
  for_each_part(searches ? probes_of(space, roster, all[lane()]) : 0, [&](const Part& ours) {
    const Probe made = ours.is_real ? probe(space, roster, all[ours.owner], ours.number) : Probe{};
    for_each_part(made.end - made.begin, [&](const Part& part) {
      const int packed = from_lane(ours.owner << 16 | made.first << 8 | made.second, part.owner);
      const u32 entry = from_lane(made.begin, part.owner) + part.number;
      const int owner = packed >> 16;
      Neighbour<Codec> found{};
      bool is_found = part.is_real;
      if (is_found && is_indexed(roster)) {
        const u64* listed = roster.residues.hashes + entry;
        found = all[owner].member(roster, *listed & kMemberMask);
        is_found = all[owner].counts(space, found, packed >> 8 & 255, packed & 255) &&
                   (part.number == 0 || listed[-1] != *listed);
      } else if (is_found) {
        is_found = is_near(space, roster, all[owner], entry, found);
      }
      visit(owner, is_found, found);
    });
  });
  __syncwarp();
}

// For the lanes that have a key.
template <class Codec>
KERNEL_FN Description shared_description(const Context& c, const typename Codec::Key* key, u64 hash,
                                         i64 core_place) {
  Search<Codec>* all = WarpSearches<Codec>::ours();
  Description ours{};
  if (key) {
    const auto bits = Codec::decode(c.space, *key);
    all[lane()].begin(c.space, c.trial.roster, bits, hash);
    ours = bare_description<Codec>(c, bits, core_place);
  }
  const auto add_terms = [&](int owner, bool is_found, const Neighbour<Codec>& member) {
    const i32 energy = from_lane(ours.energy, owner);
    Terms terms{};
    if (is_found)
      terms =
          terms_of(c, all[owner], energy, member, excitation_between(member.bits, all[owner].bits));
    UNROLL(1)
    for (u32 rest = lanes_where(terms.trial != 0 || terms.reference != 0); rest; rest &= rest - 1) {
      const int from = __ffs(rest) - 1;
      const float trial = from_lane(terms.trial, from),
                  reference = from_lane(terms.reference, from);
      if (from_lane(owner, from) == lane()) ours.trial += trial, ours.reference += reference;
    }
  };
  share_searches<Codec>(c.space, c.trial.roster, key != nullptr, add_terms);
  return ours;
}

// After the reference, core or trial function has changed.
template <class Codec>
KERNEL_FN void describe(const Context& c, i64 rows) {
  WarpSearches<Codec>::for_each_item(rows, [&](i64 row, bool is_real) {
    const auto* key = is_real ? &key_at<Codec>(c.walkers.index.keys, row) : nullptr;
    const u64 hash = is_real ? c.walkers.index.hashes[row] : 0;
    const Description description = shared_description<Codec>(
        c, key, hash, is_real ? find<Codec>(c.core.index, hash, *key) : -1);
    if (is_real) c.walkers.descriptions[row] = description;
  });
}

template <class Codec>
KERNEL_FN void insert(const Context& c, i64 spawns) {
  if (c.step.method == kLinkedMethod)
    return for_each_item(spawns, [&](i64 place) { insert_described<Codec>(c, place); });
  WarpSearches<Codec>::for_each_item(spawns, [&](i64 place, bool is_real) {
    const bool is_born = is_real && c.spawns.newborn[place] != 0;
    const auto* spawn = is_born ? &spawn_at<Codec>(c.spawns.records, place) : nullptr;
    auto* slot = is_born ? memo_slot<Codec>(c, place) : nullptr;
    const bool is_new = is_born && !(slot && slot->holds(spawn->key));
    const Description found =
        shared_description<Codec>(c, is_new ? &spawn->key : nullptr, is_new ? spawn->hash : 0, -1);
    if (is_new && slot) *slot = {spawn->key, found};
    if (is_born) fill_row<Codec>(c, place, is_new ? found : slot->description);
  });
}

// A row is long, so it has a warp to itself.
template <class Codec>
KERNEL_FN void hamiltonian_row(const Context& c, i64 rows) {
  const Batch& batch = c.batch;
  for_each_by_warp(rows, [&](i64 place) {
    const auto bits = bits_at<Codec>(batch.bits, batch.first_row + place);
    if (lane() == 0)
      WarpSearches<Codec>::ours()->begin(c.space, batch.roster, bits, hash_of(c.space, bits));
    i64 next = batch.columns ? batch.row_starts[place] : 0;
    const auto add_entries = [&](int, bool is_found, const Neighbour<Codec>& other) {
      double element = 0;
      const u32 lanes = lanes_where(
          is_found && has_entry(c, bits, other, excitation_between(other.bits, bits), element));
      if (lanes >> lane() & 1)
        store_entry(batch, next + count_below(lanes, lane()), other.row, element);
      next += __popc(lanes);
    };
    share_searches<Codec>(c.space, batch.roster, lane() == 0, add_entries);
    if (lane() == 0 && !batch.columns) batch.row_starts[place] = next;
  });
}

}  // namespace gpuqmc::device
