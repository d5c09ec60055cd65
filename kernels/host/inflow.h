// The searches of inflow.h on a CPU. Many probes go through one stage at a time, and so wait for
// memory together.
#pragma once

#include "../coherence.h"

namespace gpuqmc::host {

template <class Codec>
class Inflows {
 public:
  static constexpr int kMost = 32;

  explicit Inflows(const Context& context) : c(context) {}

  bool is_full() const { return count_ == kMost; }

  void add(i64 item, const typename Codec::Key& key, u64 hash) {
    const Space& space = c.space;
    Search<Codec>& search = searches_[count_];
    search.begin(space, c.trial.roster, Codec::decode(space, key), hash);
    items_[count_] = item, sums_[count_] = {};
    u64 hashes[kListLength];
    for (int k = search.shared ? 0 : search.unexcited; k < electrons(space); ++k)
      hashes[k] = search.hash_at(space, k);
    for (int second = search.unexcited; second < electrons(space); ++second) {
      const u64 without_second = hash ^ hashes[second];
      int count = probe_count_;
      const auto probe = [&](int first, u64 own) {
        prefetch(bucket_for(c.inflow, row_hash(space, own)));
        probes_[count++] = {own, u8(count_), u8(first), u8(second)};
      };
      for (int first = search.first_for(second); first < second; ++first)
        probe(first, without_second ^ hashes[first]);
      if (search.has_single(second)) probe(second, without_second);
      if ((probe_count_ = count) >= kAtOnce) read_buckets();
    }
    ++count_;
  }

  // Calls take(item, bits, sums) for each that was added.
  template <class Take>
  void finish(Take take) {
    read_buckets();
    for (int k = 0; k < count_; ++k) take(items_[k], searches_[k].bits, sums_[k]);
    count_ = 0;
  }

 private:
  static constexpr int kAtOnce = 256;

  struct Probe {
    u64 own;
    u8 owner, first, second;
  };
  struct Hit {
    u64 entry;
    const float* element;
  };

  [[gnu::noinline, gnu::flatten]] void read_buckets() {
    const Space space = c.space;
    const Inflow inflow = c.inflow;
    int passed = 0;
    for (int k = 0; k < probe_count_; ++k) {
      const u64 residue = row_hash(space, probes_[k].own);
      const Bucket* bucket = bucket_for(inflow, residue);
      probes_[passed] = probes_[k], buckets_[passed] = bucket;
      passed += may_have(*bucket, residue);
    }
    for (int k = 0; k < passed; ++k) {
      prefetch(inflow.entries + buckets_[k][0].start);
      prefetch(inflow.entries + buckets_[k][1].start - 1);
    }
    int count = 0;
    for (int k = 0; k < passed; ++k) {
      const Probe probe = probes_[k];
      const Search<Codec>& search = searches_[probe.owner];
      const Vacancy x = vacancy_of(space, search, probe.first, probe.second, probe.own);
      const u64 check = check_of(row_hash(space, probe.own));
      const u64* entry = inflow.entries + buckets_[k][0].start;
      const u64* end = inflow.entries + buckets_[k][1].start;
      if (x.is_single) {
        for (; entry < end; ++entry)
          if (is_entry_of(*entry, check))
            sums_[probe.owner].add(c, signed_entry(*entry, x),
                                   lone_element(c, search.occupied, x, *entry));
        continue;
      }
      const float* row = pair_elements(c, x);
      for (; entry < end; ++entry) {
        const u64 own = *entry;
        hits_[count] = {signed_entry(own, x), row + column_in(own)}, owners_[count] = probe.owner;
        if ((count += is_entry_of(own, check)) == kAtOnce) add_hits(std::exchange(count, 0));
      }
    }
    add_hits(count);
    probe_count_ = 0;
  }

  [[gnu::noinline, gnu::flatten]] void add_hits(int count) {
    float elements[kAtOnce];
    for (int k = 0; k < count; ++k) {
      elements[k] = *hits_[k].element;
      prefetch(c.core.weights + place_in(hits_[k].entry));
      prefetch(c.inflow.trial + place_in(hits_[k].entry));
    }
    const Context& context = c;
    for (int k = 0; k < count;) {
      const int owner = owners_[k];
      InflowSums sums = sums_[owner];
      for (; k < count && owners_[k] == owner; ++k) sums.add(context, hits_[k].entry, elements[k]);
      sums_[owner] = sums;
    }
  }

  const Context& c;
  int count_ = 0, probe_count_ = 0;
  i64 items_[kMost];
  Search<Codec> searches_[kMost];
  InflowSums sums_[kMost];
  Probe probes_[kAtOnce + kListLength];
  const Bucket* buckets_[kAtOnce + kListLength];
  Hit hits_[kAtOnce];
  short owners_[kAtOnce];
};

// After the core or the trial function has changed.
template <class Codec>
void describe_by_inflow(const Context& c, i64 begin, i64 end) {
  const Index& list = c.walkers.index;
  Inflows<Codec> inflows(c);
  for (i64 row = begin; row < end; ++row) {
    inflows.add(row, key_at<Codec>(list.keys, row), list.hashes[row]);
    if (inflows.is_full() || row + 1 == end)
      inflows.finish([&](i64 done, const auto& bits, const InflowSums& sums) {
        describe_row<Codec>(c, done, bits, sums);
      });
  }
}

template <class Codec>
void cohere(const Context& c, i64 begin, i64 end) {
  Inflows<Codec> inflows(c);
  for (i64 place = begin; place < end; ++place) {
    const auto& spawn = spawn_at<Codec>(c.spawns.records, place);
    if (prepare_search<Codec>(c, place)) inflows.add(place, spawn.key, spawn.hash);
    if (inflows.is_full() || place + 1 == end)
      inflows.finish([&](i64 done, const auto& bits, const InflowSums& sums) {
        make_coherent<Codec>(c, done, bits, sums);
      });
  }
}

}  // namespace gpuqmc::host
