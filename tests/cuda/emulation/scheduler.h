// Runs the threads of a block as fibres, in shuffled order from one barrier to the next.
#pragma once

#include <sys/mman.h>
#include <ucontext.h>

#include <random>
#include <string>
#include <vector>

#include "runtime.h"

namespace emulation {

constexpr int kWarp = 32, kMostThreads = 1024;

// Threads that must all arrive, at the same line, before any goes on.
struct Meeting {
  int arrived = 0, line = 0;
  unsigned ordered_at = 0;  // when it last ordered its threads' use of memory
};

struct Warp : Meeting {
  unsigned long long offered[kWarp], agreed[kWarp];
};

class Scheduler {
 public:
  const Launch* launch = nullptr;
  unsigned block = 0, thread = 0;
  unsigned clock = 0;  // ticks at each launch, block and barrier
  Meeting whole_block;
  Warp warps[kMostThreads / kWarp];
  std::string fault;
  std::minstd_rand random;

  Warp& warp() { return warps[thread / kWarp]; }

  bool on_own_stack(const char* address) const {
    return size_t(address - (stacks_ + thread * kStackBytes)) < kStackBytes;
  }

  void run_block(unsigned number) {
    block = number, finished_ = 0;
    whole_block = {0, 0, ++clock};
    for (Meeting& warp : warps) warp = {};
    ready_.clear();
    for (unsigned t = 0; t < launch->threads; ++t) ready_.push_back(t);
    while (!ready_.empty() && fault.empty()) {
      std::swap(ready_[random() % ready_.size()], ready_.back());
      thread = ready_.back();
      ready_.pop_back();
      resume();
    }
    if (fault.empty() && finished_ < launch->threads)
      fault = "deadlock: some threads wait at a barrier that others never reach";
    if (!fault.empty())
      for (Fibre& fibre : fibres_) fibre.started = false;
  }

  // Returns true to the last to arrive, who goes on waiting until it calls `release`.
  bool arrive(Meeting& meeting, int size, int line) {
    if (meeting.arrived++ && meeting.line != line)
      fail("threads meet at different lines, " + std::to_string(meeting.line) + " and " +
           std::to_string(line));
    meeting.line = line;
    if (meeting.arrived < size) return false;
    meeting.arrived = 0;
    return true;
  }

  void release(unsigned first, unsigned count) {
    for (unsigned t = first; t < first + count; ++t) ready_.push_back(t);
  }

  void wait() { jump(fibres_[thread].place, home_); }

  // Ends the launch.
  void fail(const std::string& what) {
    fault = what + ", in thread " + std::to_string(thread) + " of block " + std::to_string(block);
    wait();
  }

 private:
  static constexpr size_t kStackBytes = 256 * 1024 + 320;  // staggered, to share the cache

  struct Fibre {
    void* place[5];
    bool started = false;
  };

  // Unlike swapcontext, these make no system call.
  [[gnu::noinline]] static void go_to(void** place) { __builtin_longjmp(place, 1); }
  [[gnu::noinline]] static void jump(void** from, void** to) {
    if (!__builtin_setjmp(from)) go_to(to);
  }

  [[gnu::noinline]] void resume() {
    if (fibres_[thread].started) return jump(home_, fibres_[thread].place);
    fibres_[thread].started = true;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks_ + thread * kStackBytes, 0, kStackBytes};
    makecontext(&context, live, 0);
    if (!__builtin_setjmp(home_)) setcontext(&context);
  }

  static void live();

  char* stacks_ =
      static_cast<char*>(mmap(nullptr, kMostThreads* kStackBytes, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  Fibre fibres_[kMostThreads];
  void* home_[5];
  std::vector<unsigned> ready_;
  unsigned finished_ = 0;
};

// CUDA's built-in functions take no argument that could carry it.
static Scheduler scheduler;

inline void Scheduler::live() {
  for (;; scheduler.wait()) {
    scheduler.launch->entry(scheduler.launch->arguments);
    ++scheduler.finished_;
  }
}

}  // namespace emulation
