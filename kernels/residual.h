// The residual r = (H - E_ref - S) psi, for the variational energy and its second-order correction
// (Blunt, Thom and Scott, arXiv:1901.06348).
//
// In a steady state, all that the step applies averages to 0. So r_j is what it leaves out: the
// rejected spawns onto j, and (S_j - S) N_j. Only sums over j of two replicas' products are
// needed, and a count sketch (Charikar, Chen and Farach-Colton, 2002) keeps those: each j adds to
// one bin with a sign of its own, so that the products of different j cancel on average.
#pragma once

#include "fixed_point.h"
#include "gaps.h"

namespace gpuqmc {

constexpr float kResidualScale = float(1 << kResidualBits);

KERNEL_FN u64 residual_hash(const Residual& residual, u64 hash) {
  const u64 mixed = (hash ^ residual.seed) * 0x9E3779B97F4A7C15;  // an XOR alone has structure
  return (mixed ^ mixed >> 32) * 0xBF58476D1CE4E5B9;
}

KERNEL_FN u64 residual_bin(const Residual& residual, u64 hash) {
  return multiply_high(residual_hash(residual, hash), residual.bins);
}

KERNEL_FN void add_to_bin(const Residual& residual, i32* sums, u64 hash, float term) {
  const float sign = kResidualScale * float(i32(residual_hash(residual, hash) >> 23 & 2) - 1);
  atomic_add(sums + residual_bin(residual, hash), i32(nearest_integer(sign * term)));
}

// Of a spawn of -tau H_ji N_i, with the gap H_jj - E of its target.
KERNEL_FN float rejected_term(float amplitude, const GapGuess& guess, float gap) {
  return guess.estimate(gap, [&](float any) { return -amplitude / square_root(any); });
}

KERNEL_FN void add_rejected(const Residual& residual, u64 hash, float amplitude,
                            const GapGuess& guess, float gap) {
  add_to_bin(residual, residual.left_out, hash, rejected_term(amplitude, guess, gap));
}

}  // namespace gpuqmc
