// The coefficient of any determinant in a coupled-cluster guess at the wave function,
// Phi = (1 + T1 + T3) exp(T2) |0>. T3 is from second order, as in CCSD(T), and is never stored.
//
// The reference fills the lowest orbitals. Holes and particles are numbered apart, alpha first.
#pragma once

#include "random.h"
#include "spin_pairs.h"

namespace gpuqmc {

// The holes and particles of a determinant, each ascending.
struct Excitor {
  int level;
  int holes[kMostLevel], particles[kMostLevel];
};

KERNEL_FN int virtuals(const Space& space) { return 2 * orbitals(space) - electrons(space); }
KERNEL_FN int pair_number(int low, int high) { return high * (high - 1) / 2 + low; }
KERNEL_FN float alternating(int count) { return float(1 - 2 * (count & 1)); }

// Returns the sign between the excitor and the bit strings, or 0 above the highest level.
template <int W>
KERNEL_FN float excitor_of(const Space& space, Bits<W> bits, Excitor& x) {
  int holes = 0, particles = 0, swaps = 0;
  for_each_deviation(space, bits, [&](int spin, int p, int change) {
    const int filled = electrons(space, spin);
    if (change < 0) {
      if (holes < kMostLevel) x.holes[holes] = p + spin * alphas(space);
      // The hole's particle passes the electrons above it that stay, and those that have moved.
      swaps += filled - 1 - p, ++holes;
    } else {
      if (particles < kMostLevel)
        x.particles[particles] = p - filled + spin * (orbitals(space) - alphas(space));
      ++particles;
    }
  });
  x.level = holes;
  if (holes > kMostLevel) return 0;
  int of_alpha = 0;
  for (int k = 0; k < holes; ++k) of_alpha += x.holes[k] < alphas(space);
  return alternating(swaps + pair_number(0, of_alpha) + pair_number(0, holes - of_alpha));
}

// [ab] -> the amplitude of ij -> ab, for i < j.
KERNEL_FN const float* doubles_from(const Context& c, int i, int j) {
  return c.cluster.doubles + i64(pair_number(i, j)) * pair_number(0, virtuals(c.space));
}

// T2^2 / 2: the 18 ways to part a quadruple into two doubles.
KERNEL_FN float quadruple_amplitude(const Context& c, const Excitor& x) {
  const int *h = x.holes, *p = x.particles;
  const int ab[] = {pair_number(p[0], p[1]), pair_number(p[0], p[2]), pair_number(p[0], p[3])};
  const int cd[] = {pair_number(p[2], p[3]), pair_number(p[1], p[3]), pair_number(p[1], p[2])};
  const auto with_holes = [&](int j, int k, int l) {
    const float *first = doubles_from(c, h[0], j), *second = doubles_from(c, k, l);
    const auto both = [&](int m) {
      return first[ab[m]] * second[cd[m]] + first[cd[m]] * second[ab[m]];
    };
    return both(0) - both(1) + both(2);
  };
  return with_holes(h[1], h[2], h[3]) - with_holes(h[2], h[1], h[3]) + with_holes(h[3], h[1], h[2]);
}

// In eight lanes, so that a CPU's vectors and a GPU's scalars add in one order.
KERNEL_FN float dot(const float* left, const float* right, int width) {
  constexpr int kAtOnce = kOnGpu ? 4 : 8;  // a GPU has registers for only half
  float lanes[8] = {};
  for (int low = 0; low < 8; low += kAtOnce) {
    ROLLED_ON_GPU
    for (int first = low; first < width; first += 8) {
      const auto x = read_vector(left + first), y = read_vector(right + first);
      for (int k = 0; k < kAtOnce; ++k) lanes[low + k] += x[k] * y[k];
    }
  }
  return ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) +
         ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]));
}

// T3 + share T1 T2, where
// (f_i + f_j + f_k - f_a - f_b - f_c) T3 = P(i/jk) P(a/bc) [t_jk^ae <ei||bc> - t_im^bc <ma||jk>].
KERNEL_FN float triple_amplitude(const Context& c, const Excitor& x, float share) {
  const Cluster& cluster = c.cluster;
  const int particles = virtuals(c.space), width = cluster.width;
  float connected = 0, products = 0, gap = 0;
  ROLLED_ON_GPU
  for (int m = 0; m < 3; ++m) {
    const int i = x.holes[m], j = x.holes[m == 0], k = x.holes[2 - (m == 2)];
    gap += cluster.fock[electrons(c.space) + x.particles[m]] - cluster.fock[i];
    ROLLED_ON_GPU
    for (int n = 0; n < 3; ++n) {
      const int a = x.particles[n],
                bc = pair_number(x.particles[n == 0], x.particles[2 - (n == 2)]);
      const i64 left = i64(pair_number(j, k)) * particles + a;
      const i64 right = i64(i) * pair_number(0, particles) + bc;
      connected += alternating(m + n) * dot(cluster.two_holes + left * width,
                                            cluster.two_particles + right * width, width);
      const float single = cluster.singles[i * particles + a];
      if (single != 0) products += alternating(m + n) * single * doubles_from(c, j, k)[bc];
    }
  }
  return share * products - connected / gap;
}

// Takes one double out of the excitor, with odds that follow its amplitude, and returns that over
// its odds. In an even excitor it is the double that has the first hole.
KERNEL_FN float draw_double(const Context& c, Excitor& x, u32 random) {
  const int level = x.level, firsts = level & 1 ? level - 1 : 1;
  const auto for_each_double = [&](auto visit) {
    for (int i = 0; i < firsts; ++i)
      for (int j = i + 1; j < level; ++j) {
        const float* row = doubles_from(c, x.holes[i], x.holes[j]);
        ROLLED_ON_GPU
        for (int b = 1; b < level; ++b) {
          ROLLED_ON_GPU
          for (int a = 0; a < b; ++a)
            if (visit(i, j, a, b, row[pair_number(x.particles[a], x.particles[b])])) return;
        }
      }
  };
  float total = 0, sum = 0, found = 0;
  for_each_double([&](int, int, int, int, float t) { return total += magnitude(t), false; });
  const auto remove = [&](int* list, int low, int high) {
    for (int k = low; k < level - 2; ++k) list[k] = list[k + 1 + (k + 1 >= high)];
  };
  if (total > 0)
    for_each_double([&](int i, int j, int a, int b, float t) {
      if ((sum += magnitude(t)) <= uniform(random) * total) return false;
      found = alternating(i + j + a + b) * with_sign(total, t);
      remove(x.holes, i, j), remove(x.particles, a, b);
      return true;
    });
  x.level -= 2;
  return found;
}

// Phi on a row. Above quadruples it is right on average.
template <int W>
KERNEL_FN float cluster_coefficient(const Context& c, const Bits<W>& bits, u32 random) {
  Excitor x;
  float factor = excitor_of(c.space, bits, x);
  if (has_partner(c.space, bits)) factor *= 1.41421356f;
  int drawn = 0;
  for (; factor != 0 && x.level > 4; random = random * 0x915F77F5u + 0x34636463u) {
    factor *= c.cluster.scale * draw_double(c, x, random);
    if (x.level & 1) factor /= float(++drawn);
  }
  if (factor == 0 || x.level == 0) return factor;
  if (x.level == 1)
    return factor * c.cluster.singles[x.holes[0] * virtuals(c.space) + x.particles[0]];
  factor *= c.cluster.scale;
  if (x.level == 4) return factor * c.cluster.scale * quadruple_amplitude(c, x);
  if (x.level == 3) return factor * triple_amplitude(c, x, 1 / float(drawn + 1));
  return factor *
         doubles_from(c, x.holes[0], x.holes[1])[pair_number(x.particles[0], x.particles[1])];
}

}  // namespace gpuqmc
