// Rounds the weights, drops emptied rows and leaves gaps for new ones.
//
// One bit marks each row that stays, and after those each spawn that is a newborn. With a running
// sum over groups of 32 marks in `offsets`, the marks before any item are counted in O(1). An
// item's new row is the number of marked rows and spawns that precede it in order of hash.
#pragma once

#include "loops.h"

namespace gpuqmc::device {

KERNEL_FN i64 row_groups(const Context& c) { return groups_of(c.walkers.index.count); }

// The marks before an item of the groups that begin at `first_group`. It may be one past the last.
KERNEL_FN i64 marks_before(const Context& c, const u32* marks, i64 first_group, i64 item) {
  const auto before_group = [&](i64 group) { return group ? c.offsets[group - 1] : 0; };
  const i64 group = first_group + item / kWarp;
  const int within = item % kWarp ? count_below(marks[group], item % kWarp) : 0;
  return before_group(group) - before_group(first_group) + within;
}

KERNEL_FN bool settle(const Context& c, i64 row) {
  const i32 role = c.walkers.sites[row].role;
  const Random random = draw(c.step.round_seed, c.step.number, c.walkers.index.hashes[row], 0);
  const float weight = settled_weight(c.step, c.walkers.weights[row], role, random.x);
  c.walkers.weights[row] = weight;
  return stays_listed(weight, role);
}

KERNEL_FN void mark(const Context& c, u32* marks) {
  for_each_by_warp(row_groups(c) + groups_of(c.spawns.count), [&](i64 group) {
    const i64 row = group * kWarp + lane(), place = row - row_groups(c) * kWarp;
    const u32 marked =
        lanes_where(place < 0 ? row < c.walkers.index.count && settle(c, row)
                              : place < c.spawns.count && c.spawns.newborn[place] != 0);
    if (lane() == 0) marks[group] = marked, c.offsets[group] = __popc(marked);
  });
}

// Among equal hashes, a newborn goes before a row.
template <class Codec>
KERNEL_FN i64 spawns_before(const Context& c, i64 row, i64 least, i64 most) {
  const u64 hash = c.walkers.index.hashes[row];
  return first_not(least, most,
                   [&](i64 k) { return spawn_at<Codec>(c.spawns.records, k).hash <= hash; });
}

// The spawns before each group of rows, so that a row need search only its group's few.
template <class Codec>
KERNEL_FN void bracket(const Context& c, u32* brackets) {
  for_each_item(row_groups(c) + 1, [&](i64 group) {
    const i64 all = c.spawns.count;
    brackets[group] =
        u32(group < row_groups(c) ? spawns_before<Codec>(c, group * kWarp, 0, all) : all);
  });
}

// Gives each newborn its row, and each row the number of newborns before it.
template <class Codec>
KERNEL_FN void place(const Context& c, const u32* marks, const u32* brackets, u32* born_before) {
  const Index& list = c.walkers.index;
  const auto born = [&](i64 spawns) { return marks_before(c, marks, row_groups(c), spawns); };
  for_each_item(list.count, [&](i64 row) {
    const u32* bounds = brackets + row / kWarp;
    born_before[row] = u32(born(spawns_before<Codec>(c, row, bounds[0], bounds[1])));
  });
  for_each_item(c.spawns.count, [&](i64 k) {
    if (c.spawns.newborn[k] == 0) return;
    const u64 hash = spawn_at<Codec>(c.spawns.records, k).hash;
    const i64 rows = first_not(0, list.count, [&](i64 row) { return list.hashes[row] < hash; });
    c.spawns.rows[k] = marks_before(c, marks, 0, rows) + born(k);
  });
  if (thread_in_grid() == 0)
    c.totals->sums.rows = marks_before(c, marks, 0, list.count) + born(c.spawns.count);
}

template <int Bytes>
struct alignas(Bytes < 16 ? Bytes : 16) Entry {
  u32 word[Bytes / 4];
};

template <int Bytes>
KERNEL_FN void move_entries(const Context& c, const u32* marks, const u32* born_before,
                            const void* from, void* to) {
  for_each_item(c.walkers.index.count, [&](i64 row) {
    if (!(marks[row / kWarp] >> row % kWarp & 1)) return;
    const i64 target = marks_before(c, marks, 0, row) + born_before[row];
    static_cast<Entry<Bytes>*>(to)[target] = static_cast<const Entry<Bytes>*>(from)[row];
  });
}

// Copies the rows that stay, of one column, to their new places in another.
template <class Codec>
KERNEL_FN void move(const Context& c, const u32* marks, const u32* born_before, const void* from,
                    void* to, i64 bytes) {
  static_assert(sizeof(Site) == 16 && sizeof(Tally) == 16);
  if (bytes == 4) return move_entries<4>(c, marks, born_before, from, to);
  if (bytes == 8) return move_entries<8>(c, marks, born_before, from, to);
  if (bytes == 16) return move_entries<16>(c, marks, born_before, from, to);
  move_entries<sizeof(typename Codec::Key)>(c, marks, born_before, from, to);
}

}  // namespace gpuqmc::device
