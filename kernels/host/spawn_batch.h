// The CPU's loop over attempts. It takes a batch through one stage at a time. Arithmetic then runs
// in vector lanes, many table reads are in flight at once, and few branches hang on chance.
#pragma once

#include <algorithm>
#include <cstring>

#include "../methods.h"
#include "columns.h"
#include "link_batch.h"
#include "random_lanes.h"

namespace gpuqmc::host {

// Counts every spawn, and stores those that fit. Python repeats the launch if some did not.
template <class Codec>
void append(const Context& c, const Spawn<Codec>* spawns, int count) {
  if (count == 0) return;
  const i64 place = atomic_add(&c.totals->sums.spawns, count);
  if (place + count <= c.spawns.capacity)
    std::memcpy(&spawn_at<Codec>(c.spawns.records, place), spawns, count * sizeof *spawns);
}

// Calls take(p, attempts) for `count` parents from `first`. It is written out so that it
// vectorises.
template <class Method, class Take>
[[gnu::noinline, gnu::flatten]] void count_each(Method method, const Context& c, i64 first,
                                                i64 count, Take take) {
  const Step step = c.step;
  if (step.from_core) {
    const float* weights = c.core.weights + first;
    for (i64 p = 0; p < count; ++p) take(p, attempts_of(method, step, inside_core(weights[p])));
    return;
  }
  const float* weights = c.walkers.weights + first;
  const Description* rows = c.walkers.descriptions + first;
  for (i64 p = 0; p < count; ++p)
    take(p, attempts_of(method, step, outside_core(weights[p], rows[p].role, rows[p].energy)));
}

#define STAGE [[gnu::noinline, gnu::flatten]]

template <class Codec>
class SpawnBatch {
 public:
  explicit SpawnBatch(const Context& context)
      : c(context), stride_((electrons(context.space) + kListPadding + 7) & ~7) {}

  void run(Adaptive method, i64 row, u32 skip, i64 attempts) {
    for (begin(row, skip, attempts); draw_batch(method);) {
      guess_gaps();
      if (keeps_tallies(c)) find_gaps();
      if (keeps_tallies(c) && c.step.tallying) add_tallies();
      if (keeps_residual(c)) add_residual();
      store_spawns(method);
    }
  }

  void run(Linked method, i64 row, u32 skip, i64 attempts) {
    LinkBatch<Codec> rejected(c);
    for (begin(row, skip, attempts); draw_batch(method);) {
      if (!c.step.from_core) find_links();
      if (!c.step.from_core && c.step.tallying) weigh_links(rejected);
      store_spawns(method);
    }
    rejected.finish(u64(row) * kGoldenRatio);
  }

 private:
  static constexpr int kSize = 128, kParentsAtOnce = 32;
  using AliasColumns = Columns<u32, u32, float, float, kSize>;

  // The attempts for which wanted(k) holds.
  struct Selection {
    int count = 0, attempts[kSize];

    template <class Wanted>
    Selection(int size, Wanted wanted) {
      alignas(32) u8 flags[kSize] = {};
      for (int k = 0; k < size; ++k) flags[k] = wanted(k);
      int found = 0;
      for (int first = 0; first < size; first += 64) {
        u64 mask = 0;
        for (int byte = 0; byte < 8; ++byte) {
          u64 eight;
          std::memcpy(&eight, flags + first + 8 * byte, 8);
          mask |= eight * 0x0102040810204080 >> 56 << 8 * byte;
        }
        for (; mask; mask &= mask - 1) attempts[found++] = first + lowest_bit(mask);
      }
      count = found;
    }
    const int* begin() const { return attempts; }
    const int* end() const { return attempts + count; }
  };

  static Alias alias(const AliasColumns& c, int k) {
    return {c.first[k], c.second[k], {c.third[k], c.fourth[k]}};
  }
  Parent parent(int k) const {
    return {strengths_[k], descriptions_.first[k], initiators_[k], descriptions_.fourth[k]};
  }
  Excitation excitation(int k) const {
    return {i_[k], j_[k], a_[k], b_[k], spin_i_[k], spin_j_[k]};
  }
  Draw drawn(int k) const {
    return {excitation(k), elements_[k], inverse_odds_[k], rows_.fourth[k]};
  }
  GapGuess guess(int k) const { return {guesses_[k], checked_[k]}; }
  const u8* occupied(int k) const { return lists_ + parent_of_[k] * stride_; }
  const typename Codec::Key& key(int k) const { return keys_[parent_of_[k]]; }
  Child<Codec> child(int k) const {
    return child_of<Codec>(c, first_row_ + parent_of_[k], excitation(k), hashes_[k],
                           amplitudes_[k]);
  }

  void keep_holes(int k, const Excitation& x) {
    i_[k] = x.i, j_[k] = x.j, spin_i_[k] = x.spin_i, spin_j_[k] = x.spin_j;
  }
  void keep_particles(int k, const Draw& drawn) {
    a_[k] = drawn.excitation.a, b_[k] = drawn.excitation.b;
    elements_[k] = drawn.element, inverse_odds_[k] = drawn.inverse_odds;
  }

  void begin(i64 row, u32 skip, i64 attempts) { row_ = row, skip_ = skip, left_ = attempts; }

  // Takes the next attempts as far as the initiator rule. False if there are none.
  template <class Method>
  bool draw_batch(Method method) {
    if (left_ <= 0 || row_ >= parents(c).count) return false;
    load_parents(method, int(std::min<i64>(left_, kSize)));
    left_ -= size_;
    weigh_parents(method);
    list_orbitals();
    draw_random_numbers();
    c.generator.compact ? draw_one_by_one(method) : draw_in_lanes(method);
    hash_children();
    check_draws();
    find_single_elements();
    weigh_spawns();
    apply_initiator_rule(method);
    return true;
  }

  template <class Method>
  STAGE void load_parents(Method method, int room) {
    const Index& list = parents(c);
    const i64 first = first_row_ = row_;
    keys_ = &key_at<Codec>(list.keys, first);

    const float* weights = c.step.from_core ? c.core.weights + first : c.walkers.weights + first;

    // Mark where each parent's attempts begin. A running sum then gives each attempt's parent.
    u8 begins[kSize] = {};
    const int most = int(std::min<i64>(room, list.count - first));
    int count = 1;
    starts_[0] = -int(skip_);
    i64 start = starts_[0] + i64(attempts_of(method, c.step, spawning_weight(c, first)));
    while (count < most && start < room) {
      u32 attempts[kParentsAtOnce];
      const int end = std::min(most - count, kParentsAtOnce);
      count_each(method, c, first + count, end, [&](i64 p, u32 made) { attempts[p] = made; });
      for (int p = 0; p < end && start < room; start += attempts[p++])
        begins[start] = 1, starts_[count++] = int(start);
    }
    const int size = size_ = int(std::min<i64>(start, room));
    parent_count_ = count;
    row_ = first + count - (start > size);
    skip_ = start > size ? size - starts_[count - 1] : 0;

    const u64* hashes = list.hashes + first;
    UNROLL(2)
    for (i64 k = 0, p = 0; k < size; ++k) {
      parent_of_[k] = int(p += begins[k]);
      hashes_[k] = hashes[p];
      numbers_[k] = u32(k - starts_[p]);
      strengths_[k] = weights[p];
    }
  }

  template <class Method>
  STAGE void weigh_parents(Method method) {
    const int size = size_;
    const Step step = c.step;
    const auto weigh = [&](int k, const Occupant& occupant) {
      const Parent parent = parent_of(method, step, occupant);
      strengths_[k] = parent.strength, initiators_[k] = parent.initiator;
    };
    if (step.from_core) {
      for (int k = 0; k < size; ++k) weigh(k, inside_core(strengths_[k]));
      return;
    }
    descriptions_.gather(c.walkers.descriptions + first_row_, parent_of_, size);
    for (int k = 0; k < size; ++k)
      weigh(k, outside_core(strengths_[k], descriptions_.fourth[k], descriptions_.first[k]));
  }

  // The columns of the next batch's rows, a cache line at a time.
  void prefetch_rows(int k) const {
    const Walkers& walkers = c.walkers;
    for (int p = k; p < k + 8; p += 4) {
      prefetch(walkers.descriptions + row_ + p);
      prefetch(walkers.tallies + first_row_ + p);
      prefetch(keys_ + parent_count_ + p);
    }
    prefetch(walkers.index.hashes + row_ + k);
    prefetch(walkers.weights + row_ + k);
  }

  STAGE void list_orbitals() {
    const Space space = c.space;
    const auto* keys = keys_;
    u8* out = lists_;
    bool plain = true;
    for (int p = 0, stride = stride_, count = parent_count_; p < count; ++p, out += stride) {
      const auto key = keys[p];
      Codec::list(space, key, out);
      plain &= Codec::is_plain(key);
    }
    all_plain_ = plain;
  }

  STAGE void draw_random_numbers() {
    draw_many(c.step.spawn_seed, c.step.number, hashes_, numbers_, size_, random_,
              [&](int k) { prefetch_rows(k); });
  }

  template <class Method>
  STAGE void draw_one_by_one(Method method) {
    for (int k = 0, size = size_; k < size; ++k) {
      const Draw drawn =
          method.draw(c, occupied(k), {random_[0][k], random_[1][k], random_[2][k], 0});
      keep_holes(k, drawn.excitation);
      keep_particles(k, drawn);
      rows_.fourth[k] = drawn.rise;
    }
  }

  // From these columns of a table. Their places then become the electrons' rows.
  void draw_electrons(const Alias* table, i32* places) {
    const int size = size_;
    alignas(32) i32 first[kSize], second[kSize], p[kSize], q[kSize];
    AliasColumns entries;
    entries.gather(table, places, size);
    for (int k = 0, stride = stride_; k < size; ++k) {
      const Choice electrons = choose(alias(entries, k), random_[0][k]);
      first[k] = electrons.first, second[k] = electrons.second, inverse_odds_[k] = electrons.value;
      p[k] = parent_of_[k] * stride + first[k], q[k] = parent_of_[k] * stride + second[k];
    }
    UNROLL(4)
    for (int k = 0; k < size; ++k) p[k] = lists_[p[k]], q[k] = lists_[q[k]];
    for (int k = 0; k < size; ++k) {
      const Excitation x = vacate(c.space, {first[k], second[k], 0}, p[k], q[k]);
      keep_holes(k, x);
      places[k] = row_of(c.space, x);
    }
  }

  // From these rows. Their places then become the entries'.
  void draw_entries(const AliasRow* rows, i32* places) {
    rows_.gather(rows, places, size_);
    for (int k = 0, size = size_; k < size; ++k)
      places[k] = entry_of({rows_.first[k], rows_.second[k], 0, 0}, random_[1][k]);
  }

  // The steps of draw_excitation, for the heat bath.
  STAGE void draw_in_lanes(Adaptive) {
    const int size = size_;
    alignas(32) i32 places[kSize];
    for (int k = 0; k < size; ++k)
      places[k] = take_below(random_[0][k], c.generator.electron_columns);
    draw_electrons(c.generator.electrons, places);
    draw_entries(c.generator.rows, places);
    AliasColumns entries;
    entries.gather(c.generator.entries, places, size);
    for (int k = 0; k < size; ++k) {
      Draw drawn{{}, 0, inverse_odds_[k], 0};
      fill_from_heat_bath(choose(alias(entries, k), random_[2][k]), rows_.third[k], drawn);
      keep_particles(k, drawn);
    }
  }

  // The steps of draw_move.
  STAGE void draw_in_lanes(Linked) {
    const int size = size_;
    Holes of_parents[kSize];
    list_holes(of_parents);
    alignas(32) i32 places[kSize], alpha[kSize], all[kSize], refills[kSize];
    for (int k = 0; k < size; ++k)
      alpha[k] = of_parents[parent_of_[k]].alpha, all[k] = of_parents[parent_of_[k]].all;
    for (int k = 0; k < size; ++k)
      places[k] = electrons_column(c, {alpha[k], all[k]}, random_[0][k]);
    draw_electrons(c.moves.electrons, places);

    alignas(32) i32 hole[kSize], is_for_j[kSize];
    for (int k = 0, stride = stride_; k < size; ++k) {
      u32 random = random_[1][k];
      const Refill refill = choose_hole(excitation(k), {alpha[k], all[k]}, random);
      refills[k] = inverse_odds_[k] < 0;
      random_[1][k] = refills[k] ? random : random_[1][k];
      inverse_odds_[k] *= refills[k] ? float(-refill.choices) : 1.0f;
      hole[k] = parent_of_[k] * stride + refill.number;
      is_for_j[k] = (refill.number >= alpha[k]) != spin_i_[k];
    }
    UNROLL(4)
    for (int k = 0; k < size; ++k) hole[k] = holes_[hole[k]];
    for (int k = 0; k < size; ++k)
      places[k] = refills[k] ? refill_row(c.space, places[k], hole[k], is_for_j[k]) : places[k];
    draw_entries(c.moves.rows, places);

    alignas(32) Targets targets[kSize];
    UNROLL(4)
    for (int k = 0; k < size; ++k) targets[k] = c.moves.targets[places[k]];
    for (int k = 0; k < size; ++k) {
      Draw drawn{excitation(k), 0, inverse_odds_[k], 0};
      fill_from_targets({targets[k].orbitals, targets[k].rarities}, random_[2][k], rows_.third[k],
                        drawn);
      drawn.inverse_odds *= share_of(c.space, drawn.excitation, refills[k]);
      keep_particles(k, drawn);
    }
  }

  // What holes_of and hole_at give, for each parent. One pass has no branch to mispredict.
  void list_holes(Holes* of_parents) {
    for (int p = 0; p < parent_count_; ++p) {
      const auto bits = Codec::decode(c.space, keys_[p]);
      u8* out = holes_ + p * stride_;
      int count[2], found = 0;
      for (int spin = 0; spin < 2; count[spin++] = found)
        for (int orbital = 0; orbital < electrons(c.space, spin); ++orbital)
          out[found] = u8(orbital), found += !bits.holds(spin, orbital);
      out[found] = 0;  // for a refill with no choice
      of_parents[p] = {count[0], count[1]};
    }
  }

  STAGE void hash_children() {
    const Index& list = c.walkers.index;
    const int size = size_;
    alignas(32) u32 i[kSize], a[kSize], j[kSize], b[kSize];
    for (int k = 0; k < size; ++k) {
      const Flips flips = flips_of(c.space, excitation(k));
      i[k] = flips.i, a[k] = flips.a, j[k] = flips.j, b[k] = flips.b;
    }
    for (int k = 0; k < size; ++k)
      hashes_[k] = child_hash(c.space, hashes_[k], {i[k], a[k], j[k], b[k]});
    for (int k = 0; k < size; ++k) row_hashes_[k] = row_hash(c.space, hashes_[k]);
    UNROLL(4)
    for (int k = 0; k < size; ++k)
      prefetch(list.filter + (bucket_of(list, row_hashes_[k]) - list.filter_begin));
  }

  // An invalid draw gets no odds, and so makes no spawn and no tally.
  STAGE void check_draws() {
    const Space space = c.space;
    const int size = size_;
    const auto check = [&](int k, auto holds) {
      inverse_odds_[k] = is_valid(drawn(k), holds) ? inverse_odds_[k] : 0;
    };
    if constexpr (sizeof *keys_ == 16) {
      if (all_plain_) {
        Columns<u32, u32, u32, u32, kSize> halves;
        halves.gather(keys_, parent_of_, size);
        for (int k = 0; k < size; ++k) {
          const u32 alpha[] = {halves.first[k], halves.second[k]};
          const u32 beta[] = {halves.third[k], halves.fourth[k]};
          check(k, [&](int spin, int p) {
            return Codec::word_holds(spin ? beta[0] : alpha[0], spin ? beta[1] : alpha[1], p);
          });
        }
        return;
      }
    }
    for (int k = 0; k < size; ++k)
      check(k, [&](int spin, int p) { return Codec::holds(space, key(k), occupied(k), spin, p); });
  }

  STAGE void find_single_elements() {
    const auto wanted = [&](int k) { return excitation(k).single() & (inverse_odds_[k] > 0); };
    for (const int k : Selection(size_, wanted))
      elements_[k] = single_element(c, occupied(k), excitation(k));
  }

  STAGE void weigh_spawns() {
    for (int k = 0, size = size_; k < size; ++k)
      amplitudes_[k] = spawn_amplitude(parent(k), drawn(k), random_[3][k]);
  }

  template <class Method>
  STAGE void apply_initiator_rule(Method method) {
    for (int k = 0, size = size_; k < size; ++k)
      accepted_[k] = may_spawn(method, c, parent(k), row_hashes_[k]);
  }

  // make(k, spawn) says whether an accepted attempt leaves a spawn.
  template <class Make>
  void store_each(Make make) {
    Spawn<Codec> spawns[kSize];
    int count = 0;
    const auto wanted = [&](int k) { return accepted_[k] & (amplitudes_[k] != 0); };
    for (const int k : Selection(size_, wanted)) count += make(k, spawns[count]);
    append(c, spawns, count);
  }

  // The adaptive shift's stages.

  STAGE void guess_gaps() {
    for (int k = 0, size = size_; k < size; ++k) {
      const GapGuess guess = guess_gap(c, parent(k).energy, drawn(k).rise, random_[3][k]);
      couplings_[k] = coupling_of(c.step, drawn(k), amplitudes_[k]);
      guesses_[k] = guess.units, checked_[k] = guess.checked;
    }
  }

  STAGE void find_gaps() {
    const int size = size_;
    const Step step = c.step;
    for (int k = 0; k < size; ++k)
      tallies_[k] = tally_at(step, couplings_[k], larger(guess(k).gap(), kLeastGap));
    const auto wanted = [&](int k) {
      return (checked_[k] | tallies_exactly(parent(k), accepted_[k])) & (amplitudes_[k] != 0);
    };
    for (const int k : Selection(size, wanted)) {
      gaps_[k] = gap_of(c, child_energy(c, parent(k).energy, occupied(k), excitation(k)));
      tallies_[k] = tally_of(c.step, parent(k), accepted_[k], couplings_[k], guess(k), gaps_[k]);
    }
  }

  // Only the first and last parents can have attempts in another thread.
  STAGE void add_tallies() {
    Tally* rows = c.walkers.tallies + first_row_;
    const int last = parent_count_ - 1, size = size_;
    const int inner = last ? starts_[1] : size, outer = last ? starts_[last] : size;
    const auto add_edge = [&](Tally& row, int begin, int end) {
      Tally sum{};
      for (int k = begin; k < end; ++k) add(sum, k);
      atomic_add(&row.accepted, sum.accepted);
      atomic_add(&row.rejected, sum.rejected);
    };
    add_edge(rows[0], 0, inner);
    for (int k = inner; k < outer; ++k) add(rows[parent_of_[k]], k);
    add_edge(rows[last], outer, size);
  }

  void add(Tally& tally, int k) const {
    const i64 weight = tally_to_fixed(tallies_[k]), if_accepted = weight & -i64(accepted_[k]);
    tally.accepted += if_accepted, tally.rejected += weight - if_accepted;
  }

  STAGE void add_residual() {
    const Selection lost(size_, [&](int k) { return !accepted_[k] & (amplitudes_[k] != 0); });
    for (const int k : lost) {
      prefetch(c.residual.left_out + residual_bin(c.residual, row_hashes_[k]));
      amplitudes_[k] = child(k).amplitude;
    }
    const int size = size_;
    alignas(32) float terms[kSize];
    for (int k = 0; k < size; ++k) terms[k] = rejected_term(amplitudes_[k], guess(k), gaps_[k]);
    for (const int k : lost) add_to_bin(c.residual, c.residual.left_out, row_hashes_[k], terms[k]);
  }

  STAGE void store_spawns(Adaptive method) {
    store_each([&](int k, Spawn<Codec>& spawn) {
      return method.make_spawn(c, first_row_ + parent_of_[k], parent(k), excitation(k), child(k),
                               couplings_[k], guess(k), spawn);
    });
  }

  // The linked shift's stages.

  STAGE void find_links() {
    Prospect prospects[kSize];
    for (int p = 0; p < parent_count_; ++p) prospects[p] = prospect_of(c, lists_ + p * stride_);
    for (int k = 0, size = size_; k < size; ++k)
      links_[k] = link_of(c, parent(k), prospects[parent_of_[k]], excitation(k), amplitudes_[k],
                          random_[3][k]);
    for (int k = 0, size = size_; k < size; ++k)
      accepted_[k] |= is_set_aside(c, links_[k], row_hashes_[k]);
  }

  STAGE void weigh_links(LinkBatch<Codec>& rejected) {
    const auto wanted = [&](int k) {
      return !accepted_[k] & links_[k].is_weighed() & (amplitudes_[k] != 0);
    };
    for (const int k : Selection(size_, wanted)) rejected.add(links_[k], child(k));
  }

  // The core's parents make many attempts each, so a child's energy is best found from theirs.
  STAGE void store_spawns(Linked method) {
    if (c.step.from_core) {
      i32 energies[kSize];
      for (int p = 0; p < parent_count_; ++p)
        energies[p] = excitation_energy(c, Codec::decode(c.space, keys_[p]));
      for (int k = 0, size = size_; k < size; ++k) descriptions_.first[k] = energies[parent_of_[k]];
    }
    store_each([&](int k, Spawn<Codec>& spawn) {
      const auto energy = [&] {
        return child_energy(c, parent(k).energy, occupied(k), excitation(k));
      };
      return method.make_spawn(c, first_row_ + parent_of_[k], parent(k), excitation(k), child(k),
                               links_[k], random_[3][k], energy, spawn);
    });
  }

  const Context c;  // a copy, which the compiler knows that no store changes
  const int stride_;
  i64 row_, first_row_;  // of the next batch, and of this one
  u32 skip_;             // attempts of row_ already made
  i64 left_;             // attempts
  int size_, parent_count_;
  bool all_plain_;

  // By parent.
  const typename Codec::Key* keys_;
  int starts_[kSize];

  // By attempt. A hash is the parent's, and then the child's.
  Columns<i32, float, float, i32, kSize> descriptions_{};  // the core has none but its energies
  Columns<i32, u32, float, float, kSize> rows_;
  u64 hashes_[kSize], row_hashes_[kSize];
  u32 numbers_[kSize], random_[4][kSize];
  int parent_of_[kSize], i_[kSize], j_[kSize], a_[kSize], b_[kSize], spin_i_[kSize], spin_j_[kSize];
  int initiators_[kSize], guesses_[kSize], checked_[kSize], accepted_[kSize];
  float strengths_[kSize], elements_[kSize], inverse_odds_[kSize], amplitudes_[kSize],
      couplings_[kSize];
  float gaps_[kSize] = {}, tallies_[kSize];

  Link links_[kSize];

  u8 lists_[kSize * (kListLength + 7)], holes_[kSize * (kListLength + 7)];  // by parent
};

#undef STAGE

}  // namespace gpuqmc::host
