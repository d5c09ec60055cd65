// Sorts spawns by hash. Hashes are uniform, so two counting passes leave almost nothing to do.
#pragma once

#include <numeric>

#include "../spawn.h"
#include "thread_pool.h"

namespace gpuqmc::host {

// Sorts `from` into `to`. Times `spread`, the hashes cover all 64 bits, still in order.
template <class Record>
void sort_part(const Record* from, Record* to, i64 count, u64 spread, std::vector<i64>& starts) {
  const auto bin = [&](const Record& record) { return multiply_high(record.hash * spread, count); };
  starts.assign(count + 1, 0);
  for (i64 k = 0; k < count; ++k) ++starts[bin(from[k]) + 1];
  const i64 fullest = *std::max_element(starts.begin(), starts.end());
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (i64 k = 0; k < count; ++k) to[starts[bin(from[k])]++] = from[k];

  // Two popular targets in one bin would make the insertion sort quadratic. One is in order.
  constexpr i64 kCrowded = 64;
  const auto by_hash = [](const Record& x, const Record& y) { return x.hash < y.hash; };
  if (fullest > kCrowded)
    for (i64 b = 0, begin = 0; b < count; begin = starts[b++])
      if (starts[b] - begin > kCrowded && !std::is_sorted(to + begin, to + starts[b], by_hash))
        std::sort(to + begin, to + starts[b], by_hash);
  for (i64 k = 1; k < count; ++k) {
    if (to[k - 1].hash <= to[k].hash) continue;
    const Record record = to[k];
    i64 place = k;
    for (; place > 0 && to[place - 1].hash > record.hash; --place) to[place] = to[place - 1];
    to[place] = record;
  }
}

// `spread` is the number of ranks if all the hashes are one rank's, and else 1.
template <class Codec>
void sort_spawns(ThreadPool& pool, const Context& c, i64 spread) {
  constexpr i64 kPartSize = 1024, kMostParts = 2048, kCost = 10;
  using Record = Spawn<Codec>;
  Record* records = &spawn_at<Codec>(c.spawns.records, 0);
  Record* scratch = &spawn_at<Codec>(c.spawns.scratch, 0);
  const i64 count = c.spawns.count, parts = std::clamp<i64>(count / kPartSize, 1, kMostParts);
  const i64 tasks = pool.tasks_for(count * kCost, 1);
  const auto part = [&](const Record& record) {
    return multiply_high(record.hash * spread, parts);
  };

  std::vector<i64> cursors(tasks * parts), starts(parts + 1);
  const auto each_record = [&](auto visit) {
    pool.run(tasks, [&](i64 task) {
      i64* ours = cursors.data() + task * parts;
      for (i64 k = count * task / tasks, end = count * (task + 1) / tasks; k < end; ++k)
        visit(records[k], ours[part(records[k])]);
    });
  };
  each_record([](const Record&, i64& size) { ++size; });
  for (i64 p = 0, next = 0; p < parts; starts[++p] = next)
    for (i64 task = 0; task < tasks; ++task) next += std::exchange(cursors[task * parts + p], next);
  each_record([&](const Record& record, i64& cursor) { scratch[cursor++] = record; });

  pool.split(parts, count / parts * kCost, [&](i64 begin, i64 end) {
    std::vector<i64> bins;
    for (i64 p = begin; p < end; ++p)
      sort_part(scratch + starts[p], records + starts[p], starts[p + 1] - starts[p], spread * parts,
                bins);
  });
}

}  // namespace gpuqmc::host
