// How the linked shift draws an excitation. What a spawn adds to the energy is H_ji N_i Phi_j, so
// the odds follow |H_ji| times a guess at Phi_j, which has a factor for each orbital.
//
// Phi is largest where excited electrons fall back, or holes are filled. So a parent draws its
// electrons from a table for its number of holes. Some draws are refills, which choose a hole
// first, and the others leave the holes alone. Holes are among the lowest orbitals, which the first
// reference fills. That changes only the noise, so it is right for any other too.
#pragma once

#include "excitation.h"

namespace gpuqmc {

struct Holes {
  int alpha, all;
};

KERNEL_FN Holes holes_of(const Space& space, const u8* occupied) {
  int alpha = 0, beta = 0;
  ROLLED_ON_GPU
  for (int k = 0; k < alphas(space); ++k) alpha += occupied[k] >= alphas(space);
  ROLLED_ON_GPU
  for (int k = alphas(space); k < electrons(space); ++k) beta += occupied[k] >= betas(space);
  return {alpha, alpha + beta};
}

// The orbital of a hole, by its number. Those of alpha come first.
KERNEL_FN int hole_at(const Space& space, const u8* occupied, const Holes& holes, int number) {
  const int spin = number >= holes.alpha, earlier = number - spin * holes.alpha;
  const u8* list = occupied + spin * alphas(space);
  int orbital = earlier;
  ROLLED_ON_GPU
  for (int k = 0; k < electrons(space, spin); ++k) orbital += list[k] - k <= earlier;
  return orbital;
}

KERNEL_FN u32 electrons_column(const Context& c, const Holes& holes, u32& random) {
  const int of_alpha = c.step.from_core * (kMostHoles + 1) + smaller(holes.alpha, kMostHoles);
  const int table = of_alpha * (kMostHoles + 1) + smaller(holes.all - holes.alpha, kMostHoles);
  return table * c.moves.electron_columns + take_below(random, c.moves.electron_columns);
}

// One of the holes that these electrons can fill, and how many there are.
struct Refill {
  int number, choices;
};

KERNEL_FN Refill choose_hole(const Excitation& x, const Holes& holes, u32& random) {
  const int first = x.spin_i & x.spin_j ? holes.alpha : 0;
  const int choices = (x.spin_i | x.spin_j ? holes.all : holes.alpha) - first;
  return {first + int(take_below(random, choices)), choices};
}

// Each pair of electrons has one of these for each hole that i may fill, and then for j.
KERNEL_FN int refill_row(const Space& space, int row, int hole, bool is_for_j) {
  const int n = orbitals(space), filled = larger(alphas(space), betas(space));
  return (1 + space.unrestricted) * 2 * n * n + (2 * row + is_for_j) * filled + hole;
}

// A rarity, with the sign of H_ji, is kept as a byte: the top of a float from 1 to 2^16.
constexpr int kRarityShift = 20;

KERNEL_FN float signed_rarity(u32 byte) {
  return float_of_bits((byte & 128) << 24 | (kBitsOfOne + ((byte & 127) << kRarityShift)));
}

// A target's odds are |H_ji| over its rarity, so the size of H_ji cancels. It is left out of both
// the element and the odds, and a single's odds are without it.
KERNEL_FN void fill_from_targets(const Targets column, u32 random, float row_total, Draw& drawn) {
  const bool other = random >> 16 >= column.rarities >> 16;
  const u32 orbitals = other ? column.orbitals >> 16 : column.orbitals;
  const float rarity = signed_rarity(other ? column.rarities >> 8 : column.rarities);
  drawn.excitation.a = int(orbitals & 255), drawn.excitation.b = int(orbitals >> 8 & 255);
  drawn.element = with_sign(1.0f, rarity);
  drawn.inverse_odds *= row_total * magnitude(rarity);
}

// What a draw counts for. Either hole may have been chosen, if two are filled.
KERNEL_FN float share_of(const Space& space, const Excitation& x, bool refills) {
  const int fewer = betas(space) - alphas(space);
  const int filled = (x.a < alphas(space) + (fewer & -x.spin_i)) +
                     (!x.single() & (x.b < alphas(space) + (fewer & -x.spin_j)));
  return refills ? (filled == 2 ? 0.5f : 1.0f) : (filled > 0 ? 0.0f : 1.0f);
}

// The whole draw. A CPU takes many at once through the same steps. The compact generator has no
// refills, and chooses the new orbitals in its own way.
KERNEL_FN Draw draw_move(const Context& c, const u8* occupied, Random random) {
  const Holes holes = holes_of(c.space, occupied);
  const u32 column = electrons_column(c, holes, random.x);
  const Choice electrons = choose(c.moves.electrons[column], random.x);
  const Excitation x =
      vacate(c.space, electrons, occupied[electrons.first], occupied[electrons.second]);
  if (!c.moves.rows) return draw_orbitals(c, x, electrons.value, random);

  const bool refills = electrons.value < 0;
  Draw drawn{x, 0, electrons.value, 0};
  int place = row_of(c.space, x);
  if (refills) {
    const Refill refill = choose_hole(x, holes, random.y);
    const int hole = refill.choices ? hole_at(c.space, occupied, holes, refill.number) : 0;
    place = refill_row(c.space, place, hole, (refill.number >= holes.alpha) != x.spin_i);
    drawn.inverse_odds *= float(-refill.choices);
  }
  const AliasRow row = c.moves.rows[place];
  fill_from_targets(c.moves.targets[entry_of(row, random.y)], random.z, row.total, drawn);
  drawn.inverse_odds *= share_of(c.space, drawn.excitation, refills);
  return drawn;
}

}  // namespace gpuqmc
