// The gap |H_jj - E_ref - S| to a spawn's target, which its tally and the residual divide by. It
// is in the Hamiltonian's own unit of energy.
//
// H_jj costs four look-ups for each electron, and most spawns are rejected. So a large gap is
// guessed from the parent's and the generator's row, and one guess in eight is checked. Its error
// then counts eight times, which keeps the mean of every term.
#pragma once

#include "slater_condon.h"

namespace gpuqmc {

constexpr float kLeastGap = 0.5f;
constexpr float kLeastGuess = 3;  // a smaller gap is too uncertain, and is always found
constexpr int kGuessesPerUnit = 16, kGuessBits = 12;
constexpr int kGuessesPerCheck = 8;

KERNEL_FN float gap_of(const Context& c, i32 energy) {
  return larger(magnitude(in_hartree(c, energy) - c.step.shift) * c.step.per_energy, kLeastGap);
}

struct GapGuess {
  int units;    // 0 for no guess
  int checked;  // whether the gap itself is needed

  KERNEL_FN float gap() const { return float(units) * (1.0f / kGuessesPerUnit); }

  // Has the mean of term(gap). `true_gap` counts only if the guess is checked.
  template <class Term>
  KERNEL_FN float estimate(float true_gap, Term term) const {
    const float exact = term(true_gap), guessed = term(gap());
    const float corrected = guessed + kGuessesPerCheck * (exact - guessed);
    return units == 0 ? exact : checked ? corrected : guessed;
  }
};

// Takes the lowest bits of `random`, which rounding does not use.
KERNEL_FN GapGuess guess_gap(const Context& c, i32 parent_energy, float rise, u32 random) {
  const float gap = (in_hartree(c, parent_energy) - c.step.shift + rise) * c.step.per_energy;
  const int units =
      int(smaller(gap < kLeastGuess ? 0 : gap * kGuessesPerUnit, (1 << kGuessBits) - 1.0f));
  return {units, (units == 0) | (random % kGuessesPerCheck == 0)};
}

}  // namespace gpuqmc
