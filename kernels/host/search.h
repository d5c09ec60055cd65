// The searches of neighbours.h on a CPU.
//
// Each stage reads a table that is larger than the cache: the filter, the directory, the entries
// and the integrals. So many probes go through one stage at a time, and wait for memory together.
#pragma once

#include "../kernels.h"

namespace gpuqmc::host {

// Calls visit(owner, neighbour, excitation) for the searches that are added, in their order.
template <class Codec, class Visit>
class Searches {
 public:
  Searches(const Context& c, const Roster& roster, const Search<Codec>* all, Visit visit)
      : c_(c), roster_(roster), index_(roster.residues), all_(all), visit_(visit) {}

  void add(int owner) {
    const Space& space = c_.space;
    const Search<Codec>& search = all_[owner];
    if (!is_indexed(roster_)) {
      Neighbour<Codec> near;
      for (i64 place = 0; place < members_of(space, roster_); ++place)
        if (is_near(space, roster_, search, place, near))
          visit_(owner, near, excitation_between(near.bits, search.bits));
      return;
    }
    u64 hashes[kListLength];
    for (int k = search.shared ? 0 : search.unexcited; k < electrons(space); ++k)
      hashes[k] = search.hash_at(space, k);
    for (int second = search.unexcited; second < electrons(space); ++second) {
      const u64 without_second = search.hash ^ hashes[second];
      int count = probe_count_;
      for (int first = search.first_for(second); first < second; ++first) {
        const u64 residue = residue_hash(without_second ^ hashes[first]);
        prefetch(index_.filter + bucket_of(index_, residue));
        probes_[count++] = {residue, 0, {u8(owner), u8(first), u8(second)}};
      }
      if ((probe_count_ = count) >= kAtOnce) read_entries();
    }
  }

  void finish() { read_entries(), visit_members(); }

 private:
  static constexpr int kAtOnce = 256;

  struct alignas(4) Pair {
    u8 owner, first, second;
  };

  void read_entries() {
    const Index index = index_;
    int hits = 0;
    for (int k = 0; k < probe_count_; ++k)
      probes_[hits] = probes_[k], hits += perhaps_listed(index, probes_[k].residue);
    probe_count_ = 0;
    for (int k = 0; k < hits; ++k) {
      probes_[k].entry = u32(index.directory[bucket_of(index, probes_[k].residue)]);
      prefetch(index.hashes + probes_[k].entry);
      prefetch(index.hashes + smaller<i64>(probes_[k].entry + 8, index.count));
    }
    int count = member_count_;
    for (int k = 0; k < hits; ++k) {
      const u64 last = probes_[k].residue | kMemberMask;
      u64 previous = ~last;
      for (i64 at = probes_[k].entry; at < index.count && index.hashes[at] <= last; ++at) {
        const u64 entry = index.hashes[at];
        members_[count] = {u32(entry & kMemberMask), probes_[k].pair};
        count += ((entry | kMemberMask) == last) & (entry != previous), previous = entry;
        if (count == kAtOnce) member_count_ = count, visit_members(), count = 0;
      }
    }
    member_count_ = count;
  }

  void visit_members() {
    for (int k = 0; k < member_count_; ++k) {  // wide bits may lie across two lines
      const auto* bits = &bits_at<Codec>(roster_.bits, members_[k].number >> 1);
      prefetch(bits), prefetch(reinterpret_cast<const u8*>(bits + 1) - 1);
    }
    int count = 0;
    for (int k = 0; k < member_count_; ++k) {
      const Pair pair = members_[k].pair;
      const Search<Codec>& search = all_[pair.owner];
      found_[count].owner = pair.owner;
      found_[count].member = search.member(roster_, members_[k].number);
      count += search.counts(c_.space, found_[count].member, pair.first, pair.second);
    }
    member_count_ = 0;
    for (int k = 0; k < count; ++k) {
      const Excitation x = excitation_between(found_[k].member.bits, all_[found_[k].owner].bits);
      found_[k].excitation = x;
      prefetch(eri_place(c_, x.spin_i, x.a, x.i, x.spin_j, x.b, x.j));
      const int same = -(x.spin_i == x.spin_j), swap = (x.i ^ x.j) & same;
      prefetch(eri_place(c_, x.spin_i, x.a, x.i ^ swap, x.spin_j, x.b, x.j ^ swap));
    }
    for (int k = 0; k < count; ++k) visit_(found_[k].owner, found_[k].member, found_[k].excitation);
  }

  const Context& c_;
  const Roster& roster_;
  const Index index_;
  const Search<Codec>* all_;
  Visit visit_;
  int probe_count_ = 0, member_count_ = 0;
  struct {
    u64 residue;
    u32 entry;
    Pair pair;
  } probes_[kAtOnce + kListLength];
  struct {
    u32 number;
    Pair pair;
  } members_[kAtOnce];
  struct {
    Neighbour<Codec> member;
    Excitation excitation;
    int owner;
  } found_[kAtOnce];
};

// Determinants that are described together.
template <class Codec>
struct Undescribed {
  static constexpr int kMost = 64;

  void add(const Context& c, const typename Codec::Key& key, u64 hash, i64 core_place) {
    searches[count].begin(c.space, c.trial.roster, Codec::decode(c.space, key), hash);
    descriptions[count] = bare_description<Codec>(c, searches[count].bits, core_place);
    ++count;
  }

  void describe(const Context& c) {
    Searches all(c, c.trial.roster, searches,
                 [&](int owner, const Neighbour<Codec>& member, const Excitation& x) {
                   Description& ours = descriptions[owner];
                   const Terms terms = terms_of(c, searches[owner], ours.energy, member, x);
                   ours.trial += terms.trial, ours.reference += terms.reference;
                 });
    for (int k = 0; k < count; ++k) all.add(k);
    all.finish();
  }

  int count = 0;
  Search<Codec> searches[kMost];
  Description descriptions[kMost];
};

// After the reference, core or trial function has changed.
template <class Codec>
void describe(const Context& c, i64 begin, i64 end) {
  for (i64 first = begin; first < end; first += Undescribed<Codec>::kMost) {
    Undescribed<Codec> rows;
    for (i64 row = first; row < end && rows.count < rows.kMost; ++row) {
      const auto& key = key_at<Codec>(c.walkers.index.keys, row);
      const u64 hash = c.walkers.index.hashes[row];
      rows.add(c, key, hash, find<Codec>(c.core.index, hash, key));
    }
    rows.describe(c);
    for (int k = 0; k < rows.count; ++k) c.walkers.descriptions[first + k] = rows.descriptions[k];
  }
}

template <class Codec>
void insert(const Context& c, i64 begin, i64 end) {
  if (c.step.method == kLinkedMethod) {
    for (i64 place = begin; place < end; ++place) insert_described<Codec>(c, place);
    return;
  }
  constexpr int kMost = Undescribed<Codec>::kMost;
  for (i64 next = begin; next < end;) {
    i64 places[kMost];
    Remembered<Codec>* slots[kMost];
    int born = 0;
    for (; next < end && born < kMost; ++next)
      places[born] = next, born += c.spawns.newborn[next] != 0;
    for (int k = 0; k < born; ++k)
      if ((slots[k] = memo_slot<Codec>(c, places[k]))) prefetch(slots[k]);

    Undescribed<Codec> rows;
    for (int k = 0; k < born; ++k) {
      const auto& spawn = spawn_at<Codec>(c.spawns.records, places[k]);
      if (slots[k] && slots[k]->holds(spawn.key)) {
        fill_row<Codec>(c, places[k], slots[k]->description);
      } else {
        places[rows.count] = places[k], slots[rows.count] = slots[k];
        rows.add(c, spawn.key, spawn.hash, -1);
      }
    }
    rows.describe(c);
    for (int k = 0; k < rows.count; ++k) {
      const auto& key = spawn_at<Codec>(c.spawns.records, places[k]).key;
      if (slots[k]) *slots[k] = {key, rows.descriptions[k]};
      fill_row<Codec>(c, places[k], rows.descriptions[k]);
    }
  }
}

template <class Codec>
void hamiltonian_row(const Context& c, i64 begin, i64 end) {
  const Batch& batch = c.batch;
  Search<Codec> search;
  i64 next;
  Searches row(c, batch.roster, &search,
               [&](int, const Neighbour<Codec>& other, const Excitation& x) {
                 if (double element = 0; has_entry(c, search.bits, other, x, element))
                   store_entry(batch, next++, other.row, element);
               });
  for (i64 place = begin; place < end; ++place) {
    const auto& bits = bits_at<Codec>(batch.bits, batch.first_row + place);
    search.begin(c.space, batch.roster, bits, hash_of(c.space, bits));
    next = batch.columns ? batch.row_starts[place] : 0;
    row.add(0), row.finish();
    if (!batch.columns) batch.row_starts[place] = next;
  }
}

}  // namespace gpuqmc::host
