// A row's class: its level of excitation from the nearest reference, with singles counted as
// doubles. The rows of one class share a linked shift, and the class sets a row's effort.
#pragma once

#include "spin_pairs.h"

namespace gpuqmc {

constexpr int kReference = 0, kDoubles = 2, kTriples = 3, kQuadruples = 4;  // up to kMostLevel

template <int W>
KERNEL_FN const Bits<W>& reference_at(const Context& c, int number) {
  return reinterpret_cast<const Bits<W>*>(c.references.bits)[number];
}

// From a reference, or with `side` 1 from its partner. A GPU has no registers for a copy.
template <int W>
KERNEL_FN int level_from(const Bits<W>& reference, int side, const Bits<W>& bits) {
  int differences = 0;
  ROLLED_ON_GPU
  for (int w = 0; w < W; ++w)
    for (int spin = 0; spin < 2; ++spin)
      differences += count_bits(reference.word[spin ^ side][w] ^ bits.word[spin][w]);
  return differences / 2;
}

// Calls visit(reference, is_partner, level) with a row's level from each, and from its partner.
template <int W, class Visit>
KERNEL_FN void for_each_reference(const Context& c, const Bits<W>& bits, Visit visit) {
  UNROLL(1)
  for (int k = 0; k < c.references.count; ++k) {
    const Bits<W>& reference = reference_at<W>(c, k);
    UNROLL(1)
    for (int side = 0, sides = 1 + has_partner(c.space, reference); side < sides; ++side)
      visit(k, side == 1, level_from(reference, side, bits));
  }
}

template <int W>
KERNEL_FN int level_of(const Context& c, const Bits<W>& bits) {
  int nearest = kMostLevel;
  for_each_reference(c, bits, [&](int, bool, int level) { nearest = smaller(nearest, level); });
  return nearest;
}

template <int W>
KERNEL_FN int class_of(const Context& c, const Bits<W>& bits) {
  const int level = level_of(c, bits);
  return level ? larger(level, kDoubles) : kReference;
}

// A row's role is its class and its place in the core, in one word. Outside the core, where the
// place is -1, the role equals the class. Inside, it is below every class.
static_assert(kMostLevel < 1 << kClassBits);

KERNEL_FN constexpr i32 role_of(int row_class, i64 core_place) {
  return i32(~core_place * (1 << kClassBits)) + row_class;
}
KERNEL_FN int class_in(i32 role) { return role & ((1 << kClassBits) - 1); }
KERNEL_FN i32 core_place_in(i32 role) { return ~(role >> kClassBits); }
KERNEL_FN bool is_in_core(i32 role) { return role < 0; }
KERNEL_FN bool is_in_core_or_up_to(int row_class, i32 role) { return role <= row_class; }

}  // namespace gpuqmc
