// Checks each access of a kernel: that it is to the device's own memory, and races with no other.
//
// Two accesses to a byte race if they are by different threads, one writes, not both are atomic,
// and no barrier that both threads passed lies between them. Shuffles and votes are no barriers.
#pragma once

#include "scheduler.h"

namespace emulation {

struct Access {
  unsigned time;
  unsigned thread : 31;  // in the grid
  unsigned atomic : 1;
};

struct History {
  Access write, read;
};

class Watchman {
 public:
  void begin_launch() {
    const Image& image = scheduler.launch->image;
    began_ = ++scheduler.clock;
    if (shared_.size() < size_t(image.end - image.shared)) shared_.resize(image.end - image.shared);
  }

  void check(const char* address, size_t size, bool writes, bool atomic = false) {
    if (scheduler.on_own_stack(address)) return;
    const Launch& launch = *scheduler.launch;
    const Image& image = launch.image;
    if (const size_t at = address - launch.memory; at <= launch.memory_bytes - size) {
      for (size_t k = 0; k < size; ++k)
        if (!launch.allocated[at + k]) scheduler.fail("an access outside every allocation");
      record(static_cast<History*>(launch.history) + at, size, began_, writes, atomic);
    } else if (address >= image.shared && address < image.end) {
      const long at = address - image.dynamic_shared;
      if (at >= 0 && at < kMostSharedBytes && at + long(size) > launch.shared_bytes)
        scheduler.fail("an access outside the launch's shared memory");
      record(&shared_[address - image.shared], size, scheduler.whole_block.ordered_at, writes,
             atomic);
    } else if (writes || address < image.begin || address >= image.shared) {
      scheduler.fail("an access to host memory");
    }
  }

 private:
  // Accesses before `horizon` are over.
  static void record(History* bytes, size_t size, unsigned horizon, bool writes, bool atomic) {
    const unsigned first = scheduler.block * kMostThreads, self = first + scheduler.thread;
    const auto concurrent = [&](const Access& other) {
      if (other.time < horizon || other.thread == self) return false;
      if (other.thread - first >= kMostThreads) return true;
      if (other.time < scheduler.whole_block.ordered_at) return false;
      return other.thread / kWarp != self / kWarp || other.time >= scheduler.warp().ordered_at;
    };
    const Access now{scheduler.clock, self, atomic};
    for (History* byte = bytes; byte < bytes + size; ++byte) {
      const bool after_write = concurrent(byte->write), after_read = concurrent(byte->read);
      if ((after_write && !(atomic && byte->write.atomic)) || (after_read && writes))
        scheduler.fail("a data race");
      // Another thread's access is kept, as one of our own could not race with our next.
      if (writes && !after_write) byte->write = now;
      if (!writes && !after_read) byte->read = now;
    }
  }

  unsigned began_ = 0;
  std::vector<History> shared_;
};

}  // namespace emulation
