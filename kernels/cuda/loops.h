// Loops over items. They stride by the grid, so that any grid covers any count.
#pragma once

#include "warp.h"

namespace gpuqmc::device {

template <class Visit>
KERNEL_FN void for_each_item(i64 count, Visit visit) {
  for (i64 item = thread_in_grid(); item < count; item += threads_in_grid()) visit(item);
}

// All the lanes of a warp visit the same one.
template <class Visit>
KERNEL_FN void for_each_by_warp(i64 count, Visit visit) {
  for (i64 item = thread_in_grid() / kWarp; item < count; item += threads_in_grid() / kWarp)
    visit(item);
}

// Adds every thread's totals to the context's, with at most one atomic for a field and block.
KERNEL_FN void add_totals(const Context& c, const Totals& ours) {
  static __shared__ i64 by_warp[kBlock / kWarp][kTotalFields];
  i64 values[kTotalFields];
  memcpy(values, &ours, sizeof ours);
  UNROLL(1)
  for (int field = 0; field < kTotalFields; ++field) {
    i64 value = values[field];
    if (lanes_where(value != 0)) value = field < kSumFields ? sum_up_to(value) : warp_peak(value);
    if (lane() == 0) by_warp[warp_in_block()][field] = value;
  }
  __syncthreads();

  const int field = threadIdx.x;
  if (field >= kTotalFields) return;
  i64 sum = 0, peak = 0;
  for (u32 warp = 0; warp < blockDim.x / kWarp; ++warp) {
    add_to(sum, by_warp[warp][field]);
    raise_to(peak, by_warp[warp][field]);
  }
  i64* total = reinterpret_cast<i64*>(c.totals) + field;
  if (field < kSumFields && sum != 0) atomic_add(total, sum);
  if (field >= kSumFields && peak != 0) atomicMax(total, peak);
}

KERNEL_FN void project_core(const Context& c, i64 count) {
  for_each_by_warp(count, [&](i64 place) {
    const i64 sum = sum_up_to(core_row_sum(c.core, place, lane(), kWarp));
    if (lane() == 0) set_core_change(c, place, sum);
  });
}

// Copies the spawns to the scratch buffer in this order, a word to a thread so that writes
// coalesce.
template <class Codec>
KERNEL_FN void permute(const Context& c, i64 count, const i64* order) {
  constexpr int kWords = sizeof(Spawn<Codec>) / sizeof(u64);
  for_each_item(count * kWords, [&](i64 word) {
    c.spawns.scratch[word] = c.spawns.records[order[word / kWords] * kWords + word % kWords];
  });
}

// The first row of each bucket writes its entries. The filter starts as zeros.
KERNEL_FN void index_rows(const Index& list) {
  for_each_item(list.count, [&](i64 first) {
    const u64 bucket = bucket_of(list, list.hashes[first]);
    if (first > 0 && bucket_of(list, list.hashes[first - 1]) == bucket) return;
    u64 word = 0;
    for (i64 row = first; row < list.count && bucket_of(list, list.hashes[row]) == bucket; ++row)
      word |= filter_bits(list.hashes[row]);
    list.filter[bucket - list.filter_begin] = word;
    list.directory[bucket - list.first_bucket] = first;
  });
}

}  // namespace gpuqmc::device
