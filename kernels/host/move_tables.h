// Builds the tables of moves.h, before a run. Every backend uses the ones made here.
#pragma once

#include "../moves.h"
#include "alias_tables.h"

namespace gpuqmc::host {

class MoveTables {
 public:
  // `favours` are [spin][a] -> an orbital's factor in Phi, and `singles` are [spin][i][a] -> about
  // |H_ai| times that. None is above 1. A row arrives with the room that symmetry allows it.
  MoveTables(const Context& context, const float* favours, const float* singles, AliasRow* rows,
             Targets* targets)
      : c(context), favours_(favours), singles_(singles), rows_(rows), targets_(targets) {}

  // The rows of one spin, kind of pair and first orbital.
  void build(i64 task) {
    const int n = orbitals(c.space), i = int(task % n), opposite = int(task / n % 2);
    const int spin_i = int(task / n / 2), spin_j = spin_i ^ opposite;
    const float* of_a = favours_ + table_of(c.space, spin_i) * n;
    const float* of_b = favours_ + table_of(c.space, spin_j) * n;
    if (!opposite) {
      const float* sizes = singles_ + (spin_i * n + i) * n;
      for (int a = 0; a < n; ++a)
        if (sizes[a] > 0) add(a, a, 1, sizes[a], false);
      finish(int(task * n + i));
    }
    const Doubles doubles(c, spin_i, spin_j);
    for (int j = opposite ? i : i + 1; j < n; ++j) {
      double total = 0;
      doubles.for_each(i, j, [&](int a, int b, float element) {
        add(a, b, element, of_a[a] * of_b[b], opposite);
        total += magnitude(element);
      });
      finish(int(task * n + j));
      rows_[task * n + j].rise = float(total);
    }
  }

 private:
  int filled() const { return larger(alphas(c.space), betas(c.space)); }

  void add(int a, int b, float element, float favour, bool opposite) {
    const u32 byte = smaller((float_bits(1 / favour) - kBitsOfOne) >> kRarityShift, 127u);
    const Outcome x{u8(a), u8(b), float(byte + 128 * (element < 0)),
                    magnitude(element) / signed_rarity(byte)};
    if (smaller(a, b) >= smaller(alphas(c.space), betas(c.space))) others_.push_back(x);
    if (a < filled()) refills_[a].push_back(x);
    if (b < filled() && (opposite || b != a)) refills_[opposite * filled() + b].push_back(x);
  }

  void finish(int row) {
    write(others_, rows_[row]);
    for (int k = 0; k < 2 * filled(); ++k)
      write(refills_[k], rows_[refill_row(c.space, row, k % filled(), k / filled())]);
  }

  // An empty row is pointed at column 0.
  void write(std::vector<Outcome>& outcomes, AliasRow& row) {
    if (outcomes.empty()) {
      row = {0, 1, 0, 0};
      return;
    }
    columns_.resize(row.length = u32(outcomes.size()));
    row.total = float(build_alias(outcomes, columns_.data()));
    Targets* out = targets_ + row.start;
    for (const Alias& column : columns_) {
      const u32 threshold = smaller(((column.threshold >> 15) + 1) >> 1, 0xFFFFu);
      *out++ = {column.labels, threshold << 16 | u32(column.value[1]) << 8 | u32(column.value[0])};
    }
    outcomes.clear();
  }

  const Context& c;
  const float *favours_, *singles_;
  AliasRow* rows_;
  Targets* targets_;
  std::vector<Outcome> others_;
  std::vector<std::vector<Outcome>> refills_{size_t(2 * filled())};
  std::vector<Alias> columns_;
};

}  // namespace gpuqmc::host
