// Spawning and the initiator rule, as far as both methods share them. See methods.h.
//
// A backend takes each attempt through these functions in order. The filter rejects nearly every
// spawn of a non-initiator on the spot. One that passes is stored, and its target's owner then
// confirms it on the whole key.
#pragma once

#include "classes.h"
#include "excitation.h"
#include "fixed_point.h"
#include "occupancy.h"

namespace gpuqmc {

constexpr float kSpawnCutoff = 0.01f;  // a smaller spawn is rounded to this, or to 0
constexpr float kMostAttempts = float(1 << 30);

template <class Codec>
struct Spawn {
  u64 hash;
  u64 origin;  // the parent's row, above its method's note and three flags
  float amplitude;
  union {
    float coupling;     // under the adaptive shift: see coupling_of
    float if_unlisted;  // under the linked shift: see early_rounding
    i32 energy;         // and later: see make_coherent
  };
  typename Codec::Key key;
};
constexpr u64 kFromNonInitiator = 1, kFromSingle = 2, kFromTrial = 4;
constexpr int kNoteShift = 3, kNoteBits = 13, kRowShift = kNoteShift + kNoteBits;

// What the method needs to know of a spawn that the filter passed in error.
KERNEL_FN int note_in(u64 origin) { return int(origin >> kNoteShift) & ((1 << kNoteBits) - 1); }

template <class Codec>
KERNEL_FN Spawn<Codec>& spawn_at(const u64* records, i64 place) {
  return reinterpret_cast<Spawn<Codec>*>(const_cast<u64*>(records))[place];
}

// A determinant's weight, and part of its Description.
struct Occupant {
  float weight;
  i32 role;
  i32 energy = 0;
};

KERNEL_FN bool is_initiator(const Step& step, const Occupant& occupant) {
  return (magnitude(occupant.weight) > step.threshold) |
         is_in_core_or_up_to(kReference, occupant.role);
}

// The method's effort for each walker, and at least one.
template <class Method>
KERNEL_FN u32 attempts_of(Method method, const Step& step, const Occupant& occupant) {
  const float wanted = magnitude(occupant.weight) * method.effort(step, occupant);
  return u32(i32(larger(smaller(wanted + 0.5f, kMostAttempts), 1.0f)));
}

// Core determinants spawn from the copy that every rank has, so that ranks share their attempts.
KERNEL_FN const Index& parents(const Context& c) {
  return c.step.from_core ? c.core.index : c.walkers.index;
}

// All of the core spawn alike, whatever their class and place.
KERNEL_FN Occupant inside_core(float weight) { return {weight, role_of(kReference, 0)}; }

KERNEL_FN Occupant outside_core(float weight, i32 role, i32 energy) {
  return {is_in_core(role) ? 0 : weight, role, energy};
}

KERNEL_FN Occupant spawning_weight(const Context& c, i64 row) {
  if (c.step.from_core) return inside_core(c.core.weights[row]);
  const Description& description = c.walkers.descriptions[row];
  return outside_core(c.walkers.weights[row], description.role, description.energy);
}

struct AttemptRange {
  i64 begin, end;
};

KERNEL_FN AttemptRange our_attempts(const Step& step, i64 total) {
  if (!step.from_core) return {0, total};
  return {total * step.rank / step.ranks, total * (step.rank + 1) / step.ranks};
}

struct Parent {
  float strength;  // -tau times an attempt's share of N_i
  i32 energy;
  i32 initiator;
  i32 role;
};

template <class Method>
KERNEL_FN Parent parent_of(Method method, const Step& step, const Occupant& occupant) {
  const u32 attempts = attempts_of(method, step, occupant);
  return {-step.tau * (occupant.weight / float(i32(attempts))), occupant.energy,
          is_initiator(step, occupant), occupant.role};
}

// -tau H_ij / p_gen times the share, without the fermionic sign.
KERNEL_FN float spawn_amplitude(const Parent& parent, const Draw& drawn, u32 random) {
  const float amplitude = parent.strength * (drawn.element * drawn.inverse_odds);
  return round_stochastically(amplitude, kSpawnCutoff, random);
}

// The initiator rule, as far as the filter can tell.
template <class Method>
KERNEL_FN bool may_spawn(Method method, const Context& c, const Parent& parent,
                         u64 target_row_hash) {
  return parent.initiator | method.is_perhaps_open(c.walkers.index, target_row_hash);
}

template <class Codec>
struct Child {
  typename Codec::Determinant bits;
  u64 hash;
  float amplitude;  // with its sign
};

template <class Codec>
KERNEL_FN Child<Codec> child_of(const Context& c, i64 row, const Excitation& x, u64 target_hash,
                                float amplitude) {
  Child<Codec> child{Codec::decode(c.space, key_at<Codec>(parents(c).keys, row)),
                     row_hash(c.space, target_hash), amplitude};
  child.amplitude *= excite_row(c.space, child.bits, x, target_hash);
  return child;
}

// False if the core's matrix has that element, and so applies it exactly.
template <class Codec>
KERNEL_FN bool encode_spawn(const Context& c, i64 row, const Parent& parent, const Excitation& x,
                            const Child<Codec>& child, int note, Spawn<Codec>& spawn) {
  spawn.amplitude = child.amplitude;
  spawn.key = Codec::encode(c.space, child.bits);
  spawn.hash = child.hash;
  spawn.origin = u64(row) << kRowShift | u64(note) << kNoteShift | (x.single() ? kFromSingle : 0) |
                 (parent.initiator ? 0 : kFromNonInitiator);
  if (!c.step.from_core) return true;
  if (c.core.ranks) {
    spawn.origin |= c.core.ranks[row] < c.trial.roster.count ? kFromTrial : 0;
    if (c.core.ranks[row] >= c.core.exact_ranks) return true;
  }
  return find<Codec>(c.core.index, spawn.hash, spawn.key) < 0;
}

// What the exact initiator rule makes of a stored spawn.
struct Verdict {
  bool refused;
  float factor;    // on its amplitude
  bool may_bloom;  // which is to make an initiator in one spawn
};

template <class Codec, class Method>
KERNEL_FN void confirm(Method method, const Context& c, i64 place, Totals& totals) {
  auto& spawn = spawn_at<Codec>(c.spawns.records, place);
  const Verdict verdict = method.judge(c, spawn);
  c.spawns.refused[place] = verdict.refused;
  const float size = verdict.factor == 0 ? 0 : smaller(magnitude(spawn.amplitude), kLargestWeight);
  spawn.amplitude *= verdict.factor;

  const bool single = spawn.origin & kFromSingle;
  totals.sums.refused += verdict.refused;
  totals.sums.blooms +=
      verdict.may_bloom & (c.step.threshold >= 0) & (size > larger(c.step.threshold, 1.0f));
  raise_to(totals.peaks.single_spawn, single ? to_fixed(size) : 0);
  raise_to(totals.peaks.double_spawn, single ? 0 : to_fixed(size));
  raise_to(totals.peaks.overflow, overflows(size));
}

}  // namespace gpuqmc
