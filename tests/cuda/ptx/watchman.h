// Finds data races.
//
// Two accesses to a byte race if they are by different threads, one writes, not both are atomic,
// and no barrier that both threads passed lies between them. Shuffles and votes are no barriers.
// Between blocks there is one order: what a thread did before a fence is over for a block that
// has since taken a ticket (atom.inc), and then passed a fence and a barrier.
#pragma once

#include <unordered_map>

#include "machine.h"

namespace ptx {

struct Access {
  u32 time;
  u32 thread : 31;  // in the grid
  u32 atomic : 1;
};

struct History {
  Access write, read;
};

class Watchman {
 public:
  // Histories outlive a launch, so its clock starts where the last one's stopped.
  Watchman(u32& clock, u32 threads) : clock_(clock), threads_(threads), launch_began_(++clock) {}

  void begin_block(u32 block) {
    first_ = block * threads_, block_began_ = block_met_ = ++clock_;
    ticket_ = kNone;
  }

  void block_barrier() {
    block_met_ = ++clock_;
    if (ticket_ == kFenced) ticket_ = kShared;
  }

  void warp_barrier(u32 warp) { warp_met_[warp] = ++clock_; }
  void take_ticket() { ticket_ = kTaken; }

  void fence(u32 thread) {
    fenced_[first_ + thread] = ++clock_;
    if (ticket_ == kTaken) ticket_ = kFenced;
  }

  void record(History* bytes, int size, bool global, u32 thread, bool writes, bool atomic) {
    const Access now{clock_, first_ + thread, atomic};
    const u32 horizon = global ? launch_began_ : block_began_;
    const auto concurrent = [&](const Access& other) {
      return other.time >= horizon && other.thread != now.thread && !is_ordered(other, thread);
    };
    for (History* byte = bytes; byte < bytes + size; ++byte) {
      const bool after_write = concurrent(byte->write), after_read = concurrent(byte->read);
      if ((after_write && !(atomic && byte->write.atomic)) || (after_read && writes))
        throw Fault{"a data race"};
      // Another thread's access is kept, as one of our own could not race with our next.
      if (writes && !after_write) byte->write = now;
      if (!writes && !after_read) byte->read = now;
    }
  }

 private:
  bool is_ordered(const Access& other, u32 thread) {
    const u32 theirs = other.thread - first_;
    if (theirs >= threads_) return ticket_ == kShared && other.time < fenced_[other.thread];
    return other.time < block_met_ ||
           (theirs / kWarp == thread / kWarp && other.time < warp_met_[thread / kWarp]);
  }

  u32& clock_;
  const u32 threads_, launch_began_;
  u32 first_ = 0, block_began_ = 0, block_met_ = 0, warp_met_[kWarp] = {};
  enum { kNone, kTaken, kFenced, kShared } ticket_ = kNone;
  std::unordered_map<u32, u32> fenced_;
};

}  // namespace ptx
