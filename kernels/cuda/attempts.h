// Deals attempts out evenly, so that a populous determinant is shared by many warps.
#pragma once

#include "scan.h"

namespace gpuqmc::device {

template <class Method>
KERNEL_FN u32 attempts_at(Method method, const Context& c, i64 row) {
  return row < parents(c).count ? attempts_of(method, c.step, spawning_weight(c, row)) : 0;
}

KERNEL_FN GroupSums attempt_sums(const Context& c) { return {c, groups_of(parents(c).count)}; }

KERNEL_FN void count_attempts(const Context& c) {
  with_method(c, [&](auto method) {
    attempt_sums(c).fill(
        [&](i64 group) { return sum_up_to(attempts_at(method, c, group * kWarp + lane())); });
  });
}

struct Attempt {
  static constexpr u32 kNone = ~0u;  // the row of a lane with nothing to do

  u32 row;
  u32 number;

  KERNEL_FN bool is_real() const { return row != kNone; }
};

// One warp's share of the attempts, in order of row.
template <class Method>
class Share {
 public:
  KERNEL_FN explicit Share(const Context& c) {
    const GroupSums sums = attempt_sums(c);
    const AttemptRange all = our_attempts(c.step, sums.total());
    const i64 warps = threads_in_grid() / kWarp;
    const i64 size =
        larger(groups_of((all.end - all.begin + warps - 1) / warps), kLeastTurns) * kWarp;
    const i64 begin = all.begin + thread_in_grid() / kWarp * size;
    block_is_idle_ = begin - warp_in_block() * size >= all.end;
    left_ = smaller(size, all.end - begin);
    if (done()) return;

    const i64 group =
        first_not(1, sums.groups(), [&](i64 g) { return sums.before(g) <= begin; }) - 1;
    const i64 here = attempts_at(Method{}, c, group * kWarp + lane());
    const i64 end = sums.before(group) + running_sum(here);
    const int finished = __popc(lanes_where(end <= begin));
    row_ = u32(group * kWarp + finished);
    skip_ = from_lane(u32(begin - (end - here)), finished);
  }

  KERNEL_FN bool block_is_idle() const { return block_is_idle_; }
  KERNEL_FN bool done() const { return left_ <= 0; }

  // Each row makes at least one attempt, so the next 32 rows are enough to fill the warp.
  KERNEL_FN Attempt next(const Context& c) {
    const u32 skipped = lane() == 0 ? skip_ : 0;
    const int here = smaller(attempts_at(Method{}, c, row_ + lane()) - skipped, kWarp + 1u);
    const int end = running_sum(here), size = int(smaller(left_, i64(kWarp)));

    const int parent = lane_that_reaches(end, lane());
    const Attempt attempt{lane() < size ? row_ + parent : Attempt::kNone,
                          lane() - from_lane(end - here - skipped, parent)};

    const int finished = __popc(lanes_where(end <= kWarp));
    const int last_end = from_lane(end, larger(finished - 1, 0));
    skip_ = kWarp + (finished ? -last_end : skip_);
    row_ += finished;
    left_ -= kWarp;
    return attempt;
  }

 private:
  static constexpr i64 kLeastTurns = 2;  // worth a search, and a copy of the tables

  u32 row_ = 0;
  u32 skip_ = 0;  // attempts of that row that are not ours, or are already made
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
