// The counts that a step on one GPU never sends to the host, so that the host need not wait.
#pragma once

#include "warp.h"

namespace gpuqmc::device {

// In place of a count: it is in the totals. ON_DEVICE in Python.
constexpr i64 kOnDevice = -1;

// The rest of the step must then change nothing. The host finds out at its end, and repeats it.
KERNEL_FN bool spawns_overflowed(const Context& c) {
  return c.spawns.count == kOnDevice && c.totals->sums.spawns > c.spawns.capacity;
}

KERNEL_FN Context with_counts(const Context& given) {
  Context c = given;
  if (c.spawns.count == kOnDevice)
    c.spawns.count = spawns_overflowed(given) ? 0 : c.totals->sums.spawns;
  if (Index& list = c.walkers.index; list.count == kOnDevice) {
    list.count = c.totals->sums.rows;
    list.filter_end = list.buckets = list.count / list.buckets + 1;  // it held the rows of each
  }
  return c;
}

// The items of a launch, which may be the spawns.
KERNEL_FN i64 items_of(const Context& given, i64 count) {
  return spawns_overflowed(given) ? 0 : count == kOnDevice ? given.totals->sums.spawns : count;
}

}  // namespace gpuqmc::device
