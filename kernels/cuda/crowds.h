// A crowd is more than 32 spawns onto one determinant. The reference may draw 10^5 in a step, so no
// thread or warp may go through them alone. The sort leaves the spawns of a crowd side by side.
#pragma once

#include "scan.h"

namespace gpuqmc::device {

template <class Codec>
KERNEL_FN bool have_one_target(const Spawn<Codec>& one, const Spawn<Codec>& other) {
  return one.hash == other.hash && one.key == other.key;
}

// Whether spawn k and the next `more`, at least 32 and all before `end`, are of one crowd.
template <class Codec>
KERNEL_FN bool is_crowd(const Spawn<Codec>* spawns, i64 k, i64 end, int more = kWarp) {
  return k + more < end && have_one_target(spawns[k], spawns[k + more]);
}

template <class Codec>
KERNEL_FN i64 end_of_crowd(const Spawn<Codec>* spawns, i64 k, i64 end) {
  return first_not(k + kWarp, end,
                   [&](i64 later) { return have_one_target(spawns[k], spawns[later]); });
}

// A running sum of the amplitudes, over those groups of 32 spawns that may lie within a crowd.
KERNEL_FN GroupSums crowd_sums(const Context& c) { return {c, c.spawns.count / kWarp + 1}; }

template <class Codec>
KERNEL_FN void sum_crowds(const Context& c) {
  const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  crowd_sums(c).fill([&](i64 group) -> i64 {
    const i64 first = group * kWarp, last = first + kWarp - 1;
    if (last >= c.spawns.count || spawns[first].hash != spawns[last].hash) return 0;
    return sum_up_to(to_fixed(spawns[first + lane()].amplitude));
  });
}

// Of all the spawns onto the determinant of `first`. `sum_crowds` has summed a crowd's whole
// groups.
template <class Codec>
KERNEL_FN i64 shared_sum(const Context& c, i64 first) {
  const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
  i64 sum = 0, rest = first;
  if (is_crowd(spawns, first, c.spawns.count)) {
    const i64 begin = groups_of(first), end = end_of_crowd(spawns, first, c.spawns.count) / kWarp;
    sum = sum_onto(spawns, first, first, begin * kWarp);
    add_to(sum, crowd_sums(c).before(end) - crowd_sums(c).before(begin));
    rest = end * kWarp;
  }
  add_to(sum, sum_onto(spawns, first, rest, c.spawns.count));
  return sum;
}

}  // namespace gpuqmc::device
