// The guide on any row: Phi = sum_I c_I (1 + T1_I + T3_I) exp(T2_I) |I>, over the references I,
// each with its own amplitudes (Jeziorski and Monkhorst, 1981).
#pragma once

#include "cluster.h"

namespace gpuqmc {

// A reference's part in a row is expected to fall eightfold with each level.
constexpr int kBitsPerLevel = 3;

KERNEL_FN float expected_part(const Context& c, int reference, int level) {
  const u64 fall = 1ull << kBitsPerLevel * smaller(level, kMostLevel);
  return magnitude(c.cluster.coefficients[reference]) / float(i64(fall));
}

// Calls take(reference, determinant, factor, random) for the parts of a sample of Phi on a row.
// One that is expected to be under the sure share of the largest is taken only by chance.
// A reference's partner has the same amplitudes, which act on the row's partner.
template <int W, class Take>
KERNEL_FN void for_each_part(const Context& c, const Bits<W>& bits, u32 random, Take take) {
  float largest = 0;
  for_each_reference(c, bits, [&](int reference, bool, int level) {
    largest = larger(largest, expected_part(c, reference, level));
  });
  const float of_row = has_partner(c.space, bits) ? 1.41421356f : 1.0f;
  for_each_reference(c, bits, [&](int reference, bool is_partner, int level) {
    const float odds =
        smaller(expected_part(c, reference, level) / (c.cluster.sure_share * largest), 1.0f);
    const u32 chance = next_random(random ^ random >> 16);
    if (uniform(chance) < odds) {
      const float factor = c.cluster.coefficients[reference] * of_row / odds;
      take(reference, partner_if(is_partner, bits),
           is_partner ? factor * float(parity(c.space)) : factor, random);
    }
    random = next_random(chance ^ chance >> 15);
  });
}

// Calls take(part) with the value of each.
template <int W, class Take>
KERNEL_FN void for_each_value(const Context& c, const Bits<W>& bits, u32 random, Take take) {
  for_each_part(c, bits, random, [&](int reference, const Bits<W>& own, float factor, u32 fresh) {
    Reduced reduced;
    reduce(c, reference, own, factor, fresh, reduced);
    take(coefficient_of(c, reduced));
  });
}

// Phi on a row. It is right on average, and exact up to the quadruples of a single reference.
template <int W>
KERNEL_FN float cluster_coefficient(const Context& c, const Bits<W>& bits, u32 random) {
  float sum = 0;
  for_each_value(c, bits, random, [&](float part) { sum += part; });
  return sum;
}

}  // namespace gpuqmc
