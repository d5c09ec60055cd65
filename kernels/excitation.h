// Drawing an excitation: first the electrons, then their new orbitals from an alias table.
//
// The heat-bath generator (Holmes, Changlani and Umrigar, 2016) draws ab with probability
// |<ab||ij>| / sum_ab |<ab||ij>|. The compact one draws a given i, and b given j, from tables that
// grow as the square of the orbitals.
//
// Under the linked shift, a non-initiator's spawns count most if they fill one of its holes, and
// few draws would. So some of its attempts are refills, which choose the hole first, and the others
// leave the holes alone.
#pragma once

#include "random.h"
#include "slater_condon.h"

namespace gpuqmc {

struct Draw {
  Excitation excitation;
  float element;       // unsigned H_ij
  float inverse_odds;  // 1 / p_gen
  float rise;          // a guess at H_jj - H_ii
};

// An outcome of an alias table. For the table of electrons, two places in the occupied list and
// 1 / p, which is negative for a refill; for one of orbitals, a, b and H_ij.
struct Choice {
  int first, second;
  float value;
};

KERNEL_FN Choice choose(const Alias column, u32 random) {
  const bool other = random >= column.threshold;
  const u32 labels = other ? column.labels >> 16 : column.labels;
  return {int(labels & 255), int(labels >> 8 & 255), other ? column.value[1] : column.value[0]};
}

// Non-initiators may have a table of their own, after the others'.
KERNEL_FN u32 electrons_column(const Generator& generator, bool initiator, u32& random) {
  const u32 columns = initiator ? generator.electron_columns : generator.lone_columns;
  return take_below(random, columns) + !initiator * generator.lone_electrons;
}

// Takes the chosen electrons out of orbitals p and q. With i <= j, restricted integrals need each
// opposite-spin row once.
KERNEL_FN Excitation vacate(const Space& space, const Choice& electrons, int p, int q) {
  const int spin_p = electrons.first >= alphas(space), spin_q = electrons.second >= alphas(space);
  const int opposite = spin_p ^ spin_q, spin_i = spin_p ^ (opposite & (p > q));
  return {smaller(p, q), larger(p, q), 0, 0, spin_i, spin_i ^ opposite};
}

KERNEL_FN int row_of(const Space& space, const Excitation& x) {
  const int n = orbitals(space);
  return ((table_of(space, x.spin_i) * 2 + (x.spin_i ^ x.spin_j)) * n + x.i) * n + x.j;
}

// Among the lowest orbitals, which the first reference fills. Refills change only the noise, so
// they are right for any other too.
struct Holes {
  int alpha, all;
};

KERNEL_FN Holes holes_of(const Space& space, const u8* occupied) {
  int alpha = 0, beta = 0;
  for (int k = 0; k < alphas(space); ++k) alpha += occupied[k] >= alphas(space);
  for (int k = alphas(space); k < electrons(space); ++k) beta += occupied[k] >= betas(space);
  return {alpha, alpha + beta};
}

// The orbital of a hole, by its number. Those of alpha come first.
KERNEL_FN int hole_at(const Space& space, const u8* occupied, const Holes& holes, int number) {
  const int spin = number >= holes.alpha, earlier = number - spin * holes.alpha;
  const u8* list = occupied + spin * alphas(space);
  int orbital = earlier;
  for (int k = 0; k < electrons(space, spin); ++k) orbital += list[k] - k <= earlier;
  return orbital;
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

// Each row of the heat bath has one of these for each hole that i may fill, and then for j.
KERNEL_FN int refill_row(const Space& space, int row, int hole, bool is_for_j) {
  const int n = orbitals(space), filled = larger(alphas(space), betas(space));
  return (1 + space.unrestricted) * 2 * n * n + (2 * row + is_for_j) * filled + hole;
}

// What a draw counts for. Either hole may have been chosen, if two are filled.
KERNEL_FN float share_of(const Context& c, const Excitation& x, bool initiator, bool refills) {
  const int fewer = betas(c.space) - alphas(c.space);
  const int filled = (x.a < alphas(c.space) + (fewer & -x.spin_i)) +
                     (!x.single() & (x.b < alphas(c.space) + (fewer & -x.spin_j)));
  const bool is_left_to_refills = (c.generator.has_refills != 0) & !initiator & (filled > 0);
  return refills ? (filled == 2 ? 0.5f : 1.0f) : (is_left_to_refills ? 0.0f : 1.0f);
}

KERNEL_FN i32 entry_of(const AliasRow& row, u32& random) {
  return row.start + i32(take_below(random, row.length));
}

// A single's element is only its weight in the row, until single_element has found it.
KERNEL_FN void fill_from_heat_bath(const Choice& entry, float row_total, Draw& drawn) {
  drawn.excitation.a = entry.first;
  drawn.excitation.b = entry.second;
  drawn.element = entry.value;
  drawn.inverse_odds *= row_total / magnitude(entry.value);
}

KERNEL_FN void fill_compactly(const Context& c, int a, float row_total, u32 random, Draw& drawn) {
  Excitation& x = drawn.excitation;
  const Generator& g = c.generator;
  const int n = orbitals(c.space);
  const int i = table_of(c.space, x.spin_i) * n + x.i, j = table_of(c.space, x.spin_j) * n + x.j;
  x.a = a;
  const int needed =
      irrep(c.space, x.spin_i, x.i) ^ irrep(c.space, x.spin_j, x.j) ^ irrep(c.space, x.spin_i, x.a);
  const AliasRow row = g.second_rows[j * 8 + needed];
  const Alias column = g.entries[entry_of(row, random)];
  x.b = choose(column, random).first;

  // For equal spins, b then a gives the same determinant.
  const bool equal = x.spin_i == x.spin_j;
  float odds = g.first_odds[i * n + x.a] * g.second_odds[j * n + x.b];
  if (equal) odds += g.first_odds[i * n + x.b] * g.second_odds[j * n + x.a];
  const bool valid = row_total > 0 && row.total > 0 && !(equal && x.a == x.b);
  drawn.element = valid ? float(antisymmetrised(c, x.spin_i, x.a, x.i, x.spin_j, x.b, x.j)) : 0;
  drawn.inverse_odds = valid ? drawn.inverse_odds / odds : 0;
}

// The whole draw. A CPU takes many at once through the same steps.
KERNEL_FN Draw draw_excitation(const Context& c, const u8* occupied, bool initiator,
                               Random random) {
  const u32 column = electrons_column(c.generator, initiator, random.x);
  const Choice electrons = choose(c.generator.electrons[column], random.x);
  const Excitation x =
      vacate(c.space, electrons, occupied[electrons.first], occupied[electrons.second]);
  const bool refills = electrons.value < 0;
  int place = row_of(c.space, x);
  float inverse_odds = electrons.value;
  if (refills) {
    const Holes holes = holes_of(c.space, occupied);
    const Refill refill = choose_hole(x, holes, random.y);
    const int hole = refill.choices ? hole_at(c.space, occupied, holes, refill.number) : 0;
    place = refill_row(c.space, place, hole, (refill.number >= holes.alpha) != x.spin_i);
    inverse_odds *= float(-refill.choices);
  }
  const AliasRow row = c.generator.rows[place];
  const Alias entry = c.generator.entries[entry_of(row, random.y)];
  Draw drawn{x, 0, inverse_odds, row.rise};
  if (c.generator.compact && !x.single()) {
    fill_compactly(c, choose(entry, random.y).first, row.total, random.z, drawn);
  } else {
    fill_from_heat_bath(choose(entry, random.z), row.total, drawn);
  }
  drawn.inverse_odds *= share_of(c, drawn.excitation, initiator, refills);
  return drawn;
}

// `holds(spin, p)` asks the parent.
template <class Holds>
KERNEL_FN bool is_valid(const Draw& drawn, Holds holds) {
  const Excitation& x = drawn.excitation;
  return (drawn.inverse_odds > 0) & !holds(x.spin_i, x.a) & !holds(x.spin_j, x.b);
}

}  // namespace gpuqmc
