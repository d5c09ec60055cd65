// The step of the adaptive shift (Ghanem, Lozovoi and Alavi, arXiv:1912.01962):
//
//     N_i <- N_i - tau [(H_ii - E_ref - S_i) N_i + sum_j H_ij N_j],
//     S_i = D + p_acc (S - D),    p_acc = A_i / (A_i + R_i).
//
// A non-initiator's term counts only if its target is listed. A_i and R_i tally the spawns from i
// that were accepted and rejected. Without tallies S_i = S, which is the plain initiator method.
//
// A spawn that passes the filter is tallied as accepted, and that is put right if it is refused.
#pragma once

#include "gaps.h"
#include "residual.h"
#include "spawn.h"

namespace gpuqmc {

constexpr float kUnitTally = 1.0f / 4096;
constexpr float kLargestTally = 1024;
constexpr i64 kFullTally = 1ll << 60;                   // in fixed point
constexpr float kLowEffort = 2, kTriplesEffort = 0.5f;  // beside an initiator's
constexpr float kHeavyRow = 4;                          // times n_a

KERNEL_FN bool keeps_tallies(const Context& c) { return c.walkers.tallies && !c.step.from_core; }

KERNEL_FN bool keeps_residual(const Context& c) {
  return c.residual.left_out && c.step.tallying && !c.step.from_core;
}

// A spawn's note is the guess at its gap.
static_assert(kGuessBits < kNoteBits);

KERNEL_FN int note_of(const GapGuess& guess) { return 2 * guess.units + guess.checked; }
KERNEL_FN GapGuess guess_in(u64 origin) { return {note_in(origin) >> 1, note_in(origin) & 1}; }

template <class Codec>
KERNEL_FN float gap_to(const Context& c, const Spawn<Codec>& spawn) {
  return gap_of(c, excitation_energy(c, Codec::decode(c.space, spawn.key)));
}

// w_ij = |H_ij| / gap_j is scaled by the spawn, so that p_acc is the same for every excitation
// generator.
KERNEL_FN float coupling_of(const Step& step, const Draw& drawn, float amplitude) {
  return magnitude(drawn.element * amplitude) * step.per_energy;
}

KERNEL_FN float tally_at(const Step& step, float coupling, float gap) {
  const float unit = coupling != 0 ? kUnitTally : 0,
              weight = smaller(coupling / gap, kLargestTally);
  return step.unit_weights ? unit : weight;
}

KERNEL_FN float estimated_tally(const Step& step, float coupling, const GapGuess& guess,
                                float gap) {
  return guess.estimate(gap, [&](float any) { return tally_at(step, coupling, any); });
}

// A non-initiator's accepted spawns are too few to make up for a guess.
KERNEL_FN bool tallies_exactly(const Parent& parent, bool accepted) {
  return accepted & !parent.initiator;
}

KERNEL_FN float tally_of(const Step& step, const Parent& parent, bool accepted, float coupling,
                         const GapGuess& guess, float gap) {
  return tallies_exactly(parent, accepted) ? tally_at(step, coupling, gap)
                                           : estimated_tally(step, coupling, guess, gap);
}

KERNEL_FN i64 tally_to_fixed(float tally) { return nearest_integer(tally * kTallyScale); }

// p_acc, and 0 with no tally yet. A checked guess may leave one below 0.
KERNEL_FN float acceptance(const Tally& tally) {
  const i64 accepted = larger(tally.accepted, 0ll), rejected = larger(tally.rejected, 0ll);
  return float(accepted) / float(larger(i64(u64(accepted) + rejected), 1ll));
}

// S_i, with p_acc = 1 for an initiator.
KERNEL_FN float adaptive_shift(const Context& c, i64 row, const Occupant& occupant) {
  const Step& step = c.step;
  if (!c.walkers.tallies) return step.shift;
  const float p_acc = acceptance(c.walkers.tallies[row]);
  const float local = step.shift_offset + p_acc * (step.shift - step.shift_offset);
  return is_initiator(step, occupant) ? step.shift : local;
}

struct Adaptive {
  // Usually 1. With a long time step the spawns would be large, and their noise would lift doubles
  // over n_a by chance, and starve the reference. So the few determinants that send the doubles
  // most of their spawns then make more attempts.
  static KERNEL_FN float effort(const Step& step, const Occupant& occupant) {
    const float of_low = step.effort > 1 ? kLowEffort * step.effort : 1.0f;
    const float of_triples = larger(kTriplesEffort * step.effort, 1.0f);
    const float by_class = occupant.role == kTriples ? of_triples : 1.0f;
    const float outer = magnitude(occupant.weight) > step.threshold ? step.effort : by_class;
    return is_in_core_or_up_to(kDoubles, occupant.role) ? of_low : outer;
  }

  static KERNEL_FN Draw draw(const Context& c, const u8* occupied, Random random) {
    return draw_excitation(c, occupied, random);
  }

  // Every listed row is open to a non-initiator.
  static KERNEL_FN u64 bits_of_row(const Context&, i64, u64 hash) { return filter_bits(hash); }
  static KERNEL_FN bool is_perhaps_open(const Index& list, u64 hash) {
    return perhaps_listed(list, hash);
  }

  template <class Codec>
  static KERNEL_FN bool make_spawn(const Context& c, i64 row, const Parent& parent,
                                   const Excitation& x, const Child<Codec>& child, float coupling,
                                   const GapGuess& guess, Spawn<Codec>& spawn) {
    spawn.coupling = coupling;
    return encode_spawn(c, row, parent, x, child, note_of(guess), spawn);
  }

  template <class Codec>
  static KERNEL_FN Verdict judge(const Context& c, const Spawn<Codec>& spawn) {
    const bool refused =
        spawn.origin & kFromNonInitiator && find<Codec>(c.walkers.index, spawn.hash, spawn.key) < 0;
    if (refused && c.residual.left_out)
      add_rejected(c.residual, spawn.hash, spawn.amplitude, guess_in(spawn.origin),
                   gap_to(c, spawn));
    return {refused, refused ? 0.0f : 1.0f, true};
  }

  // Halving both tallies keeps p_acc, and keeps the next step's sums in range.
  static KERNEL_FN float shift_at_death(const Context& c, i64 row, const Occupant& occupant) {
    const float shift = adaptive_shift(c, row, occupant);
    if (c.walkers.tallies) {
      Tally& tally = c.walkers.tallies[row];
      if (larger(tally.accepted, tally.rejected) >= kFullTally)
        tally = {tally.accepted / 2, tally.rejected / 2};
    }
    return shift;
  }

  // Every row takes its whole change, and less than one walker is rounded.
  static KERNEL_FN float pace(const Context&, i32, i32) { return 1; }
  static KERNEL_FN float least_weight(const Step&, i32, i32) { return 1; }

  template <class Codec>
  static KERNEL_FN float newborn(const Context&, const Spawn<Codec>&, float weight, u32 random) {
    return round_stochastically(weight, 1, random);
  }
};

// Takes a refused spawn from A_i, and gives R_i what a truthful filter would have. On the parent's
// rank.
template <class Codec>
KERNEL_FN void retract(const Context& c, i64 place) {
  if (!c.spawns.refused[place]) return;
  const auto& spawn = spawn_at<Codec>(c.spawns.records, place);
  const float gap = gap_to(c, spawn);
  const float rejected = estimated_tally(c.step, spawn.coupling, guess_in(spawn.origin), gap);
  Tally& tally = c.walkers.tallies[spawn.origin >> kRowShift];
  atomic_add(&tally.accepted, -tally_to_fixed(tally_at(c.step, spawn.coupling, gap)));
  atomic_add(&tally.rejected, tally_to_fixed(rejected));
}

// A row's terms of the residual, before death. A heavy row has none, and would only add noise.
template <class Codec>
KERNEL_FN void weigh_residual(const Context& c, i64 row) {
  const Description description = c.walkers.descriptions[row];
  const float weight = c.walkers.weights[row];
  if (is_in_core_or_up_to(kReference, description.role) ||
      magnitude(weight) > kHeavyRow * c.step.threshold)
    return;
  const Residual& residual = c.residual;
  const u64 hash = c.walkers.index.hashes[row];
  const float root = square_root(gap_of(c, description.energy)), held = residual.interval * weight;
  const float excess = adaptive_shift(c, row, {weight, description.role}) - c.step.shift;
  add_to_bin(residual, residual.left_out, hash, held * excess / root);
  add_to_bin(residual, residual.held, hash, held * root / c.step.per_energy);
}

}  // namespace gpuqmc
