// The GPU's loop over attempts: a thread for each, in warps that never wait for one another.
#pragma once

#include "attempts.h"

namespace gpuqmc::device {

// The table of pair energies, where the launch has found room for it.
extern __shared__ u32 dynamic_shared[];

// An odd number of words, so that the lanes' occupied lists start in different banks.
constexpr int kListStride = 4 * ((kListLength + 3) / 4 | 1);
// Up to 31 attempts of each kind are waiting when 32 more come.
constexpr int kWaitingRoom = 3 * kWarp;

struct WarpMemory {
  i64 rows[kWaitingRoom];
  u32 numbers[kWaitingRoom];
  u8 occupied[kWarp][kListStride];
};

// Large blocks share the tables best. Static shared memory ends at 48 KiB, tables included.
constexpr int kWarpsThatFit = 40 * 1024 / sizeof(WarpMemory);
constexpr int kSpawnWarps = kWarpsThatFit < 16 ? kWarpsThatFit : 16;
constexpr int kSpawnThreads = kSpawnWarps * kWarp;

// Holds attempts until there is a warp of singles or of doubles, so that neither kind waits while
// the other's matrix elements are found. Doubles stack from one end and singles from the other,
// each in order of row.
class WaitingRoom {
 public:
  KERNEL_FN explicit WaitingRoom(WarpMemory& memory) : memory_(memory) {}

  KERNEL_FN int longest() const { return larger(singles_, doubles_); }

  KERNEL_FN void add(const Attempt& attempt, bool single) {
    const bool real = attempt.row >= 0;
    const u32 singles = lanes_where(real && single), doubles = lanes_where(real && !single);
    if (real) {
      const int at = place(single, single ? singles_ + count_below(singles, lane())
                                          : doubles_ + count_below(doubles, lane()));
      memory_.rows[at] = attempt.row, memory_.numbers[at] = attempt.number;
    }
    singles_ += __popc(singles), doubles_ += __popc(doubles);
    __syncwarp();
  }

  // From the longer stack.
  KERNEL_FN Attempt take() {
    const bool single = singles_ > doubles_;
    const int size = smaller(longest(), kWarp), rest = longest() - size;
    Attempt attempt{-1, 0};
    if (lane() < size) {
      const int at = place(single, rest + lane());
      attempt = {memory_.rows[at], memory_.numbers[at]};
    }
    singles_ = single ? rest : singles_, doubles_ = single ? doubles_ : rest;
    __syncwarp();
    return attempt;
  }

 private:
  KERNEL_FN static int place(bool single, int depth) {
    return single ? kWaitingRoom - 1 - depth : depth;
  }

  WarpMemory& memory_;
  int singles_ = 0, doubles_ = 0;
};

// Sums tallies in registers while the warp stays on the same parents, and then over the lanes of
// each parent. However populous a determinant is, a warp sends it few atomics.
class Ledger {
 public:
  KERNEL_FN void add(const Context& c, i64 row, const Tally& tally) {
    if (lanes_where(row != row_)) flush(c);
    row_ = row;
    sum_.accepted += tally.accepted, sum_.rejected += tally.rejected;
  }

  KERNEL_FN void flush(const Context& c) {
    const bool first = __shfl_up_sync(kAllLanes, row_, 1) != row_ || lane() == 0;
    const u32 later_firsts = lanes_where(first) & ~1u << lane();
    const int end = later_firsts ? lowest_bit(later_firsts) : kWarp;
    const i64 accepted = sum_up_to(sum_.accepted, end), rejected = sum_up_to(sum_.rejected, end);
    if (first && accepted) atomic_add(&c.walkers.tallies[row_].accepted, accepted);
    if (first && rejected) atomic_add(&c.walkers.tallies[row_].rejected, rejected);
    sum_ = {0, 0};
  }

 private:
  i64 row_ = -1;
  Tally sum_{0, 0};
};

template <class T>
KERNEL_FN const T* share_table(T* shared, const T* table, int count) {
  for (int k = threadIdx.x; k < count; k += blockDim.x) shared[k] = table[k];
  return shared;
}

// A context whose small tables are in shared memory, where scattered reads are cheap.
KERNEL_FN Context with_shared_tables(const Context& c, int pair_words) {
  constexpr int kSpinOrbitals = 2 * GPUQMC_ORBITALS;
  static __shared__ u64 hashes[kSpinOrbitals], bytes[256];
  static __shared__ u32 energies[kSpinOrbitals];
  Context near = c;
  near.space.orbital_hashes = share_table(hashes, c.space.orbital_hashes, kSpinOrbitals);
  near.space.byte_orbitals = share_table(bytes, c.space.byte_orbitals, 256);
  Hamiltonian& h = near.hamiltonian;
  h.orbital_energies = share_table(energies, c.hamiltonian.orbital_energies, kSpinOrbitals);
  h.pair_energies = share_table(dynamic_shared, c.hamiltonian.pair_energies, pair_words);
  __syncthreads();  // the tables are whole
  return near;
}

KERNEL_FN Random random_of(const Context& c, const Attempt& attempt) {
  return draw(c.step.spawn_seed, c.step.number, parents(c).hashes[attempt.row], attempt.number);
}

// Takes one attempt through spawn.h. Returns whether it has made a spawn.
template <class Codec>
KERNEL_FN bool try_spawn(const Context& c, const Context& near, bool pairs_are_near,
                         const Attempt& attempt, u8* occupied, Tally& tally, Spawn<Codec>& spawn) {
  const Random random = random_of(c, attempt);
  const auto key = key_at<Codec>(parents(c).keys, attempt.row);
  const Parent parent = parent_at(c, attempt.row);
  Codec::list(near.space, key, occupied);

  Draw drawn = draw_excitation(c, occupied, random);
  const auto holds = [&](int spin, int p) { return Codec::holds(c.space, key, occupied, spin, p); };
  if (!is_valid(drawn, holds)) return false;
  if (drawn.excitation.single()) drawn.element = single_element(c, occupied, drawn.excitation);

  const Excitation& x = drawn.excitation;
  const u64 hash = child_hash(near.space, parents(c).hashes[attempt.row], flips_of(c.space, x));
  const bool accepted = may_spawn(c, parent, row_hash(c.space, hash));
  const float amplitude = spawn_amplitude(parent, drawn, random.w);
  const float coupling = coupling_of(drawn, amplitude);
  const GapGuess guess = guess_gap(c, parent.energy, drawn.rise, random.w);
  float weight = 0, gap = 0;
  if (keeps_tallies(c)) {
    if (guess.checked || tallies_exactly(parent, accepted))
      gap = gap_of(c, pairs_are_near ? child_energy(near, parent.energy, occupied, x)
                                     : child_energy(c, parent.energy, occupied, x));
    weight = tally_of(c.step, parent, accepted, coupling, guess, gap);
  }
  const i64 fixed = tally_to_fixed(weight);
  tally = {accepted ? fixed : 0, accepted ? 0 : fixed};
  if (amplitude == 0 || !(accepted || keeps_residual(c))) return false;
  const Child<Codec> child = child_of<Codec>(c, attempt.row, x, hash, amplitude);
  if (!accepted) add_rejected(c.residual, child.hash, child.amplitude, guess, gap);
  return accepted && make_spawn(c, attempt.row, parent, x, child, coupling, guess, spawn);
}

template <class Codec>
KERNEL_FN void spawn(const Context& c, int pair_words) {
  static __shared__ WarpMemory memories[kSpawnWarps];
  Share share(c);
  if (share.block_is_idle()) return;
  const Context near = with_shared_tables(c, pair_words);
  WarpMemory& memory = memories[warp_in_block()];
  WaitingRoom waiting(memory);
  Ledger ledger;
  const bool tallying = keeps_tallies(c) && c.step.tallying;

  while (!share.done() || waiting.longest() > 0) {
    while (!share.done() && waiting.longest() < kWarp) {
      // Drawing the random numbers twice is cheaper than the shared memory to keep them.
      const Attempt attempt = share.next(c);
      const Choice chosen =
          attempt.row < 0 ? Choice{} : choose_electrons(c.generator, random_of(c, attempt).x);
      waiting.add(attempt, chosen.first == chosen.second);
    }
    const Attempt attempt = waiting.take();
    Tally tally{0, 0};
    Spawn<Codec> spawn;
    const bool made = attempt.row >= 0 && try_spawn(c, near, pair_words > 0, attempt,
                                                    memory.occupied[lane()], tally, spawn);
    append(c, made, spawn);
    if (tallying) ledger.add(c, attempt.row, tally);
  }
  if (tallying) ledger.flush(c);
}

template <class Codec>
KERNEL_FN void density_probe(const Context& c) {
  u8 occupied[kListLength];
  for (Share share(c); !share.done();) {
    const Attempt attempt = share.next(c);
    Spawn<Codec> spawn;
    bool found = false;
    if (attempt.row >= 0) {
      Codec::list(c.space, key_at<Codec>(parents(c).keys, attempt.row), occupied);
      found = probe(c, attempt.row, attempt.number, occupied, spawn);
    }
    append(c, found, spawn);
  }
}

}  // namespace gpuqmc::device
