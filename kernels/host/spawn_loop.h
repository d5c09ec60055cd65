// The CPU's loop over attempts. It takes a batch through one stage at a time, so that random
// numbers vectorise, table and filter reads are prefetched, and few branches hang on chance.
#pragma once

#include <cstring>
#include <memory>
#include <numeric>

#include "../kernels.h"
#include "random_lanes.h"
#include "thread_pool.h"

namespace gpuqmc::host {

// The list's loop is written out so that it vectorises.
[[gnu::flatten]] inline i64 count_attempts(const Context& c, i64 begin, i64 end) {
  const Step step = c.step;
  const float* weights = c.walkers.weights;
  const Site* sites = c.walkers.sites;
  i64 sum = 0;
  if (step.from_core) {
    for (i64 row = begin; row < end; ++row) sum += attempts_of(step, spawning_weight(c, row));
  } else {
    for (i64 row = begin; row < end; ++row)
      sum += attempts_of(step, outside_core(weights[row], sites[row]));
  }
  return sum;
}

// Cuts the attempts into equal tasks, so a populous determinant may span several. Calls
// work(row, skip, count): `count` attempts, from that row's attempt number `skip` on.
template <class Work>
void split_attempts(ThreadPool& pool, const Context& c, Work work) {
  constexpr i64 kBlock = 256, kAttemptCost = 40;
  const i64 rows = parents(c).count, blocks = (rows + kBlock - 1) / kBlock;
  if (pool.threads() == 1 && !c.step.from_core) return work(0, 0, ~0ull >> 1);

  std::vector<i64> before(blocks + 1);
  pool.split(blocks, kBlock, [&](i64 begin, i64 end) {
    for (i64 block = begin; block < end; ++block)
      before[block + 1] = count_attempts(c, block * kBlock, std::min(rows, (block + 1) * kBlock));
  });
  std::partial_sum(before.begin(), before.end(), before.begin());

  const AttemptRange range = our_attempts(c.step, before.back());
  pool.split(range.end - range.begin, kAttemptCost, [&](i64 begin, i64 end) {
    const i64 first = range.begin + begin;
    const i64 block = std::upper_bound(before.begin(), before.end(), first) - before.begin() - 1;
    i64 row = block * kBlock, skip = first - before[block];
    for (i64 here; skip >= (here = attempts_of(c.step, spawning_weight(c, row))); ++row)
      skip -= here;
    work(row, u32(skip), end - begin);
  });
}

// Counts every spawn, and stores those that fit. Python repeats the launch if some did not.
template <class Codec>
void append(const Context& c, const Spawn<Codec>* spawns, int count) {
  if (count == 0) return;
  const i64 place = atomic_add(&c.totals->sums.spawns, count);
  if (place + count <= c.spawns.capacity)
    std::memcpy(&spawn_at<Codec>(c.spawns.records, place), spawns, count * sizeof *spawns);
}

#define STAGE [[gnu::noinline, gnu::flatten]]

// Each stage copies the context, which tells the compiler that no store can change it.
template <class Codec>
class SpawnBatch {
 public:
  explicit SpawnBatch(const Context& context)
      : context_(context), stride_((electrons(context.space) + kListPadding + 7) & ~7) {}

  void run(i64 row, u32 skip, i64 attempts) {
    row_ = row, skip_ = skip;
    while (attempts > 0 && row_ < parents(context_).count) {
      load_parents(int(std::min<i64>(attempts, kSize)));
      attempts -= size_;
      choose_excitations();
      weigh_spawns();
      apply_initiator_rule();
      store_spawns();
    }
  }

 private:
  static constexpr int kSize = 256;
  static constexpr int kLead = 12;  // attempts between a table entry's prefetch and its use

  u8* occupied(int parent) { return lists_ + parent * stride_; }

  Child<Codec> child(const Context& c, int k) const {
    return child_of<Codec>(c, first_row_ + parent_of_[k], draws_[k].excitation, hashes_[k],
                           amplitudes_[k]);
  }

  STAGE void load_parents(int room) {
    const Context c = context_;
    const Index& list = parents(c);
    const i64 first = first_row_ = row_;
    const int most = int(std::min<i64>(room, list.count - first));
    if (c.step.from_core) {
      for (int p = 0; p < most; ++p) parents_[p] = parent_at(c, first + p);
    } else {
      const float* weights = c.walkers.weights + first;
      const Site* sites = c.walkers.sites + first;
      for (int p = 0; p < most; ++p)
        parents_[p] = parent_of(c.step, outside_core(weights[p], sites[p]), sites[p].energy);
    }

    // Mark where each parent's attempts begin. A running sum then gives each attempt's parent.
    u8 begins[kSize] = {};
    int count = 1;
    i64 start = -i64(skip_);
    starts_[0] = int(start);
    for (; (start += parents_[count - 1].attempts) < room && count < most; ++count)
      begins[start] = 1, starts_[count] = int(start);
    const int size = size_ = int(std::min<i64>(start, room));
    parent_count_ = count;
    row_ = first + count - (start > size);
    skip_ = start > size ? size - starts_[count - 1] : 0;

    u32 numbers[kSize];
    const u64* hashes = list.hashes + first;
    for (int k = 0, p = 0; k < size; ++k) {
      parent_of_[k] = p += begins[k];
      hashes_[k] = hashes[p];
      numbers[k] = k - starts_[p];
    }
    draw_many(c.step.spawn_seed, c.step.number, hashes_, numbers, size, random_);
    const auto* keys = &key_at<Codec>(list.keys, first);
    u8* out = lists_;
    for (int p = 0, stride = stride_; p < count; ++p, out += stride)
      Codec::list(c.space, keys[p], out);
  }

  STAGE void choose_excitations() {
    const Context c = context_;
    const int size = size_;
    const auto* keys = &key_at<Codec>(parents(c).keys, first_row_);
    const auto begin = [&](int k) {
      const Electrons chosen =
          choose_electrons(c.generator.electrons, c.generator.electron_columns, random_[k].x);
      pending_[k] = begin_draw(c, occupied(parent_of_[k]), chosen, random_[k].y, draws_[k]);
      __builtin_prefetch(pending_[k].entry);
    };
    u8 kinds[kSize];
    for (int k = 0; k < std::min(size, kLead); ++k) begin(k);
    for (int k = 0; k < size; ++k) {
      if (k + kLead < size) begin(k + kLead);
      Draw& drawn = draws_[k];
      finish_draw(c, pending_[k], random_[k].z, drawn);
      const bool valid = is_valid<Codec>(c, keys[parent_of_[k]], occupied(parent_of_[k]), drawn);
      kinds[k] = valid << drawn.excitation.single();
    }
    int valid = 0, singles = 0, single[kSize];
    for (int k = 0; k < size; ++k) {
      valid_[valid] = single[singles] = k;
      valid += kinds[k] != 0;
      singles += kinds[k] >> 1;
    }
    valid_count_ = valid;
    for (int s = 0; s < singles; ++s) {
      Draw& drawn = draws_[single[s]];
      drawn.element = single_element(c, occupied(parent_of_[single[s]]), drawn.excitation);
    }
  }

  // The longest stage, so the next batch's rows are fetched under it.
  STAGE void weigh_spawns() {
    const Context c = context_;
    const Index& list = c.walkers.index;
    const bool tallies = keeps_tallies(c), residual = keeps_residual(c);
    const i64 next = row_;
    for (int v = 0, count = valid_count_; v < count; ++v) {
      const int k = valid_[v];
      const Draw& drawn = draws_[k];
      const Parent& parent = parents_[parent_of_[k]];
      const u64 hash = hashes_[k] = child_hash(c.space, hashes_[k], drawn.excitation);
      __builtin_prefetch(list.filter +
                         (bucket_of(list, row_hash(c.space, hash)) - list.filter_begin));
      __builtin_prefetch(c.walkers.sites + next + 2 * v);
      __builtin_prefetch(&key_at<Codec>(list.keys, next + 2 * v));
      const float amplitude = amplitudes_[k] = spawn_amplitude(parent, drawn, random_[k].w);
      tallies_[k] = 0;
      if (!tallies) continue;
      __builtin_prefetch(c.walkers.tallies + next + 2 * v);
      if (residual)
        __builtin_prefetch(c.residual.left_out + residual_bin(c.residual, row_hash(c.space, hash)));
      const u8* filled = occupied(parent_of_[k]);
      gaps_[k] = gap_of(c, child_energy(c, parent.energy, filled, drawn.excitation));
      tallies_[k] = tally_weight(c.step, drawn, amplitude, gaps_[k]);
    }
  }

  STAGE void apply_initiator_rule() {
    const Context c = context_;
    const int count = valid_count_;
    u8 accepted[kSize];
    for (int v = 0; v < count; ++v)
      accepted[v] = may_spawn(c, parents_[parent_of_[valid_[v]]], hashes_[valid_[v]]);

    if (keeps_tallies(c) && c.step.tallying) {
      // Only the first and last parents can have attempts in another thread.
      Tally* rows = c.walkers.tallies + first_row_;
      const int last = parent_count_ - 1;
      Tally edges[2] = {};
      for (int v = 0; v < count; ++v) {
        const int k = valid_[v], p = parent_of_[k];
        Tally& tally = p == 0 ? edges[0] : p == last ? edges[1] : rows[p];
        const i64 weight = tally_to_fixed(tallies_[k]), if_accepted = weight & -i64(accepted[v]);
        tally.accepted += if_accepted, tally.rejected += weight - if_accepted;
      }
      for (int edge = 0; edge < 2; ++edge) {
        atomic_add(&rows[edge * last].accepted, edges[edge].accepted);
        atomic_add(&rows[edge * last].rejected, edges[edge].rejected);
      }
    }
    if (keeps_residual(c))
      for (int v = 0; v < count; ++v)
        if (const int k = valid_[v]; !accepted[v]) {
          const Child<Codec> lost = child(c, k);
          add_rejected(c.residual, lost.hash, lost.amplitude, gaps_[k]);
        }
    int kept = 0;
    for (int v = 0; v < count; ++v) valid_[kept] = valid_[v], kept += accepted[v];
    valid_count_ = kept;
  }

  STAGE void store_spawns() {
    Spawn<Codec> spawns[kSize];
    int count = 0;
    for (int v = 0; v < valid_count_; ++v) {
      const int k = valid_[v], p = parent_of_[k];
      if (amplitudes_[k] == 0) continue;
      count += make_spawn(context_, first_row_ + p, parents_[p], draws_[k].excitation,
                          child(context_, k), tallies_[k], spawns[count]);
    }
    append(context_, spawns, count);
  }

  const Context& context_;
  const int stride_;
  i64 row_, first_row_;  // of the next batch, and of this one
  u32 skip_;             // attempts of row_ already made
  int size_, parent_count_, valid_count_;

  // By parent.
  Parent parents_[kSize];
  int starts_[kSize];

  // By attempt. A hash is the parent's, and then the child's.
  u64 hashes_[kSize];
  Random random_[kSize];
  int parent_of_[kSize], valid_[kSize];
  Pending pending_[kSize];
  Draw draws_[kSize];
  float amplitudes_[kSize], gaps_[kSize], tallies_[kSize];
  u8 lists_[kSize * (kListLength + 7)];
};

#undef STAGE

template <class Codec>
void spawn(ThreadPool& pool, const Context& c, i64) {
  split_attempts(pool, c, [&](i64 row, u32 skip, i64 attempts) {
    SpawnBatch<Codec>(c).run(row, skip, attempts);
  });
}

template <class Codec>
void density_probe(ThreadPool& pool, const Context& c, i64) {
  split_attempts(pool, c, [&](i64 row, u32 attempt, i64 left) {
    constexpr int kBuffered = 64;
    Spawn<Codec> found[kBuffered];
    u8 occupied[kListLength];
    int count = 0;
    for (; left > 0 && row < parents(c).count; ++row, attempt = 0) {
      Codec::list(c.space, key_at<Codec>(parents(c).keys, row), occupied);
      for (u32 end = attempts_of(c.step, spawning_weight(c, row)); attempt < end && left;
           ++attempt, --left) {
        count += probe(c, row, attempt, occupied, found[count]);
        if (count == kBuffered) append(c, found, std::exchange(count, 0));
      }
    }
    append(c, found, count);
  });
}

}  // namespace gpuqmc::host
