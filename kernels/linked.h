// The step of the linked shift (docs/linked-shift.md):
//
//     N_i <- N_i - pace_i tau [(H_ii - E_ref - S_i) N_i + sum_j H_ij N_j].
//
// A non-initiator's term counts only if its target is an initiator, so that noise cannot feed on
// itself. A rejected spawn from i to j would have made j spawn back. With the guide's Phi_j in
// place of the weight that j lacks, the rejected spawns of a class of rows are worth
// sum_ij Phi_j H_ji N_i. The non-initiators of that class get the shift S_l that gives this back:
//
//     (S - S_l) sum_i Phi_i N_i = sum_ij Phi_j H_ji N_i.
//
// Kernels sample the two sums, by class, and Python sets the shifts. Below, a row's `death` is
// tau (H_ii - E_ref).
#pragma once

#include "links.h"
#include "moves.h"

namespace gpuqmc {

// A long step is stable if each row's change is cut to this share, which keeps the steady state.
// The core's high rows are slowed further, so that they average the noise of many steps, and its
// low ones, which relax slowest, are hastened.
KERNEL_FN float pace_of(const Context& c, float energy, i32 role) {
  const float death = c.step.tau * larger(energy, 0.0f);
  return is_in_core(role) ? c.links.core_pace / (c.links.inertia + kCoreSlowing * death)
                          : 1 / (1 + death);
}

// A class's shift may be above 0, but it takes at most this share of a row's energy. And it stays
// this far under that, scaled, as a row may be lower than an excited state's reference.
constexpr float kMostShift = 0.5f, kLeastLinkedGap = 0.1f;

KERNEL_FN float linked_shift(const Context& c, i32 energy, i32 role) {
  const float own = in_hartree(c, energy);
  const float most = smaller(kMostShift * own, own - kLeastLinkedGap / c.step.per_energy);
  return smaller(c.links.shifts[class_in(role)], most);
}

struct Linked {
  // The step is very long, so all make many attempts. They go where the targets weigh most: to
  // heavy initiators, and to the other rows as their level and their energy are low. The constants
  // decide only the noise and the cost.
  static KERNEL_FN float effort(const Step& step, const Occupant& occupant) {
    constexpr int kFavourOfNone = 6, kHighFavour = 2;  // less one for each level
    constexpr float kSoftening = 0.3f, kLeastFavour = 0.1f;
    constexpr float kLightEffort = 0.55f, kPerRootOfWeight = 0.25f, kHeaviest = 1e3f;
    const float death = step.unit_death * float(occupant.energy);
    const float of_class = float(larger(kFavourOfNone - occupant.role, kHighFavour));
    const float favour = of_class / (kSoftening + death * death) + kLeastFavour;
    const float lone = favour * step.lone_effort;
    const float root = square_root(smaller(magnitude(occupant.weight), kHeaviest));
    const float heavy = step.effort * (kLightEffort + kPerRootOfWeight * root);
    return is_initiator(step, occupant) ? heavy : lone;
  }

  static KERNEL_FN Draw draw(const Context& c, const u8* occupied, Random random) {
    return draw_move(c, occupied, random);
  }

  // Only an initiator is open to a non-initiator, and it is marked in the filter.
  static KERNEL_FN bool is_open(const Context& c, i64 row) {
    return is_initiator(c.step, {c.walkers.weights[row], c.walkers.descriptions[row].role});
  }
  static KERNEL_FN u64 bits_of_row(const Context& c, i64 row, u64 hash) {
    return is_open(c, row) ? marked_bits(hash) : filter_bits(hash);
  }
  static KERNEL_FN bool is_perhaps_open(const Index& list, u64 hash) {
    return perhaps_marked(list, hash);
  }

  // Its note is its link. False too if it is rounded away. energy() gives the child's.
  template <class Codec, class Energy>
  static KERNEL_FN bool make_spawn(const Context& c, i64 row, const Parent& parent,
                                   const Excitation& x, const Child<Codec>& child, Link link,
                                   u32 random, Energy energy, Spawn<Codec>& spawn) {
    const float factor =
        parent.initiator ? early_rounding(c, child, energy, next_random(random)) : 1;
    if (factor == 0 && !perhaps_listed(c.walkers.index, child.hash)) return false;
    spawn.if_unlisted = factor;
    return encode_spawn(c, row, parent, x, child, link.code, spawn);
  }

  template <class Codec>
  static KERNEL_FN Verdict judge(const Context& c, const Spawn<Codec>& spawn) {
    const i64 row = find<Codec>(c.walkers.index, spawn.hash, spawn.key);
    if (!(spawn.origin & kFromNonInitiator)) return {false, row < 0 ? spawn.if_unlisted : 1, false};
    if (row >= 0 && is_open(c, row)) return {false, 1, false};
    if (const Link link{note_in(spawn.origin)}; link.is_weighed())
      weigh_rejected(c, spawn.hash, link, Codec::decode(c.space, spawn.key), spawn.hash,
                     spawn.amplitude);
    return {true, 0, false};
  }

  static KERNEL_FN float shift_at_death(const Context& c, i64, const Occupant& occupant) {
    return is_initiator(c.step, occupant) ? c.step.shift
                                          : linked_shift(c, occupant.energy, occupant.role);
  }

  static KERNEL_FN float pace(const Context& c, i32 energy, i32 role) {
    return pace_of(c, in_hartree(c, energy), role);
  }

  // Much of a new row's spawn cancels in coherence.h, after the search that is most of its cost.
  static KERNEL_FN float least_weight(const Step& step, i32 energy, i32 role) {
    return least_spawn(step, energy, role) / 2;
  }

  template <class Codec>
  static KERNEL_FN float newborn(const Context& c, const Spawn<Codec>& spawn, float weight,
                                 u32 random) {
    const i32 energy = spawn.energy, role = class_of(c, Codec::decode(c.space, spawn.key));
    return round_stochastically(weight * pace(c, energy, role), least_weight(c.step, energy, role),
                                random);
  }

 private:
  // A high row has little of the wave function, so fewer and heavier walkers add little noise
  // there. None is near to being an initiator.
  static KERNEL_FN float least_spawn(const Step& step, i32 energy, i32 role) {
    constexpr float kLightest = 0.5f, kPerSquaredDeath = 0.75f, kMostOfThreshold = 0.25f;
    const float death = step.unit_death * float(energy);
    const float of_high = larger(kMostOfThreshold * step.threshold, 1.0f);
    const float most = is_in_core_or_up_to(kDoubles, role) ? 1 : of_high;
    return smaller(kLightest + kPerSquaredDeath * death * death, most);
  }

  // The factor on a spawn if its target is not listed. Above the doubles, nearly all are alone on
  // their rows and would be rounded away there. Rounding them at once saves storing them.
  template <class Codec, class Energy>
  static KERNEL_FN float early_rounding(const Context& c, const Child<Codec>& child,
                                        Energy find_energy, u32 random) {
    const i32 role = class_of(c, child.bits);
    if (role <= kDoubles) return 1;
    const i32 energy = find_energy();
    const float paced = magnitude(child.amplitude) * pace(c, energy, role);
    const float least = least_spawn(c.step, energy, role);
    return paced < least && paced > 0 ? round_stochastically(paced, least, random) / paced : 1;
  }
};

// One non-initiator in so many is weighed, as Phi is dearer and smaller at higher levels.
KERNEL_FN int parents_per_sample(int row_class) {
  constexpr int kUpToQuadruples = 4, kAbove = 8;
  return row_class <= kDoubles ? 1 : row_class <= kQuadruples ? kUpToQuadruples : kAbove;
}

// A sample of tau Phi_i N_i over the non-initiators. What a row's own shift withholds is still
// owed, and is summed with the links that do not rise.
template <class Codec>
KERNEL_FN void weigh_parents(const Context& c, i64 row) {
  const Description description = c.walkers.descriptions[row];
  const float weight = c.walkers.weights[row];
  if (is_initiator(c.step, {weight, description.role})) return;
  const u64 hash = c.walkers.index.hashes[row];
  const Random random = draw(c.links.seed, c.step.number, hash, 0);
  const int row_class = class_in(description.role), parents = parents_per_sample(row_class);
  if (random.x & (parents - 1)) return;
  const auto bits = Codec::decode(c.space, key_at<Codec>(c.walkers.index.keys, row));
  const float term = c.step.tau * float(parents) * weight * cluster_coefficient(c, bits, random.y);
  add_to_link(c, hash, place_of_parents(row_class), link_to_fixed(term));
  const float withheld =
      linked_shift(c, description.energy, description.role) - c.links.shifts[row_class];
  if (withheld != 0)
    add_to_link(c, hash, place_of_rise(row_class, 0), link_to_fixed(withheld * term));
}

}  // namespace gpuqmc
