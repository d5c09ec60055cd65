// Sorts the spawns by hash, in four launches. A library's sort would need their count on the host.
//
// Hashes are uniform, so a counting sort leaves about one spawn in each bin. Each then finds its
// place among its bin's few. The order of equal hashes changes no result.
//
// A bin of more than 32 is crowded, but its determinants are as few as any other's. It lists them,
// and each spawn draws a turn from its own, so that the work stays linear.
#pragma once

#include "crowds.h"

namespace gpuqmc::device {

struct Bin {
  u32 size;   // 0 between sorts
  u32 start;  // within its group
};

// A determinant in a crowded bin. Both are 0 past the last.
struct Target {
  u32 claimant;  // one of its spawns, counted from 1
  u32 spawns;
};

struct alignas(16) Binned {
  static constexpr u32 kNoTurn = ~0u;  // in a bin that is not crowded

  union {
    u64 hash;
    Target target;  // in a crowded bin, which lists them in its first places
  };
  u32 spawn, turn;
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
    for_each_item(spawns_.count, [&](i64 k) {
      atomicAdd(&bins_[bin_of(at(k).hash)].size, 1u);
      binned_[k] = {};
    });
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
      const u64 hash = at(k).hash, bin = bin_of(hash);
      const u32 begin = start_of(bin), size = start_of(bin + 1) - begin;
      Binned& ours = binned_[begin + atomicAdd(&bins_[bin].size, ~0u) - 1];
      if (size <= kWarp) {
        ours = {{hash}, u32(k), Binned::kNoTurn};
      } else {
        ours.spawn = u32(k), ours.turn = draw_turn(begin, u32(k));
      }
    });
  }

  // Into the scratch buffer, a word to a lane so that accesses coalesce.
  KERNEL_FN void order_bins() const {
    constexpr int kWords = sizeof(Spawn<Codec>) / sizeof(u64);
    for_each_by_warp(groups_of(spawns_.count), [&](i64 group) {
      const int size = int(smaller(spawns_.count - group * kWarp, i64(kWarp)));
      const u32 place = u32(group * kWarp) + smaller(lane(), size - 1);
      const Binned ours = binned_[place];
      const u32 target =
          ours.turn == Binned::kNoTurn ? sorted_place(ours.hash, place) : crowded_place(ours);
      for (int turn = 0; turn < kWords; ++turn) {
        const u32 owner = u32(turn * kWarp + lane()) / kWords;
        const u32 word = u32(turn * kWarp + lane()) % kWords;
        const u64 from = from_lane(ours.spawn, owner), to = from_lane(target, owner);
        if (owner < size)
          spawns_.scratch[to * kWords + word] = spawns_.records[from * kWords + word];
      }
    });
  }

 private:
  KERNEL_FN const Spawn<Codec>& at(i64 k) const { return spawn_at<Codec>(spawns_.records, k); }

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

  // Lists its determinant, unless another spawn has. The bin has a place for each spawn.
  KERNEL_FN u32 draw_turn(u32 begin, u32 spawn) const {
    UNROLL(1)
    for (u32 k = begin;; ++k) {
      Target& target = binned_[k].target;
      const u32 claimant = atomicCAS(&target.claimant, 0u, spawn + 1);
      if (!claimant || have_one_target(at(claimant - 1), at(spawn)))
        return atomicAdd(&target.spawns, 1u);
    }
  }

  // Determinants of equal hashes keep the order of the bin's list.
  KERNEL_FN u32 crowded_place(const Binned& ours) const {
    const Spawn<Codec>& spawn = at(ours.spawn);
    const u32 begin = start_of(bin_of(spawn.hash)), end = start_of(bin_of(spawn.hash) + 1);
    u32 sorted = begin + ours.turn;
    bool is_met = false;
    UNROLL(1)
    for (u32 k = begin; k < end && binned_[k].target.claimant; ++k) {
      const Spawn<Codec>& other = at(binned_[k].target.claimant - 1);
      is_met |= have_one_target(other, spawn);
      if (other.hash < spawn.hash || (other.hash == spawn.hash && !is_met))
        sorted += binned_[k].target.spawns;
    }
    return sorted;
  }

  const Spawns spawns_;
  const GroupSums sums_;
  const u64 spread_;
  Bin* const bins_;
  Binned* const binned_;
};

}  // namespace gpuqmc::device
