// The next order of one reference's part of the guide, (T4 + T1 T3) exp(T2) |I>. T4 holds the
// connected quadruples of CCSDT(Q) (Bomble, Stanton, Kallay and Gauss, 2005), and is never stored:
//
//     -T4 times its denominator = P [
//         <ab||ie> t_jkl^ecd - <am||ij> t_mkl^bcd
//         + <ab||ef> t_ik^ec t_jl^fd + <mn||ij> t_mk^ac t_nl^bd - <am||ej> t_ik^ec t_ml^bd ],
//
// where P sums each distinct parting once. The terms in T2 T2 cancel each other in large part, and
// are all summed. Those in T3 are dear, and are sampled.
//
// Here the holes and particles have one numbering, with the holes first.
#pragma once

#include "cluster.h"

namespace gpuqmc {

constexpr int kHoles = 0, kParticles = 1, kLabels = 16;  // a label is 8 spin + irrep

// The six pairs among four orbitals are numbered by pair_number, so that 5 - k is what k leaves.
KERNEL_FN int low_of(int pair) { return 0x210100 >> 4 * pair & 3; }
KERNEL_FN int high_of(int pair) { return 0x333221 >> 4 * pair & 3; }
// Of bringing x and then y to the front of the four.
KERNEL_FN float sign_of_front(int x, int y) { return alternating(x + y + (x < y)); }

KERNEL_FN int orbital_in(int site) { return site & ((1 << kSiteBits) - 1); }
KERNEL_FN int spin_in(int site) { return site >> (kSiteBits + 3); }

// A row of Cluster::two_holes or two_particles, for a lone orbital and a pair of the other kind. It
// has amplitudes where its open index is of the lone one's kind, and integrals elsewhere.
struct Leg {
  const float* values;
  int block;  // of the open index: its reference and label, or -1 if no spin will do
};

class Quadruple {
 public:
  KERNEL_FN Quadruple(const Context& context, const Excitor& x)
      : c(context), reference_(x.reference), first_(x.reference * 2 * orbitals(c.space)) {
    for (int k = 0; k < 4; ++k)
      of_[kHoles][k] = x.holes[k], of_[kParticles][k] = electrons(c.space) + x.particles[k];
    for (int kind = 0; kind < 2; ++kind)
      for (int k = 0; k < 4; ++k) sites_[kind][k] = c.cluster.sites[first_ + of_[kind][k]];
    ROLLED_ON_GPU
    for (int pair = 0; pair < 6; ++pair) {
      const int low = low_of(pair), high = high_of(pair);
      const int jk = pair_number(x.holes[low], x.holes[high]);
      const int bc = pair_number(x.particles[low], x.particles[high]);
      for (int k = 0; k < 4; ++k) {
        legs_[kHoles][pair][k] = {two_particles_row(c, reference_, x.holes[k], bc),
                                  block_of(kHoles, k, low, high)};
        legs_[kParticles][pair][k] = {two_holes_row(c, reference_, jk, x.particles[k]),
                                      block_of(kParticles, k, low, high)};
      }
    }
  }

  // T4 + T1 T3, on average.
  KERNEL_FN float amplitude(float gap, u32 random) const {
    const float doubles = sum_in_lanes([&](int lane, Lanes& sum) { add_from_doubles(lane, sum); });
    return -(doubles + from_triples(gap, random)) / gap;
  }

 private:
  KERNEL_FN int block_of(int kind, int lone, int low, int high) const {
    const int x = sites_[kind][lone] >> kSiteBits;
    const int y = sites_[1 - kind][low] >> kSiteBits, z = sites_[1 - kind][high] >> kSiteBits;
    const int label = (y & 8) + (z & 8) - (x & 8) + ((x ^ y ^ z) & 7);
    return u32(label) < kLabels ? reference_ * kLabels + label : -1;
  }
  KERNEL_FN const i32* span(const Leg& leg, int kind) const {
    return c.cluster.spans + (2 * leg.block + kind) * 2;
  }
  KERNEL_FN const float* along(const float* table, const Leg& leg, int kind) const {
    return table + (2 * leg.block + kind) * c.cluster.width;
  }
  KERNEL_FN const i32* along(const i32* table, const Leg& leg) const {
    return table + leg.block * c.cluster.width;
  }

  // Rows of Cluster::coulombs, one for each orbital p. They are zeros if the spins do not fit.
  struct Rows {
    const float* first;
    const i32* numbers;  // [p]
    i64 stride;

    KERNEL_FN const Lanes& at(int p, int q) const {
      return lanes_at(first + numbers[p] * stride + q);
    }
  };

  KERNEL_FN int number(int site, int spin) const {
    return spin * orbitals(c.space) + orbital_in(site);
  }

  // (xp|yq), where p has this spin.
  KERNEL_FN Rows paired_with(int x, int spin, int y) const {
    const i64 n = orbitals(c.space), width = spin == spin_in(x) ? c.cluster.width : 0;
    return {c.cluster.coulombs + (1 + number(y, table_of(c.space, spin_in(y)))) * width,
            c.hamiltonian.pair_index + number(x, spin) * n, (n << c.space.unrestricted) * width};
  }

  // (xy|pq).
  KERNEL_FN Rows apart_from(int x, int y, int spin) const {
    const i64 n = orbitals(c.space), width = spin_in(x) == spin_in(y) ? c.cluster.width : 0;
    const i64 pair = c.hamiltonian.pair_index[number(x, spin_in(x)) * n + orbital_in(y)];
    const i64 row = 1 + ((pair << c.space.unrestricted) + table_of(c.space, spin)) * n;
    return {c.cluster.coulombs + row * width, c.cluster.counting, width};
  }

  // Adds two amplitudes, joined by an integral in which x meets the first's open index p, and y the
  // second's q. That is <xy||pq> if they are of one kind, and else <xq||py>.
  KERNEL_FN void join(int x, const Leg& first, int kind_p, int y, const Leg& second, int kind_q,
                      float sign, int lane, Lanes& sum) const {
    if ((first.block | second.block) < 0) return;
    const i32 *of_p = span(first, kind_p), *of_q = span(second, kind_q);
    const i32* orbitals = along(c.cluster.member_orbitals, first);
    const float* is_p = along(c.cluster.masks, first, kind_p);
    const float* is_q = along(c.cluster.masks, second, kind_q);
    const int spin = first.block >> 3 & 1;
    const Rows direct = paired_with(x, spin, y);
    const Rows exchange = kind_p == kind_q ? paired_with(y, spin, x) : apart_from(x, y, spin);
    ROLLED_ON_GPU
    for (int q = (of_q[0] & ~7) + lane; q < of_q[1]; q += 8) {
      Lanes part{};
      ROLLED_ON_GPU
      for (int place = of_p[0]; place < of_p[1]; ++place)
        part += (direct.at(orbitals[place], q) - exchange.at(orbitals[place], q)) *
                (first.values[place] * is_p[place]);
      sum += part * (lanes_at(second.values + q) * lanes_at(is_q + q)) * sign;
    }
  }

  // 144 rings and 72 ladders. The first leg has the lone orbital u and the pair `ours`. The second
  // has the other pair of that kind in a ladder, and one of its two as the lone one in a ring.
  KERNEL_FN void add_from_doubles(int lane, Lanes& sum) const {
    ROLLED_ON_GPU
    for (int term = 0; term < 24; ++term) {
      const int ours = term / 4, u = term % 4, rest[] = {low_of(5 - ours), high_of(5 - ours)};
      const float sign = sign_of_front(rest[0], rest[1]);
      ROLLED_ON_GPU
      for (int other = 0; other < 3; ++other) {
        const int v = other + (other >= u), left = 5 - pair_number(smaller(u, v), larger(u, v));
        const float both = sign * sign_of_front(u, v);
        ROLLED_ON_GPU
        for (int k = 0; k < 2; ++k)
          join(sites_[kHoles][v], legs_[kHoles][ours][u], kHoles, sites_[kParticles][rest[k]],
               legs_[kParticles][left][rest[1 - k]], kParticles, alternating(k + 1) * both, lane,
               sum);
        ROLLED_ON_GPU
        for (int kind = 0; kind < (ours < 3 ? 2 : 0); ++kind)
          join(sites_[kind][low_of(left)], legs_[kind][ours][u], kind, sites_[kind][high_of(left)],
               legs_[kind][5 - ours][v], kind, -both, lane, sum);
      }
    }
  }

  // The triple that lacks the `lone` orbital, and has `open` beside a pair of the other kind.
  KERNEL_FN float triple_of(int kind, int lone, int open, int pair) const {
    const int u = of_[1 - kind][low_of(pair)], v = of_[1 - kind][high_of(pair)];
    if ((open == u) | (open == v)) return 0;
    const int place = (open > u) + (open > v);
    Excitor x;
    x.reference = reference_, x.level = 3;
    for (int k = 0; k < 3; ++k) {
      const int kept = of_[kind][k + (k >= lone)];
      const int changed = k == place ? open : k == (place == 0) ? u : v;
      x.holes[k] = kind ? changed : kept;
      x.particles[k] = (kind ? kept : changed) - electrons(c.space);
    }
    return alternating(place) * connected_triple(c, x);
  }

  // A triple is expected to be the product of its orbitals' factors. This is what the loss of a
  // leg's three does to that.
  KERNEL_FN float rarity(int kind, int pair, int lone) const {
    const float* of = c.cluster.rarities + first_;
    return of[of_[kind][lone]] * of[of_[1 - kind][low_of(pair)]] * of[of_[1 - kind][high_of(pair)]];
  }

  KERNEL_FN void add_expected_sizes(int lane, Lanes& sum) const {
    ROLLED_ON_GPU
    for (int term = 0; term < 48; ++term) {
      const int kind = term / 24, pair = term / 4 % 6, lone = term % 4;
      const Leg& leg = legs_[kind][pair][lone];
      if (leg.block < 0) continue;
      const float *sizes = along(c.cluster.sizes, leg, 1 - kind), factor = rarity(kind, pair, lone);
      ROLLED_ON_GPU
      for (int q = lane; q < c.cluster.width; q += 8)
        add_magnitudes(sum, lanes_at(leg.values + q) * lanes_at(sizes + q) * factor);
    }
  }

  // A comb is laid over the terms' expected sizes, and takes each that a tooth falls on. A term of
  // T1 T3 goes with the one that has the same triple, in which the lowest particle stays.
  KERNEL_FN float from_triples(float gap, u32 random) const {
    const float total = sum_in_lanes([&](int lane, Lanes& sum) { add_expected_sizes(lane, sum); });
    const float spacing = total / c.cluster.drawn_triples;
    const float* t1 = c.cluster.singles + reference_ * electrons(c.space) * virtuals(c.space);
    float left = uniform(random) * spacing, sum = 0;
    ROLLED_ON_GPU
    for (int term = 0; term < 48; ++term) {
      const int kind = term / 24, pair = term / 4 % 6, lone = term % 4;
      const Leg& leg = legs_[kind][pair][lone];
      if (leg.block < 0) continue;
      const int a = of_[kParticles][low_of(pair)], b = of_[kParticles][high_of(pair)];
      const float* singles = t1 + of_[kHoles][lone] * virtuals(c.space) - electrons(c.space);
      const float at_a = kind == kHoles && low_of(pair) == 0 ? -gap * singles[b] : 0;
      const float at_b = kind == kHoles && pair == 0 ? gap * singles[a] : 0;
      const float sign = sign_of_front(low_of(pair), high_of(pair)) * alternating(lone + kind + 1);
      const float *sizes = along(c.cluster.sizes, leg, 1 - kind), factor = rarity(kind, pair, lone);
      const i32 *open = along(c.cluster.members, leg), *ends = span(leg, 1 - kind);
      ROLLED_ON_GPU
      for (int q = ends[0]; q < ends[1]; ++q) {
        const float value = leg.values[q] + at_a * float(open[q] == a) + at_b * float(open[q] == b);
        const float size = magnitude(value) * sizes[q] * factor;
        if ((left -= smaller(size, spacing)) >= 0) continue;
        left += spacing;
        sum +=
            sign * value * larger(spacing / size, 1.0f) * triple_of(kind, lone, open[q], 5 - pair);
      }
    }
    return sum;
  }

  const Context& c;
  const int reference_, first_;
  int of_[2][4], sites_[2][4];  // [kind][k]
  Leg legs_[2][6][4];           // [the lone orbital's kind][pair][lone]
};

// One reference's part, on average. Any of the doubles beside the quadruple may be drawn first.
template <int W>
KERNEL_FN float next_order(const Context& c, int reference, const Bits<W>& bits, u32 random) {
  Excitor x;
  x.reference = reference;
  float factor = excitor_of(c.space, reference_at<W>(c, reference), bits, x);
  if (x.level < 4 || x.level & 1) return 0;
  for (int drawn = 1; factor != 0 && x.level > 4; ++drawn, random = scrambled(random))
    factor *= draw_double(c, x, x.level - 1, random) / float(drawn);
  return factor == 0 ? 0
                     : factor * Quadruple(c, x).amplitude(denominator<4>(c, x), scrambled(random));
}

}  // namespace gpuqmc
