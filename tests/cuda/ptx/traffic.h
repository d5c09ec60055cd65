// Counts what a warp's access would cost a GPU.
//
// Global memory moves in sectors of 32 bytes. Those that a warp asks for are `requested`. Those
// that would pass a direct-mapped write-back cache, empty at each launch, are `uncached`.
// One range of addresses may have a cache of its own.
#pragma once

#include <algorithm>

#include "machine.h"

namespace ptx {

class Traffic {
 public:
  explicit Traffic(const Launch& launch)
      : launch_(launch),
        cache_(launch.cache_bytes / kSector),
        table_cache_(launch.table_cache_bytes / kSector) {}

  // Takes the offsets of the active lanes within their space.
  void count(Space space, u64* offsets, int lanes, int size, bool reads, bool writes) {
    if (cache_.empty() || space == kParameter) return;
    std::sort(offsets, offsets + lanes);
    u64& wavefronts = launch_.counts->wavefronts;
    const auto distinct = [&](u64 unit, auto visit) {
      for (int k = 0; k < lanes; ++k)
        if (k == 0 || offsets[k] / unit != offsets[k - 1] / unit) visit(offsets[k]);
    };
    const int words = (size + 3) / 4;
    if (space == kGlobal) {
      distinct(kLine, [&](u64) { ++wavefronts; });
      distinct(kSector, [&](u64 offset) { request(offset, reads, writes); });
    } else if (space == kLocal) {  // the lanes' copies of a word share a line
      distinct(4, [&](u64) { wavefronts += words; });
    } else {  // a bank serves one word at a time
      int queues[kBanks] = {};
      distinct(4, [&](u64 offset) {
        for (int word = 0; word < words; ++word) ++queues[(offset / 4 + word) % kBanks];
      });
      wavefronts += *std::max_element(queues, queues + kBanks);
    }
  }

 private:
  static constexpr u64 kSector = 32, kLine = 128, kBanks = 32;

  struct Slot {
    u64 sector = ~0ull;
    bool dirty = false;
  };

  void request(u64 offset, bool reads, bool writes) {
    const u64 sector = offset / kSector;
    auto& cache = offset - launch_.table_begin < launch_.table_bytes ? table_cache_ : cache_;
    Slot& slot = cache[(sector * 0x9E3779B97F4A7C15 >> 32) % cache.size()];
    const bool fetched = slot.sector != sector && reads;
    if (slot.sector != sector) slot = {sector, false};
    launch_.counts->requested += kSector;
    launch_.counts->uncached += kSector * (fetched + (writes && !slot.dirty));
    slot.dirty |= writes;
  }

  const Launch& launch_;
  std::vector<Slot> cache_, table_cache_;
};

}  // namespace ptx
