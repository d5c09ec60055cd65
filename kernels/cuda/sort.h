// Sorts the spawns by hash, in four launches. A library's sort would need their count on the host.
//
// Hashes are uniform, so a counting sort leaves about one spawn in each bin. Each then finds its
// place among its bin's few. The order of equal hashes changes no result.
#pragma once

#include "scan.h"

namespace gpuqmc::device {

struct Bin {
  u32 size;   // 0 between sorts
  u32 start;  // within its group
};

struct alignas(16) Binned {
  u64 hash;
  u64 spawn;
};

template <class Codec>
class Sort {
 public:
  // Our hashes are one of `spread` equal ranges.
  KERNEL_FN Sort(const Context& c, i64 spread, Bin* bins, Binned* binned)
      : spawns_(c.spawns),
        sums_(c, c.spawns.count / kWarp + 1),
        spread_(spread),
        bins_(bins),
        binned_(binned) {}

  KERNEL_FN void count_bins() const {
    for_each_item(spawns_.count, [&](i64 k) { atomicAdd(&bins_[bin_of(hash_at(k))].size, 1u); });
  }

  KERNEL_FN void sum_bins() const {
    sums_.fill([&](i64 group) {
      Bin& bin = bins_[group * kWarp + lane()];
      const u32 size = bin.size, end = running_sum(size);
      bin.start = end - size;
      return from_lane(end, kWarp - 1);
    });
  }

  KERNEL_FN void fill_bins() const {
    for_each_item(spawns_.count, [&](i64 k) {
      const u64 hash = hash_at(k), bin = bin_of(hash);
      binned_[start_of(bin) + atomicAdd(&bins_[bin].size, ~0u) - 1] = {hash, u64(k)};
    });
  }

  // Into the scratch buffer, a word to a lane so that accesses coalesce.
  KERNEL_FN void order_bins() const {
    constexpr int kWords = sizeof(Spawn<Codec>) / sizeof(u64);
    for_each_by_warp(groups_of(spawns_.count), [&](i64 group) {
      const int size = int(smaller(spawns_.count - group * kWarp, i64(kWarp)));
      const u32 place = u32(group * kWarp) + smaller(lane(), size - 1);
      const Binned ours = binned_[place];
      const u32 target = sorted_place(ours.hash, place);
      for (int turn = 0; turn < kWords; ++turn) {
        const u32 owner = u32(turn * kWarp + lane()) / kWords;
        const u32 word = u32(turn * kWarp + lane()) % kWords;
        const u64 from = from_lane(u32(ours.spawn), owner), to = from_lane(target, owner);
        if (owner < size)
          spawns_.scratch[to * kWords + word] = spawns_.records[from * kWords + word];
      }
    });
  }

 private:
  KERNEL_FN u64 hash_at(i64 k) const { return spawn_at<Codec>(spawns_.records, k).hash; }

  // The last stays empty, and starts where the others end.
  KERNEL_FN u64 bin_of(u64 hash) const {
    return multiply_high(hash * spread_, sums_.groups() * kWarp - 1);
  }

  KERNEL_FN u32 start_of(u64 bin) const {
    return u32(sums_.before(bin / kWarp)) + bins_[bin].start;
  }

  KERNEL_FN u32 sorted_place(u64 hash, u32 place) const {
    const u32 begin = start_of(bin_of(hash)), end = start_of(bin_of(hash) + 1);
    u32 sorted = begin;
    for (u32 k = begin; k < end; ++k)
      sorted += (binned_[k].hash < hash) | ((binned_[k].hash == hash) & (k < place));
    return sorted;
  }

  const Spawns spawns_;
  const GroupSums sums_;
  const u64 spread_;
  Bin* const bins_;
  Binned* const binned_;
};

}  // namespace gpuqmc::device
