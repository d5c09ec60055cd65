// Drawing an excitation: first the electrons, then their new orbitals from an alias table.
//
// The heat-bath generator (Holmes, Changlani and Umrigar, 2016) draws ab with probability
// |<ab||ij>| / sum_ab |<ab||ij>|. The compact one draws a given i, and b given j, from tables that
// grow as the square of the orbitals.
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
// 1 / p; for one of orbitals, a, b and H_ij.
struct Choice {
  int first, second;
  float value;
};

KERNEL_FN Choice choose(const Alias column, u32 random) {
  const bool other = random >= column.threshold;
  const u32 labels = other ? column.labels >> 16 : column.labels;
  return {int(labels & 255), int(labels >> 8 & 255), other ? column.value[1] : column.value[0]};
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

KERNEL_FN Draw draw_orbitals(const Context& c, const Excitation& vacated, float inverse_odds,
                             Random random) {
  const AliasRow row = c.generator.rows[row_of(c.space, vacated)];
  const Alias entry = c.generator.entries[entry_of(row, random.y)];
  Draw drawn{vacated, 0, inverse_odds, row.rise};
  if (c.generator.compact && !vacated.single()) {
    fill_compactly(c, choose(entry, random.y).first, row.total, random.z, drawn);
  } else {
    fill_from_heat_bath(choose(entry, random.z), row.total, drawn);
  }
  return drawn;
}

// The whole draw. A CPU takes many at once through the same steps.
KERNEL_FN Draw draw_excitation(const Context& c, const u8* occupied, Random random) {
  const u32 column = take_below(random.x, c.generator.electron_columns);
  const Choice electrons = choose(c.generator.electrons[column], random.x);
  const Excitation x =
      vacate(c.space, electrons, occupied[electrons.first], occupied[electrons.second]);
  return draw_orbitals(c, x, electrons.value, random);
}

// `holds(spin, p)` asks the parent.
template <class Holds>
KERNEL_FN bool is_valid(const Draw& drawn, Holds holds) {
  const Excitation& x = drawn.excitation;
  return (drawn.inverse_odds > 0) & !holds(x.spin_i, x.a) & !holds(x.spin_j, x.b);
}

}  // namespace gpuqmc
