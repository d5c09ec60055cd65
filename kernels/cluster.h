// The coefficient of any determinant in the part of the guide that one reference makes,
// (1 + T1 + T3) exp(T2) |I>. T3 is made from the doubles, much as in CCSD(T), and is never stored.
//
// The reference's filled orbitals are numbered in order, alpha first, and so are its empty ones.
#pragma once

#include "classes.h"
#include "lanes.h"
#include "random.h"

namespace gpuqmc {

// The holes and particles of a determinant, each ascending.
struct Excitor {
  int reference, level;
  int holes[kMostLevel], particles[kMostLevel];
};

KERNEL_FN int virtuals(const Space& space) { return 2 * orbitals(space) - electrons(space); }
KERNEL_FN int pair_number(int low, int high) { return high * (high - 1) / 2 + low; }
KERNEL_FN float alternating(int count) { return float(1 - 2 * (count & 1)); }
KERNEL_FN u64 below_lowest(u64 bits) { return ~bits & (bits - 1); }
KERNEL_FN u32 next_random(u32 random) { return random * 0x915F77F5u + 0x34636463u; }
KERNEL_FN u32 scrambled(u32 random) { return (random ^ random >> 15) * 0x2C1B3C6Du; }

// Returns the sign between the excitor and the bit strings, or 0 above the highest level. Each hole
// passes the reference's electrons below it, and each particle the determinant's.
template <int W>
KERNEL_FN float excitor_of(const Space& space, const Bits<W>& reference, Bits<W> bits, Excitor& x) {
  int holes = 0, particles = 0;
  int filled = 0, held = 0;  // by the reference and by the determinant, in earlier words
  int swaps = 0;
  for (int spin = 0; spin < 2; ++spin) {
    ROLLED_ON_GPU
    for (int w = 0; w < W; ++w) {
      const u64 full = reference.word[spin][w], word = bits.word[spin][w];
      for (u64 rest = full & ~word; rest; rest &= rest - 1) {
        const int hole = filled + count_bits(full & below_lowest(rest));
        x.holes[smaller(holes++, kMostLevel - 1)] = hole;
        swaps += hole;
      }
      for (u64 rest = word & ~full; rest; rest &= rest - 1) {
        const u64 below = below_lowest(rest);
        x.particles[smaller(particles++, kMostLevel - 1)] =
            spin * orbitals(space) + 64 * w - filled + count_bits(~full & below);
        swaps += held + count_bits(word & below);
      }
      filled += count_bits(full), held += count_bits(word);
    }
  }
  x.level = holes;
  return holes > kMostLevel ? 0 : alternating(swaps);
}

// A pair's spin and irrep, above its place among the doubles.
KERNEL_FN const u32* hole_pairs(const Context& c, const Excitor& x) {
  return c.cluster.hole_pairs + x.reference * pair_number(0, electrons(c.space));
}
KERNEL_FN const u32* particle_pairs(const Context& c, const Excitor& x) {
  return c.cluster.particle_pairs + x.reference * pair_number(0, virtuals(c.space));
}
KERNEL_FN u32 hole_pair(const Context& c, const Excitor& x, int i, int j) {
  return hole_pairs(c, x)[pair_number(i, j)];
}
KERNEL_FN u32 particle_pair(const Context& c, const Excitor& x, int a, int b) {
  return particle_pairs(c, x)[pair_number(a, b)];
}
KERNEL_FN const float* singles(const Context& c, const Excitor& x) {
  return c.cluster.singles + x.reference * electrons(c.space) * virtuals(c.space);
}

// The table keeps only what symmetry allows, so that it stays in the cache. Its first entry is 0.
KERNEL_FN float double_amplitude(const Context& c, u32 ij, u32 ab) {
  const u32 place = (ij + ab) & ((1u << kPairPlaceBits) - 1);
  return c.cluster.doubles[place & -u32((ij ^ ab) >> kPairPlaceBits == 0)];
}

// T2^2 / 2: the 18 ways to part a quadruple into two doubles.
KERNEL_FN float quadruple_amplitude(const Context& c, const Excitor& x) {
  const int *h = x.holes, *p = x.particles;
  const auto of = [&](int a, int b) { return particle_pair(c, x, p[a], p[b]); };
  const u32 ab[] = {of(0, 1), of(0, 2), of(0, 3)}, cd[] = {of(2, 3), of(1, 3), of(1, 2)};
  const auto with_holes = [&](int j, int k, int l) {
    const u32 ij = hole_pair(c, x, h[0], j), kl = hole_pair(c, x, k, l);
    const auto both = [&](int m) {
      return double_amplitude(c, ij, ab[m]) * double_amplitude(c, kl, cd[m]) +
             double_amplitude(c, ij, cd[m]) * double_amplitude(c, kl, ab[m]);
    };
    return both(0) - both(1) + both(2);
  };
  return with_holes(h[1], h[2], h[3]) - with_holes(h[2], h[1], h[3]) + with_holes(h[3], h[1], h[2]);
}

KERNEL_FN const float* two_holes_row(const Context& c, i64 reference, int jk, int a) {
  const i64 pair = reference * pair_number(0, electrons(c.space)) + jk;
  return c.cluster.two_holes + (pair * virtuals(c.space) + a) * c.cluster.width;
}
KERNEL_FN const float* two_particles_row(const Context& c, i64 reference, int i, int bc) {
  const i64 hole = reference * electrons(c.space) + i;
  return c.cluster.two_particles +
         (hole * pair_number(0, virtuals(c.space)) + bc) * c.cluster.width;
}

// One of the nine ways to part a triple into i -> a and jk -> bc.
struct Parting {
  float sign;
  int ia, jk, bc;
  const float *two_holes, *two_particles;
};

template <class Visit>
KERNEL_FN void for_each_parting(const Context& c, const Excitor& x, Visit visit) {
  const int particles = virtuals(c.space);
  UNROLLED_ON_CPU(3)
  for (int m = 0; m < 3; ++m) {
    const int i = x.holes[m], jk = pair_number(x.holes[m == 0], x.holes[2 - (m == 2)]);
    UNROLLED_ON_CPU(3)
    for (int n = 0; n < 3; ++n) {
      const int a = x.particles[n];
      const int bc = pair_number(x.particles[n == 0], x.particles[2 - (n == 2)]);
      visit(Parting{alternating(m + n), i * particles + a, jk, bc,
                    two_holes_row(c, x.reference, jk, a),
                    two_particles_row(c, x.reference, i, bc)});
    }
  }
}

// The orbital energies of the particles less those of the holes, with a share of their pull on each
// other.
template <int kLevel>
KERNEL_FN float denominator(const Context& c, const Excitor& x) {
  const int count = 2 * orbitals(c.space), holes = electrons(c.space);
  const float* fock = c.cluster.fock + x.reference * count;
  const float* pulls = c.cluster.pulls + x.reference * count * count;
  float gap = 0;
  UNROLLED_ON_CPU(4)
  for (int m = 0; m < kLevel; ++m) {
    const int i = x.holes[m], a = holes + x.particles[m];
    float own = fock[a] - fock[i] + pulls[i * count + a];
    UNROLLED_ON_CPU(3)
    for (int n = 0; n < m; ++n) {
      const int j = x.holes[n], b = holes + x.particles[n];
      own += (pulls[i * count + j] + pulls[i * count + b]) +
             (pulls[j * count + a] + pulls[a * count + b]);
    }
    gap += own;
  }
  return larger(gap, float(kLevel) * c.cluster.least_gap);
}

// T3 = -P(i/jk) P(a/bc) [t_jk^ae <ei||bc> - t_im^bc <ma||jk>] / its denominator. The doubles have
// dressed these integrals: see gpuqmc/_tables/dressing.py.
KERNEL_FN float connected_triple(const Context& c, const Excitor& x) {
  const float driven = sum_in_lanes([&](int lane, Lanes& sum) {
    for_each_parting(c, x, [&](const Parting& p) {
      ROLLED_ON_GPU
      for (int q = lane; q < c.cluster.width; q += 8)
        sum += lanes_at(p.two_holes + q) * lanes_at(p.two_particles + q) * p.sign;
    });
  });
  return -driven / denominator<3>(c, x);
}

// T3 + share T1 T2.
KERNEL_FN float triple_amplitude(const Context& c, const Excitor& x, float share) {
  float products = 0;
  for_each_parting(c, x, [&](const Parting& p) {
    products += p.sign * singles(c, x)[p.ia] *
                double_amplitude(c, hole_pairs(c, x)[p.jk], particle_pairs(c, x)[p.bc]);
  });
  return share * products + connected_triple(c, x);
}

// Takes one double out of the excitor, and returns its amplitude over its odds. These follow the
// amplitude times the size to expect of the rest. Its lower hole is among the `firsts`.
KERNEL_FN float draw_double(const Context& c, Excitor& x, int firsts, u32 random) {
  constexpr int kAtOnce = kOnGpu ? 1 : 5;  // pairs of holes, of which there are mostly 5, 10 or 15
  const int level = x.level;
  const float* of_hole = c.cluster.rarities + x.reference * 2 * orbitals(c.space);
  const float* of_particle = of_hole + electrons(c.space);
  const auto for_each_particle_pair = [&](auto visit) {
    ROLLED_ON_GPU
    for (int b = 1; b < level; ++b) {
      ROLLED_ON_GPU
      for (int a = 0; a < b; ++a) {
        const int p = x.particles[a], q = x.particles[b];
        visit(a << 8 | b, particle_pair(c, x, p, q), of_particle[p] * of_particle[q]);
      }
    }
  };
  // One pass chooses the holes, and a second their particles. Each keeps a candidate in turn.
  float total = 0, of_chosen = 0;
  int holes = 1, particles = 1;  // the lower place, above the higher
  ROLLED_ON_GPU
  for (int low = 0, high = 1; low < firsts;) {
    int places[kAtOnce];
    u32 ij[kAtOnce];
    float sums[kAtOnce] = {}, rarities[kAtOnce];
    for (int k = 0; k < kAtOnce; ++k) {
      const int i = x.holes[low < firsts ? low : 0], j = x.holes[low < firsts ? high : 1];
      places[k] = low << 8 | high, ij[k] = hole_pair(c, x, i, j);
      rarities[k] = low < firsts ? of_hole[i] * of_hole[j] : 0;
      if (++high >= level) high = ++low + 1;
    }
    for_each_particle_pair([&](int, u32 ab, float rarity) {
      UNROLL(5)
      for (int k = 0; k < kAtOnce; ++k)
        sums[k] += magnitude(double_amplitude(c, ij[k], ab)) * rarity;
    });
    for (int k = 0; k < kAtOnce; ++k) {
      const float odds = sums[k] * rarities[k];
      total += odds, random = rarities[k] > 0 ? next_random(random) : random;
      const int is_kept = -int(uniform(random) * total < odds);
      holes ^= (holes ^ places[k]) & is_kept;
      of_chosen = of_chosen * float(1 + is_kept) - sums[k] * float(is_kept);  // with no branch
    }
  }
  const int i = holes >> 8, j = holes & 255;
  const u32 ij = hole_pair(c, x, x.holes[i], x.holes[j]);
  float left = uniform(next_random(random)) * of_chosen;
  for_each_particle_pair([&](int places, u32 ab, float rarity) {
    const float odds = magnitude(double_amplitude(c, ij, ab)) * rarity;
    particles ^= (particles ^ places) & -int((left >= 0) & (odds > 0));
    left -= odds;
  });
  const int a = particles >> 8, b = particles & 255, p = x.particles[a], q = x.particles[b];
  const float rarity =
      (of_particle[p] * of_particle[q]) * (of_hole[x.holes[i]] * of_hole[x.holes[j]]);
  const float found = with_sign(total / rarity, double_amplitude(c, ij, particle_pair(c, x, p, q)));
  const auto remove = [&](int* list, int low, int high) {
    for (int k = low; k < level - 2; ++k) list[k] = list[k + 1 + (k + 1 >= high)];
  };
  remove(x.holes, i, j), remove(x.particles, a, b);
  x.level -= 2;
  return alternating(i + j + a + b) * found;
}

// A determinant as factor times an excitor of at most four electrons, on average.
struct Reduced {
  Excitor x;
  float factor;
  float share;  // of T1 T2, in a triple
};

template <int W>
KERNEL_FN void reduce(const Context& c, int reference, const Bits<W>& bits, float factor,
                      u32 random, Reduced& r) {
  r.x.reference = reference;
  r.factor = factor * excitor_of(c.space, reference_at<W>(c, reference), bits, r.x);
  int drawn = 0;
  for (; r.factor != 0 && r.x.level > 4; random = scrambled(random)) {
    // In a product of doubles alone, one of them has the first hole.
    r.factor *= draw_double(c, r.x, r.x.level & 1 ? r.x.level - 1 : 1, random);
    if (r.x.level & 1) r.factor /= float(++drawn);
  }
  if (r.factor == 0) r.x.level = 0;
  r.share = 1 / float(drawn + 1);
}

KERNEL_FN float coefficient_of(const Context& c, const Reduced& r) {
  const Excitor& x = r.x;
  const int *h = x.holes, *p = x.particles;
  if (x.level == 4) return r.factor * quadruple_amplitude(c, x);
  if (x.level == 3) return r.factor * triple_amplitude(c, x, r.share);
  if (x.level == 2)
    return r.factor *
           double_amplitude(c, hole_pair(c, x, h[0], h[1]), particle_pair(c, x, p[0], p[1]));
  return x.level ? r.factor * singles(c, x)[h[0] * virtuals(c.space) + p[0]] : r.factor;
}

}  // namespace gpuqmc
