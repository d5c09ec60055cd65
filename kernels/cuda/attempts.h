// Deals attempts out evenly, so that a populous determinant is shared by many warps.
#pragma once

#include "loops.h"

namespace gpuqmc::device {

KERNEL_FN i64 attempts_at(const Context& c, i64 row) {
  return row < parents(c).count ? attempts_of(c.step, spawning_weight(c, row)) : 0;
}

// After a running sum, offsets[g] is the number of attempts up to the end of group g.
KERNEL_FN void count_attempts(const Context& c) {
  for_each_by_warp(groups_of(parents(c).count), [&](i64 group) {
    const i64 sum = sum_up_to(attempts_at(c, group * kWarp + lane()));
    if (lane() == 0) c.offsets[group] = sum;
  });
}

// A lane with nothing to do has the row -1.
struct Attempt {
  i64 row;
  u32 number;
};

// One warp's share of the attempts, in order of row.
class Share {
 public:
  KERNEL_FN explicit Share(const Context& c) {
    const i64 groups = groups_of(parents(c).count), warps = threads_in_grid() / kWarp;
    const AttemptRange all = our_attempts(c.step, c.offsets[groups - 1]);
    const i64 size = larger((all.end - all.begin + warps - 1) / warps, kLeastShare);
    const i64 begin = all.begin + thread_in_grid() / kWarp * size;
    block_is_idle_ = begin - warp_in_block() * size >= all.end;
    left_ = smaller(size, all.end - begin);
    if (done()) return;
    const i64 group = first_not(0, groups, [&](i64 g) { return c.offsets[g] <= begin; });
    row_ = group * kWarp;
    skip_ = begin - (group ? c.offsets[group - 1] : 0);
  }

  KERNEL_FN bool block_is_idle() const { return block_is_idle_; }
  KERNEL_FN bool done() const { return left_ <= 0; }

  // Each row makes at least one attempt, so the next 32 rows are enough to fill the warp.
  KERNEL_FN Attempt next(const Context& c) {
    const i64 here = attempts_at(c, row_ + lane()), end = running_sum(here) - skip_;
    const int near_end = int(larger(smaller(end, i64(kWarp + 1)), 0ll));
    const int size = int(smaller(i64(smaller(from_lane(near_end, kWarp - 1), kWarp)), left_));

    int parent = 0;
    for (int half = kWarp / 2; half > 0; half /= 2)
      if (from_lane(near_end, parent + half - 1) <= lane()) parent += half;
    const Attempt attempt{lane() < size ? row_ + parent : -1,
                          lane() - from_lane(u32(end - here), parent)};

    const int finished = __popc(lanes_where(near_end <= size));
    const i64 last_end = from_lane(end, larger(finished - 1, 0));
    skip_ = finished ? size - last_end : size + skip_;
    row_ += finished;
    left_ -= size;
    return attempt;
  }

 private:
  static constexpr i64 kLeastShare = 4 * kWarp;  // worth a search, and a copy of the tables

  i64 row_ = 0;
  i64 skip_ = 0;  // attempts from row_ on that are not ours, or are already made
  i64 left_;
  bool block_is_idle_;
};

// Counts every spawn with one atomic for the warp, and stores those that fit. Python repeats the
// launch if some did not.
template <class Codec>
KERNEL_FN void append(const Context& c, bool made, const Spawn<Codec>& spawn) {
  const u32 makers = lanes_where(made);
  if (!makers) return;
  const i64 first = lane() == 0 ? atomic_add(&c.totals->sums.spawns, __popc(makers)) : 0;
  const i64 place = from_lane(first, 0) + count_below(makers, lane());
  if (made && place < c.spawns.capacity) spawn_at<Codec>(c.spawns.records, place) = spawn;
}

}  // namespace gpuqmc::device
