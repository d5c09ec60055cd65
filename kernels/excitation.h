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
};

// What is known of a draw before its table entry is read, which a CPU can prefetch.
struct Pending {
  const Alias* entry;
  u32 fraction;
  float row_total;
};

// The electrons, as places in the occupied list.
struct Electrons {
  int first, second;
  float inverse_odds;
};

KERNEL_FN Electrons choose_electrons(const Alias* table, u32 columns, u32 random) {
  const Alias& column = table[take_below(random, columns)];
  const int outcome = random >= column.threshold;
  return {column.first[outcome], column.second[outcome], column.value[outcome]};
}

KERNEL_FN Pending begin_draw(const Context& c, const u8* occupied, const Electrons& chosen,
                             u32 random, Draw& drawn) {
  // i <= j, so that restricted integrals need each opposite-spin row once.
  const int p = occupied[chosen.first], q = occupied[chosen.second];
  const int spin_p = chosen.first >= alphas(c.space), spin_q = chosen.second >= alphas(c.space);
  const int opposite = spin_p ^ spin_q, spin_i = spin_p ^ (opposite & (p > q));
  const int i = smaller(p, q), j = larger(p, q), n = orbitals(c.space);
  drawn.excitation = {u8(i), u8(j), 0, 0, u8(spin_i), u8(spin_i ^ opposite)};
  drawn.inverse_odds = chosen.inverse_odds;

  const AliasRow row =
      c.generator.rows[((table_of(c.space, spin_i) * 2 + opposite) * n + i) * n + j];
  const u32 column = take_below(random, row.length);
  return {c.generator.entries + row.start + column, random, row.total};
}

KERNEL_FN void draw_compact_double(const Context& c, const Pending& pending, u32 random,
                                   Draw& drawn) {
  Excitation& x = drawn.excitation;
  const Generator& g = c.generator;
  const int n = orbitals(c.space);
  const int i = table_of(c.space, x.spin_i) * n + x.i, j = table_of(c.space, x.spin_j) * n + x.j;
  x.a = pending.entry->first[pending.fraction >= pending.entry->threshold];
  const int needed =
      irrep(c.space, x.spin_i, x.i) ^ irrep(c.space, x.spin_j, x.j) ^ irrep(c.space, x.spin_i, x.a);
  const AliasRow row = g.second_rows[j * 8 + needed];
  const Alias& column = g.entries[row.start + take_below(random, row.length)];
  x.b = column.first[random >= column.threshold];

  // For equal spins, b then a gives the same determinant.
  const bool equal = x.spin_i == x.spin_j;
  float odds = g.first_odds[i * n + x.a] * g.second_odds[j * n + x.b];
  if (equal) odds += g.first_odds[i * n + x.b] * g.second_odds[j * n + x.a];
  const bool valid = pending.row_total > 0 && row.total > 0 && !(equal && x.a == x.b);
  drawn.element = valid ? float(antisymmetrised(c, x.spin_i, x.a, x.i, x.spin_j, x.b, x.j)) : 0;
  drawn.inverse_odds = valid ? drawn.inverse_odds / odds : 0;
}

// Chooses a and b. A single's element is left for single_element, as it costs O(electrons).
KERNEL_FN void finish_draw(const Context& c, const Pending& pending, u32 random, Draw& drawn) {
  if (c.generator.compact && !drawn.excitation.single())
    return draw_compact_double(c, pending, random, drawn);
  const Alias& entry = *pending.entry;
  const int outcome = random >= entry.threshold;
  drawn.excitation.a = entry.first[outcome];
  drawn.excitation.b = entry.second[outcome];
  drawn.element = entry.value[outcome];  // for a single, its weight in the row
  drawn.inverse_odds *= pending.row_total / magnitude(drawn.element);
}

template <class Codec>
KERNEL_FN bool is_valid(const Context& c, const typename Codec::Key& key, const u8* occupied,
                        const Draw& drawn) {
  const Excitation& x = drawn.excitation;
  return (drawn.inverse_odds > 0) & !Codec::holds(c.space, key, occupied, x.spin_i, x.a) &
         !Codec::holds(c.space, key, occupied, x.spin_j, x.b);
}

}  // namespace gpuqmc
