// Shares a step's attempts between the CPU's threads.
#pragma once

#include <numeric>

#include "../kernels.h"
#include "spawn_batch.h"
#include "thread_pool.h"

namespace gpuqmc::host {

template <class Method>
[[gnu::flatten]] i64 count_attempts(Method method, const Context& c, i64 begin, i64 end) {
  i64 sum = 0;
  count_each(method, c, begin, end - begin, [&](i64, u32 attempts) { sum += attempts; });
  return sum;
}

// Cuts the attempts into equal tasks, so a populous determinant may span several. Calls
// work(row, skip, count): `count` attempts, from that row's attempt number `skip` on.
template <class Method, class Work>
void split_attempts(Method method, ThreadPool& pool, const Context& c, Work work) {
  constexpr i64 kBlock = 256, kAttemptCost = 40;
  const i64 rows = parents(c).count, blocks = (rows + kBlock - 1) / kBlock;
  if (pool.threads() == 1 && !c.step.from_core) return work(0, 0, ~0ull >> 1);

  std::vector<i64> before(blocks + 1);
  pool.split(blocks, kBlock, [&](i64 begin, i64 end) {
    for (i64 block = begin; block < end; ++block)
      before[block + 1] =
          count_attempts(method, c, block * kBlock, std::min(rows, (block + 1) * kBlock));
  });
  std::partial_sum(before.begin(), before.end(), before.begin());

  const AttemptRange range = our_attempts(c.step, before.back());
  pool.split(range.end - range.begin, kAttemptCost, [&](i64 begin, i64 end) {
    const i64 first = range.begin + begin;
    const i64 block = std::upper_bound(before.begin(), before.end(), first) - before.begin() - 1;
    i64 row = block * kBlock, skip = first - before[block];
    for (i64 here; skip >= (here = attempts_of(method, c.step, spawning_weight(c, row))); ++row)
      skip -= here;
    work(row, u32(skip), end - begin);
  });
}

template <class Codec>
void spawn(ThreadPool& pool, const Context& c, i64) {
  with_method(c, [&](auto method) {
    split_attempts(method, pool, c, [&](i64 row, u32 skip, i64 attempts) {
      SpawnBatch<Codec>(c).run(method, row, skip, attempts);
    });
  });
}

template <class Codec>
void density_probe(ThreadPool& pool, const Context& c, i64) {
  split_attempts(Adaptive{}, pool, c, [&](i64 row, u32 attempt, i64 left) {
    constexpr int kBuffered = 64;
    Spawn<Codec> found[kBuffered];
    u8 occupied[kListLength];
    int count = 0;
    for (; left > 0 && row < parents(c).count; ++row, attempt = 0) {
      Codec::list(c.space, key_at<Codec>(parents(c).keys, row), occupied);
      for (u32 end = attempts_of(Adaptive{}, c.step, spawning_weight(c, row));
           attempt < end && left; ++attempt, --left) {
        count += probe(c, row, attempt, occupied, found[count]);
        if (count == kBuffered) append(c, found, std::exchange(count, 0));
      }
    }
    append(c, found, count);
  });
}

}  // namespace gpuqmc::host
