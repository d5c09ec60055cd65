// Death, annihilation, rounding, the estimators and the merge, in two passes over the list.
//
// `receive` sums the spawns first, and sets each sum aside until its row has died. `settle` then
// takes each row through all that changes it, and counts what each group of 32 rows will hold.
// `move` copies the rows that stay, and leaves gaps for `insert`.
#pragma once

#include "counts.h"
#include "crowds.h"

namespace gpuqmc::device {

// Starts as zeros. Its newborns are those that go just before one of its rows.
struct alignas(16) Group {
  u32 begin_complement, end;  // of the spawns among which they lie
  u32 staying;                // a bit for each row

  KERNEL_FN u32 begin() const { return ~begin_complement; }
};

// There is always one with room past the last row.
KERNEL_FN GroupSums row_sums(const Context& c) { return {c, c.walkers.index.count / kWarp + 1}; }

// Among equal hashes, a newborn goes before a row.
KERNEL_FN i64 rows_before(const Index& list, u64 hash) {
  i64 row = list.directory[bucket_of(list, hash) - list.first_bucket];
  while (row < list.count && list.hashes[row] < hash) ++row;
  return row;
}

// `gains` has a 0 for each row. `followers` gets the lane of the row that follows each newborn.
template <class Codec, class Method>
KERNEL_FN void receive(Method method, const Context& c, float* gains, Group* groups,
                       u8* followers) {
  Context aside = c;
  aside.walkers.weights = gains;
  const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  for_each_item(c.spawns.count, [&](i64 k) {
    c.spawns.newborn[k] = 0;
    if (is_first_onto(spawns, k)) deliver<Codec>(method, aside, k, shared_sum<Codec>(c, k));
    if (c.spawns.newborn[k] == 0) return;
    const i64 row = rows_before(c.walkers.index, spawns[k].hash);
    followers[k] = u8(row % kWarp);
    atomicMax(&groups[row / kWarp].begin_complement, ~u32(k));
    atomicMax(&groups[row / kWarp].end, u32(k) + 1);
  });
}

// Calls visit(spawn, newborns) for each 32 of a group's spawns, with the lanes that have a newborn.
// It leaps over a large crowd, of which only the first can be one.
template <class Codec, class Visit>
KERNEL_FN void for_each_litter(const Context& c, const Group& group, Visit visit) {
  constexpr u32 kStretch = 16 * kWarp;  // over fewer, the search would cost more than the walk
  const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  UNROLL(1)
  for (u32 first = group.begin(); first < group.end;) {
    UNROLL(1)
    for (const u32 stop = smaller(first + kStretch, group.end); first < stop; first += kWarp) {
      const u32 k = first + lane();
      visit(k, lanes_where(k < group.end && c.spawns.newborn[k] != 0));
    }
    if (is_crowd(spawns, first - 1, group.end, kStretch))
      first = u32(end_of_crowd(spawns, first - 1, group.end));
  }
}

// Returns whether the row stays. The physics sees a list of this one row, which is in registers.
template <class Codec, class Method>
KERNEL_FN bool settle_row(Method method, const Context& c, i64 row, bool is_void, float* gains,
                          Totals& totals) {
  if (is_void) return true;
  Description description = read_whole(c.walkers.descriptions[row]);
  float weight = c.walkers.weights[row];
  const float gain = gains[row];
  const Random random = draw(c.step.round_seed, c.step.number, c.walkers.index.hashes[row], 0);
  Context one = c;
  one.walkers.descriptions = &description, one.walkers.weights = &weight;
  if (c.walkers.tallies) one.walkers.tallies += row;

  die<Codec>(method, one, 0);
  if (gain != 0) weight += gain, gains[row] = 0;
  c.walkers.weights[row] = weight =
      settled_weight(method, c.step, weight, description.role, description.energy, random.x);
  if (!stays_listed(weight, description.role)) return false;
  measure<Codec>(one, 0, totals);
  return true;
}

template <class Codec, class Method>
KERNEL_FN void settle(Method method, const Context& c, bool is_void, float* gains, Group* groups) {
  Totals totals{};
  row_sums(c).fill([&](i64 number) {
    const i64 row = number * kWarp + lane();
    const u32 staying = lanes_where(row < c.walkers.index.count &&
                                    settle_row<Codec>(method, c, row, is_void, gains, totals));
    Group& group = groups[number];
    int size = __popc(staying);
    for_each_litter<Codec>(c, {group.begin_complement, group.end},
                           [&](u32, u32 newborns) { size += __popc(newborns); });
    if (lane() == 0) group.staying = staying;
    return size;
  });
  add_totals(c, totals);
}

template <class T>
KERNEL_FN T read_if(bool wanted, const T* column, i64 row) {
  T value{};
  if (wanted) value = column[row];
  return value;
}

template <class T>
KERNEL_FN void write_if(T* column, i64 row, const T& value) {
  if (column) column[row] = value;
}

// All reads come before the first write, so that they wait for memory together.
template <class Codec>
KERNEL_FN void copy_row(const Walkers& from, i64 row, const Walkers& to, i64 target) {
  using Key = Whole<typename Codec::Key>;
  const auto key = read_if(to.index.keys, reinterpret_cast<const Key*>(from.index.keys), row);
  const auto description =
      read_if(to.descriptions, reinterpret_cast<const Whole<Description>*>(from.descriptions), row);
  const auto tally = read_if(to.tallies, reinterpret_cast<const Whole<Tally>*>(from.tallies), row);
  const auto hash = read_if(to.index.hashes, from.index.hashes, row);
  const auto weight = read_if(to.weights, from.weights, row);
  write_if(reinterpret_cast<Key*>(to.index.keys), target, key);
  write_if(reinterpret_cast<Whole<Description>*>(to.descriptions), target, description);
  write_if(reinterpret_cast<Whole<Tally>*>(to.tallies), target, tally);
  write_if(to.index.hashes, target, hash);
  write_if(to.weights, target, weight);
}

// Into those columns of `to` that are not null. It also gives each newborn its row.
template <class Codec>
KERNEL_FN void move(const Context& c, const Group* groups, const u8* followers, const Walkers& to) {
  const GroupSums sums = row_sums(c);
  for_each_by_warp(sums.groups(), [&](i64 number) {
    const Group group = groups[number];
    const i64 start = sums.before(number);
    u32 born = 0, born_before_us = 0;
    for_each_litter<Codec>(c, group, [&](u32 k, u32 newborns) {
      int follower = 0;
      if (newborns >> lane() & 1) {
        follower = followers[k];
        c.spawns.rows[k] =
            start + count_below(group.staying, follower) + born + count_below(newborns, lane());
      }
      UNROLL(1)
      for (u32 rest = newborns; rest; rest &= rest - 1)
        born_before_us += from_lane(follower, __ffs(rest) - 1) <= lane();
      born += __popc(newborns);
    });
    if (group.staying >> lane() & 1)
      copy_row<Codec>(c.walkers, number * kWarp + lane(), to,
                      start + count_below(group.staying, lane()) + born_before_us);
  });
  if (thread_in_grid() == 0) c.totals->sums.rows = sums.total();
}

// `settle` has measured the other rows.
template <class Codec>
KERNEL_FN void measure_newborn(const Context& c, i64 k, Totals& totals) {
  if (c.spawns.newborn[k] != 0) measure<Codec>(c, c.spawns.rows[k], totals);
}

// The first row of each bucket writes its entries, and those of the empty buckets before it. So
// here the directory is right for every bucket, which `rows_before` needs.
template <class Method>
KERNEL_FN void index_rows(Method method, const Context& c, i64 buckets) {
  const Index& list = c.walkers.index;
  u64* filter = list.filter + (list.first_bucket - list.filter_begin);
  struct Entry {
    int bucket;
    u64 bits;
  };
  const auto entry_at = [&](i64 row) -> Entry {
    if (row >= list.count) return {int(buckets), 0};
    const u64 hash = list.hashes[row];
    return {int(bucket_of(list, hash) - list.first_bucket), method.bits_of_row(c, row, hash)};
  };
  for_each_by_warp(groups_of(list.count + 1), [&](i64 group) {
    const i64 row = group * kWarp + lane();
    const Entry ours = entry_at(row);
    // Lane 0 reads the row before the warp's, and the last lane all of its bucket after them.
    int previous = __shfl_up_sync(kAllLanes, ours.bucket, 1);
    if (lane() == 0) previous = row ? entry_at(row - 1).bucket : -1;
    u64 word = ours.bits;
    UNROLL(1)
    for (i64 later = row + 1; lane() == kWarp - 1 && later < list.count; ++later) {
      const Entry next = entry_at(later);
      if (next.bucket != ours.bucket) break;
      word |= next.bits;
    }
    const u32 firsts = lanes_where(ours.bucket != previous);
    for (int distance = 1; distance < kWarp; distance *= 2) {
      const u64 above = __shfl_down_sync(kAllLanes, word, distance);
      if ((firsts >> lane() >> 1 & ((1u << distance) - 1)) == 0) word |= above;
    }
    if (ours.bucket == previous) return;
    UNROLL(1)
    for (int empty = previous + 1; empty < ours.bucket; ++empty)
      filter[empty] = 0, list.directory[empty] = row;
    if (row < list.count) filter[ours.bucket] = word, list.directory[ours.bucket] = row;
  });
}

}  // namespace gpuqmc::device
