// Builds alias tables (Vose, 1991), before a run. Every backend uses the ones made here.
#pragma once

#include <cmath>

#include "../excitation.h"
#include "thread_pool.h"

namespace gpuqmc::host {

struct Outcome {
  u8 first, second;
  float value;
  double weight;

  u32 labels() const { return first | second << 8; }
};

// Writes one column an outcome, and returns the sum of the weights, which it uses up.
inline double build_alias(std::vector<Outcome>& outcomes, Alias* columns) {
  double total = 0;
  for (const Outcome& outcome : outcomes) total += outcome.weight;
  std::vector<int> light, heavy;
  light.reserve(outcomes.size());
  heavy.reserve(outcomes.size());
  for (int k = 0; k < int(outcomes.size()); ++k) {
    Outcome& own = outcomes[k];
    own.weight *= double(outcomes.size()) / total;
    columns[k] = {0, own.labels() | own.labels() << 16, {own.value, own.value}};
    (own.weight < 1 ? light : heavy).push_back(k);
  }
  while (!light.empty() && !heavy.empty()) {
    Alias& column = columns[light.back()];
    const double share = outcomes[light.back()].weight;
    Outcome& donor = outcomes[heavy.back()];
    light.pop_back();
    column.threshold = u32(std::min(share * 4294967296.0 + 0.5, 4294967295.0));
    column.labels = (column.labels & 0xFFFF) | donor.labels() << 16;
    column.value[1] = donor.value;
    donor.weight = (donor.weight + share) - 1;
    if (donor.weight < 1) light.push_back(heavy.back()), heavy.pop_back();
  }
  return total;
}

// The double excitations of two electrons with these spins.
class Doubles {
 public:
  Doubles(const Context& context, int spin_i, int spin_j)
      : c(context), spin_i_(spin_i), spin_j_(spin_j) {
    for (int b = 0; b < orbitals(c.space); ++b) by_irrep_[irrep(c.space, spin_j, b)].push_back(b);
  }

  // Calls visit(a, b, <ab||ij>) where that is not 0.
  template <class Visit>
  void for_each(int i, int j, Visit visit) const {
    constexpr double kNegligible = 1e-12;
    const int pair_irrep = irrep(c.space, spin_i_, i) ^ irrep(c.space, spin_j_, j);
    for (int a = 0; a < orbitals(c.space); ++a)
      for (const int b : by_irrep_[pair_irrep ^ irrep(c.space, spin_i_, a)]) {
        if (a == i || b == j || (spin_i_ == spin_j_ && (b <= a || a == j || b == i))) continue;
        const float element = float(antisymmetrised(c, spin_i_, a, i, spin_j_, b, j));
        if (magnitude(element) > kNegligible) visit(a, b, element);
      }
  }

 private:
  const Context& c;
  const int spin_i_, spin_j_;
  std::vector<int> by_irrep_[8];
};

// Fills the rows of double excitations. Each arrives with the room that symmetry allows it. If it
// is empty, it is pointed at entry 0.
inline void build_heat_bath(ThreadPool& pool, const Context& c, AliasRow* rows, Alias* entries) {
  const int n = orbitals(c.space);
  pool.run((1 + c.space.unrestricted) * 2 * n, [&](i64 task) {
    const int i = int(task % n), opposite = int(task / n % 2), spin_i = int(task / n / 2);
    const Doubles doubles(c, spin_i, spin_i ^ opposite);
    std::vector<Outcome> outcomes;
    for (int j = opposite ? i : i + 1; j < n; ++j) {
      outcomes.clear();
      doubles.for_each(i, j, [&](int a, int b, float element) {
        outcomes.push_back({u8(a), u8(b), element, magnitude(element)});
      });
      AliasRow& row = rows[task * n + j];
      if (outcomes.empty()) {
        row = {0, 1, 0, 0};
      } else {
        row.length = u32(outcomes.size());
        row.total = float(build_alias(outcomes, entries + row.start));
      }
    }
  });
}

}  // namespace gpuqmc::host
