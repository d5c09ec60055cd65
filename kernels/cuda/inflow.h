// The searches of inflow.h on a GPU. Each lane begins its own, and the warp then takes them in
// turn: its lanes share one search's probes, and then the entries that those find.
#pragma once

#include "search.h"

namespace gpuqmc::device {

// Every lane gets the sums.
template <class Codec>
KERNEL_FN InflowSums shared_inflow(const Context& c, const Search<Codec>& search) {
  const Space& space = c.space;
  const int pairs = pairs_of(space, search), probes = pairs + electrons(space) - search.unexcited;
  const auto own_of = [&](int first, int second) {
    return search.hash ^ search.hash_at(space, second) ^
           (first < second ? search.hash_at(space, first) : 0);
  };
  InflowSums sums;
  UNROLL(1)
  for (int number = lane(); number - lane() < probes; number += kWarp) {
    int first = number - pairs + search.unexcited, second = first, begin = 0, count = 0;
    if (number < pairs) pair_at(search, number, first, second);
    if (number < probes && (number < pairs || search.has_single(second))) {
      const u64 residue = row_hash(space, own_of(first, second));
      const Bucket* bucket = bucket_for(c.inflow, residue);
      begin = bucket[0].start, count = may_have(*bucket, residue) ? bucket[1].start - begin : 0;
    }
    for_each_part(count, [&](const Part& part) {
      const int both = from_lane(first << 8 | (second & 255), part.owner);
      const int at = from_lane(begin, part.owner) + part.number;
      if (!part.is_real) return;
      const u64 own = own_of(both >> 8, both & 255), entry = c.inflow.entries[at];
      if (!is_entry_of(entry, check_of(row_hash(space, own)))) return;
      const Vacancy x = vacancy_of(space, search, both >> 8, both & 255, own);
      sums.add(c, signed_entry(entry, x),
               x.is_single ? lone_element(c, search.occupied, x, entry)
                           : pair_elements(c, x)[column_in(entry)]);
    });
  }
  const auto total = [](i64 ours) { return from_lane(sum_up_to(ours), 0); };
  return {total(sums.trial), total(sums.reference), total(sums.walkers), total(sums.size)};
}

// Calls take(bits, sums) in the lanes that have a key.
template <class Codec, class Take>
KERNEL_FN void with_inflow(const Context& c, const typename Codec::Key* key, u64 hash, Take take) {
  Search<Codec>* all = WarpSearches<Codec>::ours();
  if (key) all[lane()].begin(c.space, c.trial.roster, Codec::decode(c.space, *key), hash);
  __syncwarp();
  InflowSums ours;
  UNROLL(1)
  for (u32 rest = lanes_where(key != nullptr); rest; rest &= rest - 1) {
    const InflowSums found = shared_inflow(c, all[__ffs(rest) - 1]);
    if (lane() == __ffs(rest) - 1) ours = found;
  }
  if (key) take(all[lane()].bits, ours);
  __syncwarp();
}

template <class Codec>
KERNEL_FN void describe_by_inflow(const Context& c, i64 rows) {
  WarpSearches<Codec>::for_each_item(rows, [&](i64 row, bool is_real) {
    const Index& list = c.walkers.index;
    with_inflow<Codec>(
        c, is_real ? &key_at<Codec>(list.keys, row) : nullptr, is_real ? list.hashes[row] : 0,
        [&](const auto& bits, const InflowSums& sums) { describe_row<Codec>(c, row, bits, sums); });
  });
}

template <class Codec>
KERNEL_FN void cohere(const Context& c, i64 spawns) {
  WarpSearches<Codec>::for_each_item(spawns, [&](i64 place, bool is_real) {
    const bool searches = is_real && prepare_search<Codec>(c, place);
    const auto* spawn = &spawn_at<Codec>(c.spawns.records, searches ? place : 0);
    with_inflow<Codec>(c, searches ? &spawn->key : nullptr, searches ? spawn->hash : 0,
                       [&](const auto& bits, const InflowSums& sums) {
                         make_coherent<Codec>(c, place, bits, sums);
                       });
  });
}

}  // namespace gpuqmc::device
