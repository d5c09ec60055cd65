// The emulated device's side of a launch. Kernels are built with -fsanitize=thread but linked with
// this in place of that sanitiser's library, so that the compiler reports each access to us.
#include <algorithm>
#include <cstring>
#include <numeric>

#include "watchman.h"

namespace emulation {
namespace {

Watchman watchman;

// Gives each lane every lane's value.
const unsigned long long* exchange(unsigned mask, unsigned long long value, int line, bool orders) {
  if (mask != ~0u) scheduler.fail("only whole warps are emulated");
  Warp& warp = scheduler.warp();
  warp.offered[scheduler.thread % kWarp] = value;
  if (scheduler.arrive(warp, kWarp, line)) {
    std::copy_n(warp.offered, kWarp, warp.agreed);
    if (orders) warp.ordered_at = ++scheduler.clock;
    scheduler.release(scheduler.thread / kWarp * kWarp, kWarp);
  }
  scheduler.wait();
  return warp.agreed;
}

// Shared memory does not start as zeros.
void spoil_shared_memory(const Launch& launch) {
  char* dynamic = launch.image.dynamic_shared;
  std::fill(launch.image.shared, dynamic + launch.shared_bytes, 0xA5);
  std::fill(dynamic + kMostSharedBytes, launch.image.end, 0xA5);
}

}  // namespace

Position position() {
  const Launch& launch = *scheduler.launch;
  return {scheduler.thread, scheduler.block, unsigned(launch.threads), unsigned(launch.blocks)};
}

void block_barrier(int line) {
  if (scheduler.arrive(scheduler.whole_block, scheduler.launch->threads, line)) {
    scheduler.whole_block.ordered_at = ++scheduler.clock;
    scheduler.release(0, scheduler.launch->threads);
  }
  scheduler.wait();
}

void warp_barrier(int line) { exchange(~0u, 0, line, true); }

unsigned ballot(unsigned mask, bool vote, int line) {
  const unsigned long long* votes = exchange(mask, vote, line, false);
  unsigned lanes = 0;
  for (int lane = 0; lane < kWarp; ++lane) lanes |= unsigned(votes[lane]) << lane;
  return lanes;
}

unsigned long long shuffle(unsigned mask, unsigned long long value, int source, int line) {
  return exchange(mask, value, line, false)[source];
}

void atomic_access(void* address, int bytes) {
  watchman.check(static_cast<char*>(address), bytes, true, true);
}

extern "C" {

// Returns what went wrong, or an empty string.
const char* run_launch(const Launch* launch, bool spoil) {
  scheduler.launch = launch;
  scheduler.fault.clear();
  scheduler.random.seed(launch->seed);
  watchman.begin_launch();
  std::vector<unsigned> blocks(launch->blocks);
  std::iota(blocks.begin(), blocks.end(), 0);
  std::shuffle(blocks.begin(), blocks.end(), scheduler.random);
  for (size_t k = 0; k < blocks.size() && scheduler.fault.empty(); ++k) {
    if (spoil) spoil_shared_memory(*launch);
    scheduler.run_block(blocks[k]);
  }
  return scheduler.fault.c_str();
}

void __tsan_init() {}
void __tsan_read_range(const char* address, size_t size) { watchman.check(address, size, false); }
void __tsan_write_range(const char* address, size_t size) { watchman.check(address, size, true); }

#define HOOKS(size)                                                                     \
  void __tsan_read##size(const char* address) { watchman.check(address, size, false); } \
  void __tsan_write##size(const char* address) { watchman.check(address, size, true); }
HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)
}

}  // namespace emulation
