// Rounds the weights, drops emptied rows and makes room for new ones, in place.
//
// A thread gathers each of its blocks into a small staging area, and writes that to its new place
// once the rows there have been read. Rows move little, so few blocks wait, and they are in cache.
#pragma once

#include <cstring>
#include <deque>
#include <memory>
#include <numeric>

#include "../annihilate.h"
#include "../methods.h"
#include "random_lanes.h"
#include "thread_pool.h"

namespace gpuqmc::host {

template <class Codec>
class Merge {
 public:
  Merge(ThreadPool& pool, const Context& context)
      : pool_(pool),
        c(context),
        rows_(c.walkers.index.count),
        blocks_(std::max<i64>((rows_ + kBlock - 1) / kBlock, 1)),
        first_spawn_(blocks_ + 1),
        target_(blocks_ + 1),
        stays_(new u8[rows_ + 1]) {}

  // The columns must have room for every spawn to be a new row.
  void run() {
    with_method(c, [&](auto method) {
      pool_.split(blocks_, kBlock * 4, [&](i64 begin, i64 end) {
        for (i64 block = begin; block < end; ++block) target_[block + 1] = settle(method, block);
      });
    });
    first_spawn_[blocks_] = c.spawns.count;
    std::partial_sum(target_.begin(), target_.end(), target_.begin());
    c.totals->sums.rows = target_.back();

    const i64 tasks = std::min(blocks_, pool_.tasks_for(rows_ * 5, 2));
    std::vector<std::deque<Staged>> waiting(tasks);
    pool_.run(tasks,
              [&](i64 t) { waiting[t] = move(blocks_ * t / tasks, blocks_ * (t + 1) / tasks); });
    pool_.run(tasks, [&](i64 t) {
      for (const Staged& staged : waiting[t]) write(staged);
    });
  }

 private:
  static constexpr i64 kBlock = 256;

  struct Staged {
    i64 block = 0, capacity = 0;
    std::unique_ptr<Tally[]> memory;  // of any type with the columns' alignment
  };
  static constexpr i64 kRowBytes = sizeof(typename Codec::Key) + sizeof(u64) + sizeof(float) +
                                   sizeof(Description) + sizeof(Tally);

  // The widest first, so that each starts aligned in a staging area.
  template <class Visit>
  void for_each_column(Visit visit) const {
    visit(c.walkers.descriptions);
    if (c.walkers.tallies) visit(c.walkers.tallies);
    visit(&key_at<Codec>(c.walkers.index.keys, 0));
    visit(c.walkers.index.hashes);
    visit(c.walkers.weights);
  }

  // The hardware's own prefetch stops at each page, and a block's column is about one.
  template <class T>
  static void prefetch_block(const T* column) {
    for (u64 byte = 0; byte < kBlock * sizeof(T); byte += 64)
      __builtin_prefetch(reinterpret_cast<const char*>(column) + byte);
  }

  i64 first_row(i64 block) const { return std::min(rows_, block * kBlock); }

  i64 spawns_before(i64 block) const {
    if (block == 0 || block == blocks_) return block ? c.spawns.count : 0;
    const auto* spawns = &spawn_at<Codec>(c.spawns.records, 0);
    const u64 hash = c.walkers.index.hashes[block * kBlock];
    const auto below = [&](const auto& spawn) { return spawn.hash < hash; };
    return std::partition_point(spawns, spawns + c.spawns.count, below) - spawns;
  }

  // Returns the size that the block will have.
  template <class Method>
  [[gnu::flatten]] i64 settle(Method method, i64 block) {
    const i64 begin = first_row(block);
    const int count = int(first_row(block + 1) - begin);
    const Step step = c.step;
    const u64* hashes = c.walkers.index.hashes + begin;
    const Description* descriptions = c.walkers.descriptions + begin;
    float* __restrict weights = c.walkers.weights + begin;
    u8* __restrict stays = stays_.get() + begin;
    u32 random[1][kBlock];
    draw_many(step.round_seed, step.number, hashes, nullptr, count, random, [&](int k) {
      prefetch(descriptions + k), prefetch(descriptions + k + 4), prefetch(weights + k);
      prefetch(hashes + kBlock + k);
    });
    int size = 0;
    for (int k = 0; k < count; ++k) {
      const i32 role = descriptions[k].role;
      weights[k] =
          settled_weight(method, step, weights[k], role, descriptions[k].energy, random[0][k]);
      size += stays[k] = stays_listed(weights[k], role);
    }
    i64 born = 0;
    const i64 end = spawns_before(block + 1);
    for (i64 s = first_spawn_[block] = spawns_before(block); s < end; ++s)
      born += c.spawns.newborn[s] != 0;
    return size + born;
  }

  // Each new row's old one. A newborn's is arbitrary: `insert` fills it.
  void list_sources(i64 block, int* sources) const {
    const i64 begin = first_row(block);
    const int count = int(first_row(block + 1) - begin);
    const u64* hashes = c.walkers.index.hashes + begin;
    const u8* stays = stays_.get() + begin;
    int size = 0, k = 0;
    for (i64 s = first_spawn_[block]; s < first_spawn_[block + 1]; ++s) {
      if (c.spawns.newborn[s] == 0) continue;
      const u64 hash = spawn_at<Codec>(c.spawns.records, s).hash;
      for (; k < count && hashes[k] < hash; ++k) sources[size] = k, size += stays[k];
      c.spawns.rows[s] = target_[block] + size;
      sources[size++] = 0;
    }
    for (; k < count; ++k) sources[size] = k, size += stays[k];
  }

  void stage(i64 block, std::vector<int>& sources, Staged& staged) const {
    const i64 size = target_[block + 1] - target_[block];
    if (i64(sources.size()) <= size) sources.resize(2 * size + 1);
    list_sources(block, sources.data());
    if (staged.capacity < size) {
      staged.capacity = size + kBlock / 4;
      staged.memory.reset(new Tally[staged.capacity * kRowBytes / sizeof(Tally) + 1]);
    }
    staged.block = block;
    void* next = staged.memory.get();
    for_each_column([&](auto* column) {
      auto* __restrict out = static_cast<decltype(column)>(next);
      const auto* __restrict in = column + first_row(block);
      const int* __restrict source = sources.data();
      prefetch_block(in + kBlock);
      UNROLL(4)
      for (i64 k = 0; k < size; ++k) out[k] = in[source[k]];
      next = out + size;
    });
  }

  void write(const Staged& staged) const {
    const i64 row = target_[staged.block], size = target_[staged.block + 1] - row;
    if (size == 0) return;
    const u8* next = reinterpret_cast<const u8*>(staged.memory.get());
    for_each_column([&](auto* column) {
      std::memcpy(column + row, next, size * sizeof *column);
      next += size * sizeof *column;
    });
  }

  // Returns the blocks whose new place another thread may still be reading.
  std::deque<Staged> move(i64 begin, i64 end) const {
    std::deque<Staged> waiting, early;
    std::vector<Staged> spare;
    std::vector<int> sources;
    for (i64 block = begin; block < end; ++block) {
      auto& queue = target_[block] < first_row(begin) ? early : waiting;
      queue.emplace_back();
      if (!spare.empty()) queue.back() = std::move(spare.back()), spare.pop_back();
      stage(block, sources, queue.back());
      while (!waiting.empty() && target_[waiting.front().block + 1] <= first_row(block + 1)) {
        write(waiting.front());
        spare.push_back(std::move(waiting.front()));
        waiting.pop_front();
      }
    }
    std::move(early.begin(), early.end(), std::back_inserter(waiting));
    return waiting;
  }

  ThreadPool& pool_;
  const Context& c;
  const i64 rows_, blocks_;
  std::vector<i64> first_spawn_, target_;  // by block
  std::unique_ptr<u8[]> stays_;
};

// Rebuilds the filter words and directory of our `buckets`.
template <class Method>
void build_index(Method method, ThreadPool& pool, const Context& c, i64 buckets) {
  const Index index = c.walkers.index;
  pool.split(buckets, 8, [&](i64 begin, i64 end) {
    const auto first_row = [&](i64 bucket) {
      const auto below = [&](u64 hash) {
        return bucket_of(index, hash) < index.first_bucket + bucket;
      };
      return std::partition_point(index.hashes, index.hashes + index.count, below) - index.hashes;
    };
    const Index list = index;
    u64* filter = list.filter + (list.first_bucket - list.filter_begin);
    std::fill(filter + begin, filter + end, 0);
    u64 previous = ~0ull, word = 0;
    for (i64 row = first_row(end) - 1, first = first_row(begin); row >= first; --row) {
      const u64 hash = list.hashes[row], bucket = bucket_of(list, hash) - list.first_bucket;
      word = (word & -u64(bucket == previous)) | method.bits_of_row(c, row, hash);
      filter[bucket] = word;
      list.directory[bucket] = row;
      previous = bucket;
    }
  });
}

}  // namespace gpuqmc::host
