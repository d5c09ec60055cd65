// A fork-join pool. It is our own because a second OpenMP runtime beside PySCF's can crash, and a
// step forks a dozen times in as little as 100 microseconds.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "../platform.h"

namespace gpuqmc::host {

class ThreadPool {
 public:
  explicit ThreadPool(int threads) : threads_(threads) {
    try {
      for (int t = 1; t < threads; ++t) workers_.emplace_back([this] { serve(); });
    } catch (...) {
      stop();
      throw;
    }
  }
  ~ThreadPool() { stop(); }

  int threads() const { return threads_; }

  // How many tasks to cut work of this many nanoseconds into: none too short to pay for itself.
  i64 tasks_for(i64 nanoseconds, int per_thread = 32) const {
    if (threads_ == 1) return 1;
    return std::clamp<i64>(nanoseconds / kShortestTask, 1, i64(threads_) * per_thread);
  }

  // Calls work(task) for each task, and returns when all are done.
  template <class Work>
  void run(i64 tasks, Work work) {
    if (tasks <= 1 || threads_ == 1) {
      for (i64 task = 0; task < tasks; ++task) work(task);
      return;
    }
    work_ = &work;
    call_ = [](void* work, i64 task) { (*static_cast<Work*>(work))(task); };
    unfinished_ = tasks;
    unclaimed_ = tasks;
    if (sleepers_ > 0) wake();
    drain();
    for (int spin = 0; unfinished_ > 0; ++spin) relax(spin);
    if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
  }

  // Calls work(begin, end) on ranges that cover the items.
  template <class Work>
  void split(i64 items, i64 nanoseconds_each, Work work) {
    const i64 tasks = std::min(items, tasks_for(items * nanoseconds_each));
    run(tasks, [&](i64 task) { work(items * task / tasks, items * (task + 1) / tasks); });
  }

 private:
  static constexpr i64 kShortestTask = 8000;
  static constexpr int kSpinsBeforeYield = 2000, kSpinsBeforeSleep = 3000;

  static void relax(int spin) {
    if (spin >= kSpinsBeforeYield) return std::this_thread::yield();
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
  }

  // Claiming a task keeps run() from returning, so the work outlives every call of it.
  void drain() {
    for (i64 left = unclaimed_; left > 0;) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
      try {
        call_(work_, left - 1);
      } catch (...) {
        std::lock_guard lock(mutex_);
        failure_ = std::current_exception();
      }
      --unfinished_;
      left = unclaimed_;
    }
  }

  void serve() {
    while (!stopping_) {
      drain();
      for (int spin = 0; unclaimed_ == 0 && spin < kSpinsBeforeSleep; ++spin) relax(spin);
      if (unclaimed_ > 0) continue;
      std::unique_lock lock(mutex_);
      ++sleepers_;
      awake_.wait(lock, [this] { return unclaimed_ > 0 || stopping_; });
      --sleepers_;
    }
  }

  void wake() {
    std::lock_guard lock(mutex_);
    awake_.notify_all();
  }

  void stop() {
    stopping_ = true;
    wake();
    for (auto& worker : workers_) worker.join();
  }

  const int threads_;
  std::vector<std::thread> workers_;
  void* work_ = nullptr;
  void (*call_)(void*, i64) = nullptr;
  alignas(64) std::atomic<i64> unclaimed_{0};
  alignas(64) std::atomic<i64> unfinished_{0};
  alignas(64) std::atomic<int> sleepers_{0};
  std::atomic<bool> stopping_{false};
  std::mutex mutex_;
  std::condition_variable awake_;
  std::exception_ptr failure_;
};

}  // namespace gpuqmc::host
