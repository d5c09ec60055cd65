// Density matrices from two independent replicas (Overy et al., 2014):
// Gamma = sum_ij N_i N'_j <j|p+ r+ s q|i>, exact on the diagonal and within the core.
//
// Only terms in the deviations from the vacuum are summed here, as a determinant has few. Python
// adds the vacuum's. With spin pairs they are those of each row's leading partner, and Python
// averages the spins.
//
// A sum that is null is left out. Between two states there is only the one-body transition matrix
// <other|a+ i|ours>, or with `one_body` null too, the overlap alone.
#pragma once

#include "adaptive.h"

namespace gpuqmc {

constexpr float kDensitySingleOdds = 0.125f;
constexpr float kLargestDensityTerm = float(1ll << 56);

KERNEL_FN bool is_transition(const Context& c) { return c.density.is_transition; }

KERNEL_FN void add_one_body(const Context& c, int spin, int a, int i, i64 term) {
  atomic_add(c.density.one_body + (spin * orbitals(c.space) + a) * orbitals(c.space) + i, term);
}

// One of the equivalent elements; alpha comes first in the mixed block.
KERNEL_FN void add_two_body(const Context& c, int spin_i, int a, int i, int spin_j, int b, int j,
                            i64 term) {
  if (i64* sums = c.density.by_integral) {
    const double* first = c.hamiltonian.two_body;
    atomic_add(sums + (eri_place(c, spin_i, a, i, spin_j, b, j) - first), term);
    if (spin_i == spin_j)
      atomic_add(sums + (eri_place(c, spin_i, a, j, spin_j, b, i) - first), -term);
  }
  if (!c.density.two_body) return;
  const i64 n = orbitals(c.space), left = a * n + i, right = b * n + j;
  const i64 element = spin_i <= spin_j ? left * n * n + right : right * n * n + left;
  atomic_add(c.density.two_body + (spin_i + spin_j) * n * n * n * n + element, term);
}

KERNEL_FN i64 density_to_fixed(const Context& c, float product, Totals& totals) {
  const float scaled = product * c.density.scale;
  if (magnitude(scaled) < kLargestDensityTerm) return nearest_integer(scaled);
  totals.peaks.overflow = 1;
  return 0;
}

// The terms of one pair of determinants, whose weights multiply to `product`.
template <int W>
KERNEL_FN void add_pair(const Context& c, const Bits<W>& from, const Excitation& x, float product,
                        Totals& totals) {
  Bits<W> moved = from;
  product *= moved.excite(x);
  if (is_transition(c))
    return add_one_body(c, x.spin_i, x.a, x.i, density_to_fixed(c, product, totals));
  if (!c.density.by_integral) {  // which gives the energy too
    const float element = float(excitation_element(c, from, x));
    totals.sums.density_energy += density_to_fixed(c, product * element, totals);
  }
  const i64 term = density_to_fixed(c, product, totals);
  if (!x.single()) return add_two_body(c, x.spin_i, x.a, x.i, x.spin_j, x.b, x.j, term);
  add_one_body(c, x.spin_i, x.a, x.i, term);
  for_each_deviation(c.space, from, [&](int spin, int k, int sign) {
    add_two_body(c, x.spin_i, x.a, x.i, spin, k, k, sign * term);
  });
}

// The terms of one determinant with itself.
template <int W>
KERNEL_FN void add_diagonal(const Context& c, const Bits<W>& bits, i64 term) {
  for_each_deviation(c.space, bits, [&](int spin, int p, int sign) {
    add_one_body(c, spin, p, p, sign * term);
    if (is_transition(c)) return;
    for_each_deviation(c.space, bits, [&](int other, int q, int other_sign) {
      if (other < spin || (other == spin && q < p))
        add_two_body(c, spin, p, p, other, q, q, sign * other_sign * term);
    });
  });
}

template <class Codec>
KERNEL_FN void density_diagonal(const Context& c, i64 row, Totals& totals) {
  const auto& key = key_at<Codec>(c.walkers.index.keys, row);
  const i64 twin = find<Codec>(c.density.other.index, c.walkers.index.hashes[row], key);
  if (twin < 0) return;
  const float product = c.walkers.weights[row] * c.density.other.weights[twin];
  const float energy = in_hartree(c, c.walkers.descriptions[row].energy);
  const i64 term = density_to_fixed(c, product, totals);
  totals.sums.density_norm += term;
  totals.sums.density_energy += density_to_fixed(c, product * energy, totals);
  if (c.density.one_body) add_diagonal(c, Codec::decode(c.space, key), term);
}

template <class Codec>
KERNEL_FN void density_core(const Context& c, i64 place, Totals& totals) {
  const auto& from = bits_at<Codec>(c.core.bits, place);
  const float *weights = c.density.core_weights, *other = c.density.other_core_weights;
  for (i64 k = c.core.row_starts[place]; k < c.core.row_starts[place + 1]; ++k) {
    const i64 column = c.core.columns[k];
    // Python symmetrises the matrices of one state, so both orders count at once.
    const bool both_orders = !is_transition(c);
    if (both_orders && column > place) continue;
    float product = weights[place] * other[column];
    if (both_orders) product += weights[column] * other[place];
    if (both_orders && column == place) product /= 2;
    auto to = bits_at<Codec>(c.core.bits, column);
    for (int trails = 0; trails <= has_partner(c.space, to); ++trails, to = partner_of(to)) {
      const int level = excitation_level(from, to);
      if (level == 0 || level > (is_transition(c) ? 1 : 2)) continue;
      const float factor = pair_factor(c.space, is_closed(from), is_closed(to), trails);
      add_pair(c, from, excitation_between(from, to), factor * product, totals);
    }
  }
}

// Outside the core, pairs are sampled. H has no say in the draw, because a pair that it hardly
// couples can still count in a density matrix. Electrons are uniform, and so are orbitals among
// the empty ones of the right spin, the last of them in the right irrep. A transition takes only
// singles, which may change the irrep.
constexpr int kAnyIrrep = 8;

template <int W>
KERNEL_FN u64 vacancy_word(const Context& c, const Bits<W>& bits, int spin, int symmetry, int w) {
  return c.density.irrep_bits[(symmetry * 2 + spin) * W + w] & ~bits.word[spin][w];
}

template <int W>
KERNEL_FN int vacancies(const Context& c, const Bits<W>& bits, int spin, int symmetry) {
  int count = 0;
  for (int w = 0; w < W; ++w) count += count_bits(vacancy_word(c, bits, spin, symmetry, w));
  return count;
}

// -1 if there is none.
template <int W>
KERNEL_FN int choose_vacancy(const Context& c, const Bits<W>& bits, int spin, int symmetry,
                             u32 random) {
  int skip = int(take_below(random, u32(vacancies(c, bits, spin, symmetry))));
  for (int w = 0; w < W; ++w)
    for (u64 rest = vacancy_word(c, bits, spin, symmetry, w); rest; rest &= rest - 1)
      if (skip-- == 0) return 64 * w + lowest_bit(rest);
  return -1;
}

template <int W>
KERNEL_FN float uniform_odds(const Context& c, const Bits<W>& from, const Excitation& x) {
  const auto within = [&](int spin, int p) {
    return 1 / float(vacancies(c, from, spin, irrep(c.space, spin, p)));
  };
  const auto any = [&](int spin) { return 1 / float(vacancies(c, from, spin, kAnyIrrep)); };
  const float n = float(electrons(c.space));
  if (is_transition(c)) return any(x.spin_i) / n;
  if (x.single()) return kDensitySingleOdds / n * within(x.spin_i, x.a);
  const float orbital_odds =
      any(x.spin_i) * within(x.spin_j, x.b) + any(x.spin_j) * within(x.spin_i, x.a);
  const float orders = x.spin_i == x.spin_j ? 2.0f : 1.0f;  // either electron may go to a
  return (1 - kDensitySingleOdds) / (n * (n - 1)) * orders * orbital_odds;
}

// One attempt to find a neighbour in the other replica. The record's origin holds the excitation
// and whether the child trails its partner, and its amplitude the parent's weight.
template <class Codec>
KERNEL_FN bool probe(const Context& c, i64 row, u32 attempt, const u8* occupied,
                     Spawn<Codec>& spawn) {
  const float weight = spawning_weight(c, row).weight;
  const u64 hash = parents(c).hashes[row];
  Random random = draw(c.density.seed, c.step.number, hash, attempt);
  const int n = electrons(c.space);
  const bool single = is_transition(c) || uniform(random.w) < kDensitySingleOdds;
  if (weight == 0 || (n < 2 && !single)) return false;
  const int first = int(take_below(random.x, n));
  const int second = single ? first : (first + 1 + int(take_below(random.x, n - 1))) % n;
  Excitation x{occupied[first],
               occupied[second],
               0,
               0,
               u8(first >= alphas(c.space)),
               u8(second >= alphas(c.space))};

  auto bits = Codec::decode(c.space, key_at<Codec>(parents(c).keys, row));
  const int irrep_i = irrep(c.space, x.spin_i, x.i);
  const int symmetry = single && !is_transition(c) ? irrep_i : kAnyIrrep;
  const int a = choose_vacancy(c, bits, x.spin_i, symmetry, random.y);
  if (a < 0) return false;
  const int needed = irrep_i ^ irrep(c.space, x.spin_j, x.j) ^ irrep(c.space, x.spin_i, a);
  const int b = single ? a : choose_vacancy(c, bits, x.spin_j, needed, random.z);
  if (b < 0 || (!single && a == b && x.spin_i == x.spin_j)) return false;
  x.a = u8(a), x.b = u8(b);

  const u64 target_hash = child_hash(c.space, hash, flips_of(c.space, x));
  spawn.hash = row_hash(c.space, target_hash);
  if (!perhaps_listed(c.density.other.index, spawn.hash)) return false;
  bits.excite(x);
  const bool flip = trails(c.space, bits, target_hash);
  spawn.key = Codec::encode(c.space, flip ? partner_of(bits) : bits);
  spawn.amplitude = weight;
  spawn.coupling = 0;
  spawn.origin = u64(x.i) | u64(x.j) << 8 | u64(x.a) << 16 | u64(x.b) << 24 | u64(x.spin_i) << 32 |
                 u64(x.spin_j) << 40 | u64(flip) << 48;
  return !c.step.from_core || find<Codec>(c.core.index, spawn.hash, spawn.key) < 0;
}

// N_i N'_j can be found from i or from j. Dividing by the sum of the two rates is unbiased, and
// leaves the pair mostly to its heavier end. Probes are counted as the adaptive step's attempts,
// with an effort of 1.
template <class Codec>
KERNEL_FN void density_sampled(const Context& c, i64 place, Totals& totals) {
  const auto& spawn = spawn_at<Codec>(c.spawns.records, place);
  const i64 row = find<Codec>(c.density.other.index, spawn.hash, spawn.key);
  if (row < 0) return;
  const u64 o = spawn.origin;
  const Excitation x{u8(o), u8(o >> 8), u8(o >> 16), u8(o >> 24), u8(o >> 32), u8(o >> 40)};
  const bool flipped = o >> 48;
  auto to = Codec::decode(c.space, spawn.key);
  if (flipped) to = partner_of(to);
  auto from = to;
  from.excite(x.reversed());
  const float weight = c.density.other.weights[row];
  const auto probes = [&](float of) {
    return float(i32(attempts_of(Adaptive{}, c.step, {of, kMostLevel})));
  };
  // A closed shell reaches a spin pair by two excitations, which share the term.
  const bool from_closed = is_closed(from), to_closed = is_closed(to);
  const float ways_out = parity(c.space) && from_closed && !to_closed ? 2.0f : 1.0f;
  const float ways_back = parity(c.space) && to_closed && !from_closed ? 2.0f : 1.0f;
  const float rate = ways_out * probes(spawn.amplitude) * uniform_odds(c, from, x) +
                     ways_back * probes(weight) * uniform_odds(c, to, x.reversed());
  const float factor = ways_out * pair_factor(c.space, from_closed, to_closed, flipped);
  add_pair(c, from, x, factor * spawn.amplitude * weight / rate, totals);
}

}  // namespace gpuqmc
