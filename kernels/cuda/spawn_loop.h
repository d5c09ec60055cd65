// The GPU's loop over attempts: a thread for each, in warps that never wait for one another.
//
// A warp pays for whatever any of its lanes does. Most attempts are doubles that the initiator rule
// rejects, and need at most a tally. So each is first tried as one of those, and the others wait
// until there is a warp of them.
#pragma once

#include "attempts.h"

namespace gpuqmc::device {

// The table of pair energies, where the launch has found room for it.
extern __shared__ u32 dynamic_shared[];

// An odd number of words, so that the lanes' occupied lists start in different banks.
constexpr int kListStride = 4 * ((kListLength + 3) / 4 | 1);

struct WarpMemory {
  Attempt waiting[2 * kWarp];  // up to 31 are waiting when 32 more come
  u8 occupied[kWarp][kListStride];
};

// Half of what a multiprocessor of sm_89 holds, so that a thread may have 80 registers. One block
// shares the tables best, but its static shared memory ends at 48 KiB, tables included.
constexpr int kWarpsWanted = 24, kWarpsThatFit = 40 * 1024 / sizeof(WarpMemory);
constexpr int kSpawnBlocks = kWarpsThatFit < kWarpsWanted ? 2 : 1;
constexpr int kSpawnWarps =
    kWarpsThatFit < kWarpsWanted / kSpawnBlocks ? kWarpsThatFit : kWarpsWanted / kSpawnBlocks;

class WaitingRoom {
 public:
  KERNEL_FN explicit WaitingRoom(Attempt* places) : places_(places) {}

  KERNEL_FN int size() const { return size_; }

  KERNEL_FN void add(const Attempt& attempt, bool waits) {
    const u32 lanes = lanes_where(waits);
    if (waits) places_[size_ + count_below(lanes, lane())] = attempt;
    size_ += __popc(lanes);
    __syncwarp();
  }

  KERNEL_FN Attempt take() {
    const int taken = smaller(size_, kWarp);
    size_ -= taken;
    Attempt attempt{Attempt::kNone, 0};
    if (lane() < taken) attempt = places_[size_ + lane()];
    __syncwarp();
    return attempt;
  }

 private:
  Attempt* places_;
  int size_ = 0;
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

enum Outcome { kNothing, kSpawned, kMustWait };

// What a lane has to hand.
struct Workplace {
  const Context& near;
  bool pairs_are_near;
  u8* occupied;
};

// An attempt that has made a spawn, on which the initiator rule has yet to decide.
struct Candidate {
  i64 row;
  Parent parent;
  u64 parent_hash;
  Draw drawn;
  float amplitude;
  u32 random;

  KERNEL_FN u64 target_hash(const Space& space) const {
    return child_hash(space, parent_hash, flips_of(space, drawn.excitation));
  }
};

template <bool kInHaste, class Codec>
KERNEL_FN Outcome decide(Adaptive method, const Context& c, const Workplace& at,
                         const Candidate& made, Spawn<Codec>& spawn) {
  const Parent& parent = made.parent;
  const Excitation& x = made.drawn.excitation;
  const GapGuess guess = guess_gap(c, parent.energy, made.drawn.rise, made.random);
  if (kInHaste && keeps_tallies(c) && guess.checked) return kMustWait;
  const u64 hash = made.target_hash(at.near.space);
  const bool accepted = may_spawn(method, c, parent, row_hash(c.space, hash));
  if (kInHaste && accepted) return kMustWait;

  const float coupling = coupling_of(c.step, made.drawn, made.amplitude);
  float gap = 0;
  if (keeps_tallies(c) && c.step.tallying) {
    if (!kInHaste && (guess.checked || tallies_exactly(parent, accepted)))
      gap = gap_of(c, at.pairs_are_near ? child_energy(at.near, parent.energy, at.occupied, x)
                                        : child_energy(c, parent.energy, at.occupied, x));
    Tally& tally = c.walkers.tallies[made.row];
    atomic_add(accepted ? &tally.accepted : &tally.rejected,
               tally_to_fixed(tally_of(c.step, parent, accepted, coupling, guess, gap)));
  }
  if (kInHaste || !(accepted || keeps_residual(c))) return kNothing;
  const Child<Codec> child = child_of<Codec>(c, made.row, x, hash, made.amplitude);
  if (!accepted) add_rejected(c.residual, child.hash, child.amplitude, guess, gap);
  return accepted && method.make_spawn(c, made.row, parent, x, child, coupling, guess, spawn)
             ? kSpawned
             : kNothing;
}

template <bool kInHaste, class Codec>
KERNEL_FN Outcome decide(Linked method, const Context& c, const Workplace& at,
                         const Candidate& made, Spawn<Codec>& spawn) {
  const Parent& parent = made.parent;
  const Excitation& x = made.drawn.excitation;
  Link link;
  if (!parent.initiator)
    link = link_of(c, parent, prospect_of(c, at.occupied), x, made.amplitude, made.random);
  if (kInHaste && link.is_weighed()) return kMustWait;
  const bool weighs = link.is_weighed() && c.step.tallying;
  const u64 hash = made.target_hash(at.near.space), of_row = row_hash(c.space, hash);
  const bool accepted = may_spawn(method, c, parent, of_row) | is_set_aside(c, link, of_row);
  if (kInHaste && accepted) return kMustWait;

  if (kInHaste || !(accepted || weighs)) return kNothing;
  const Child<Codec> child = child_of<Codec>(c, made.row, x, hash, made.amplitude);
  if (!accepted) weigh_rejected(c, made.parent_hash, link, child.bits, child.hash, child.amplitude);
  const auto energy = [&] { return excitation_energy(c, child.bits); };
  return accepted &&
                 method.make_spawn(c, made.row, parent, x, child, link, made.random, energy, spawn)
             ? kSpawned
             : kNothing;
}

// Takes one attempt through spawn.h. In haste, it gives up before any step that is long or rare.
template <bool kInHaste, class Method, class Codec>
KERNEL_FN Outcome try_spawn(Method method, const Context& c, const Workplace& at,
                            const Attempt& attempt, Spawn<Codec>& spawn) {
  const i64 row = attempt.row;
  const Parent parent = parent_of(method, c.step, spawning_weight(c, row));
  if (kInHaste && parent.initiator) return kMustWait;
  const u64 parent_hash = parents(c).hashes[row];
  const auto key = read_whole(key_at<Codec>(parents(c).keys, row));
  const Random random = draw(c.step.spawn_seed, c.step.number, parent_hash, attempt.number);
  Codec::list(at.near.space, key, at.occupied);

  Draw drawn = method.draw(c, at.occupied, random);
  const auto holds = [&](int spin, int p) {
    return Codec::holds(c.space, key, at.occupied, spin, p);
  };
  if (!is_valid(drawn, holds)) return kNothing;
  if (drawn.excitation.single()) {
    if (kInHaste) return kMustWait;
    drawn.element = single_element(c, at.occupied, drawn.excitation);
  }
  const float amplitude = spawn_amplitude(parent, drawn, random.w);
  if (amplitude == 0) return kNothing;
  return decide<kInHaste>(method, c, at, {row, parent, parent_hash, drawn, amplitude, random.w},
                          spawn);
}

// Not where every attempt needs its child or its gap.
KERNEL_FN bool haste_pays(const Context& c) { return !c.step.from_core && !keeps_residual(c); }

template <class Codec, class Method>
KERNEL_FN void spawn(Method method, const Context& c, int pair_words, WarpMemory& memory) {
  Share<Method> share(c);
  if (share.block_is_idle()) return;
  const Context near = with_shared_tables(c, pair_words);
  const Workplace at{near, pair_words > 0, memory.occupied[lane()]};
  WaitingRoom waiting(memory.waiting);

  while (!share.done() || waiting.size() > 0) {
    Spawn<Codec> spawn{};  // or the last one's words would be kept in registers
    while (!share.done() && waiting.size() < kWarp) {
      const Attempt attempt = share.next(c);
      bool waits = attempt.is_real();
      if (waits && haste_pays(c))
        waits = try_spawn<true>(method, c, at, attempt, spawn) == kMustWait;
      waiting.add(attempt, waits);
    }
    const Attempt attempt = waiting.take();
    const bool made =
        attempt.is_real() && try_spawn<false>(method, c, at, attempt, spawn) == kSpawned;
    append(c, made, spawn);
  }
}

template <class Codec>
KERNEL_FN void spawn(const Context& c, int pair_words) {
  static __shared__ WarpMemory memories[kSpawnWarps];
  with_method(c,
              [&](auto method) { spawn<Codec>(method, c, pair_words, memories[warp_in_block()]); });
}

template <class Codec>
KERNEL_FN void density_probe(const Context& c) {
  u8 occupied[kListLength];
  for (Share<Adaptive> share(c); !share.done();) {
    const Attempt attempt = share.next(c);
    Spawn<Codec> spawn;
    bool found = false;
    if (attempt.is_real()) {
      Codec::list(c.space, key_at<Codec>(parents(c).keys, attempt.row), occupied);
      found = probe(c, attempt.row, attempt.number, occupied, spawn);
    }
    append(c, found, spawn);
  }
}

}  // namespace gpuqmc::device
