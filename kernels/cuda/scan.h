// A running sum over groups of 32 items, made by the same launch that finds their sizes.
//
// Each warp sums one chunk of groups, and the last block to end sums the chunks. No block waits for
// another. It lies in Context::offsets: a ticket, the total, the groups and the chunks.
#pragma once

#include "loops.h"

namespace gpuqmc::device {

class GroupSums {
 public:
  KERNEL_FN GroupSums(const Context& c, i64 groups)
      : memory_(c.offsets), groups_(groups), shift_(32 - __clz(u32((groups - 1) / kMostChunks))) {}

  KERNEL_FN i64 groups() const { return groups_; }
  KERNEL_FN i64 total() const { return memory_[1]; }
  KERNEL_FN i64 before(i64 group) const { return by_group()[group] + by_chunk()[group >> shift_]; }

  // Every thread of the grid must call it. A warp calls size_of(group), and its lane 0 answers.
  template <class Size>
  KERNEL_FN void fill(Size size_of) const {
    for_each_by_warp(chunks(), [&](i64 chunk) {
      const i64 end = smaller((chunk + 1) << shift_, groups_);
      i64 sum = 0;
      UNROLL(1)
      for (i64 group = chunk << shift_; group < end; ++group) {
        if (lane() == 0) by_group()[group] = sum;
        sum += size_of(group);
      }
      if (lane() == 0) by_chunk()[chunk] = sum;
    });
    if (is_last_block()) sum_chunks();
  }

 private:
  static constexpr i64 kMostChunks = 8192;  // about the warps that a large GPU holds

  KERNEL_FN int chunks() const { return int((groups_ - 1) >> shift_) + 1; }
  KERNEL_FN i64* by_group() const { return memory_ + 2; }
  KERNEL_FN i64* by_chunk() const { return by_group() + groups_; }

  // That block sees what all have written. The ticket wraps round to 0, for the next launch.
  KERNEL_FN bool is_last_block() const {
    static __shared__ u32 ticket;
    if (lane() == 0) __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) {
      ticket = atomicInc(reinterpret_cast<u32*>(memory_), gridDim.x - 1);
      __threadfence();
    }
    __syncthreads();
    return ticket == gridDim.x - 1;
  }

  KERNEL_FN void sum_chunks() const {
    static __shared__ i64 by_warp[kBlock / kWarp];
    volatile i64* sizes = by_chunk();  // not from this multiprocessor's cache
    const int each = (chunks() + blockDim.x - 1) / blockDim.x;
    const int begin = threadIdx.x * each, end = smaller(begin + each, chunks());
    i64 ours = 0;
    for (int chunk = begin; chunk < end; ++chunk) ours += sizes[chunk];
    i64 sum = running_sum(ours);
    if (lane() == kWarp - 1) by_warp[warp_in_block()] = sum;
    __syncthreads();
    UNROLL(1)
    for (int warp = 0; warp < warp_in_block(); ++warp) sum += by_warp[warp];
    if (threadIdx.x == blockDim.x - 1) memory_[1] = sum;
    for (int chunk = end - 1; chunk >= begin; --chunk) sizes[chunk] = sum -= sizes[chunk];
  }

  i64* memory_;
  i64 groups_;
  int shift_;
};

}  // namespace gpuqmc::device
