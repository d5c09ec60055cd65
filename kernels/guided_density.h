// Density matrices of one population under the linked shift (docs/density.md):
//
//     Gamma = sum_ij u_j N_i <j|p+ r+ s q|i>.
//
// The left state u is known on every determinant. It is given on the core, and is the guide outside
// it, so no walker need be on j, and no rank needs another's rows. Each pair is counted once:
//
//     both in the core                 density_core, exactly
//     i outside, j a leading row      guided_leading, exactly, as the largest u are there
//     j = i                            guided_rows, exactly
//     i outside, any other j           guided_rows, by chance
//     i in the core, j outside         guided_from_core, by chance
#pragma once

#include "density.h"
#include "guide.h"
#include "neighbours.h"

// Folds, as in kernels.h. Most runs need none, so a GPU compiles them apart.
#define GPUQMC_GUIDED_KERNELS(KERNEL) \
  KERNEL(guided_leading, 2000)        \
  KERNEL(guided_rows, 1000)           \
  KERNEL(guided_from_core, 2000)

namespace gpuqmc {

constexpr float kGuidedSingleOdds = 0.2f;

// The search of neighbours.h, by one thread and in no set order.
template <class Codec, class Visit>
KERNEL_FN void for_each_neighbour(const Space& space, const Roster& roster,
                                  const Search<Codec>& search, Visit visit) {
  if (!is_indexed(roster)) {
    Neighbour<Codec> near;
    for (i64 place = 0; place < members_of(space, roster); ++place)
      if (is_near(space, roster, search, place, near)) visit(near);
    return;
  }
  const Index& index = roster.residues;
  ROLLED_ON_GPU
  for (int second = search.unexcited; second < electrons(space); ++second) {
    const u64 without_second = search.hash ^ search.hash_at(space, second);
    ROLLED_ON_GPU
    for (int first = search.first_for(second); first < second; ++first) {
      const u64 residue = residue_hash(without_second ^ search.hash_at(space, first));
      if (!perhaps_listed(index, residue)) continue;
      const u64 last = residue | kMemberMask;
      u64 previous = ~last;
      i64 at = index.directory[bucket_of(index, residue)];
      for (; at < index.count && index.hashes[at] <= last; previous = index.hashes[at++]) {
        const u64 entry = index.hashes[at];
        if ((entry | kMemberMask) != last || entry == previous) continue;
        const Neighbour<Codec> member = search.member(roster, entry & kMemberMask);
        if (search.counts(space, member, first, second)) visit(member);
      }
    }
  }
}

template <class Codec>
KERNEL_FN void guided_leading(const Context& c, i64 row, Totals& totals) {
  if (is_in_core(c.walkers.descriptions[row].role)) return;
  const auto from = Codec::decode(c.space, key_at<Codec>(c.walkers.index.keys, row));
  const float weight = c.walkers.weights[row];
  Search<Codec> search;
  search.begin(c.space, c.left.leading, from, c.walkers.index.hashes[row]);
  for_each_neighbour(c.space, c.left.leading, search, [&](const Neighbour<Codec>& to) {
    const float factor = pair_factor(c.space, is_closed(from), is_closed(to.bits), to.trails);
    add_pair(c, from, excitation_between(from, to.bits),
             factor * weight * c.left.on_leading[to.row], totals);
  });
}

// Orbitals to draw from. Those that differ from the vacuum count `favour` times.
template <int W>
struct Pool {
  Bits<W> usual, favoured;
  int favour, usuals, total;

  KERNEL_FN Pool(const Bits<W>& members, const Bits<W>& deviations, int its_favour)
      : favour(its_favour), usuals(0), total(0) {
    for (int spin = 0; spin < 2; ++spin)
      for (int w = 0; w < W; ++w) {
        usual.word[spin][w] = members.word[spin][w] & ~deviations.word[spin][w];
        favoured.word[spin][w] = members.word[spin][w] & deviations.word[spin][w];
        usuals += count_bits(usual.word[spin][w]);
        total += favour * count_bits(favoured.word[spin][w]);
      }
    total += usuals;
  }

  // Sets the spin and orbital, and returns how many times that counts. It is 0 if there is none.
  KERNEL_FN int choose(u32& random, int& spin, int& p) const {
    const int ticket = int(take_below(random, u32(total)));
    const bool is_usual = ticket < usuals;
    int skip = is_usual ? ticket : (ticket - usuals) / favour;
    for (int s = 0; s < 2; ++s)
      for (int w = 0; w < W; ++w) {
        u64 rest = is_usual ? usual.word[s][w] : favoured.word[s][w];
        if (const int here = count_bits(rest); skip >= here) {
          skip -= here;
          continue;
        }
        for (; skip > 0; --skip) rest &= rest - 1;
        spin = s, p = 64 * w + lowest_bit(rest);
        return is_usual ? 1 : favour;
      }
    return 0;
  }
};

// Draws a row's excitations. H has no say, because a pair that it hardly couples can still count in
// a density matrix. But u is larger nearer to the vacuum, so excited electrons and holes are
// favoured. That changes only the noise.
template <int W>
class Excitations {
 public:
  KERNEL_FN Excitations(const Context& c, const Bits<W>& from)
      : from_(from),
        deviations_(deviations_of(c.space, from)),
        electrons_(from, deviations_, c.left.electron_favour) {}

  // Returns its odds, or 0 if it is void.
  KERNEL_FN float next(const Context& c, Random random, Excitation& x) const {
    const auto irrep_of = [&](int spin, int p) { return irrep(c.space, spin, p); };
    const float all = float(electrons_.total);
    float tickets = float(electrons_.choose(random.x, x.spin_i, x.i));
    if (uniform(random.w) < kGuidedSingleOdds) {
      const Pool<W> like = empty(c, x.spin_i, irrep_of(x.spin_i, x.i));
      tickets *= float(like.choose(random.y, x.spin_i, x.a));
      x.j = x.i, x.b = x.a, x.spin_j = x.spin_i;
      return tickets == 0 ? 0 : kGuidedSingleOdds * tickets / (all * float(like.total));
    }
    tickets *= float(electrons_.choose(random.x, x.spin_j, x.j));
    const Pool<W> for_a = empty(c, x.spin_i, kAnyIrrep);
    tickets *= float(for_a.choose(random.y, x.spin_i, x.a));
    if (tickets == 0 || x.single()) return 0;
    const int of_a = irrep_of(x.spin_i, x.a), needed = irrep_of(x.spin_i, x.i) ^ of_a;
    const Pool<W> for_b = empty(c, x.spin_j, needed ^ irrep_of(x.spin_j, x.j));
    tickets *= float(for_b.choose(random.y, x.spin_j, x.b));
    const bool is_one_spin = x.spin_i == x.spin_j;
    if (tickets == 0 || (is_one_spin && x.a == x.b)) return 0;
    // b may have come first. With one spin, so may either electron.
    const int back = empty(c, x.spin_j, kAnyIrrep).total * empty(c, x.spin_i, of_a).total;
    const float orders = 1 / float(for_a.total * for_b.total) + 1 / float(back);
    return (1 - kGuidedSingleOdds) * float(1 + is_one_spin) * tickets * orders / (all * all);
  }

 private:
  KERNEL_FN static Bits<W> deviations_of(const Space& space, Bits<W> bits) {
    for (int spin = 0; spin < 2; ++spin)
      for (int w = 0; w < W; ++w)
        bits.word[spin][w] ^= lowest_bits(electrons(space, spin) - 64 * w);
    return bits;
  }

  KERNEL_FN Pool<W> empty(const Context& c, int spin, int symmetry) const {
    Bits<W> members;
    for (int s = 0; s < 2; ++s)
      for (int w = 0; w < W; ++w)
        members.word[s][w] = vacancy_word(c, from_, s, symmetry, w) & -u64(s == spin);
    return {members, deviations_, c.left.hole_favour};
  }

  Bits<W> from_, deviations_;
  Pool<W> electrons_;
};

// Each of these draws stands for `share` of the row's weight. `on_core` is u there, or null where
// pairs with the core are summed elsewhere.
template <class Codec>
KERNEL_FN void draw_pairs(const Context& c, const typename Codec::Determinant& from, u64 hash,
                          u32 first, u32 count, float share, const float* on_core, Totals& totals) {
  const Excitations excitations(c, from);
  ROLLED_ON_GPU
  for (u32 number = first; number != first + count; ++number) {
    const Random random = draw(c.density.seed, c.step.number, hash, number);
    Excitation x{};
    const float odds = excitations.next(c, random, x);
    if (odds == 0) continue;
    const u64 moved_hash = child_hash(c.space, hash, flips_of(c.space, x));
    const u64 to_hash = row_hash(c.space, moved_hash);
    auto to = from;
    to.excite(x);
    const bool flip = trails(c.space, to, moved_hash);
    if (flip) to = partner_of(to);
    const i64 place = perhaps_listed(c.core.index, to_hash)
                          ? find<Codec>(c.core.index, to_hash, Codec::encode(c.space, to))
                          : -1;
    const float left = place < 0 ? cluster_coefficient(c, to, random.z)
                       : on_core ? on_core[place]
                                 : 0;
    const float factor = pair_factor(c.space, is_closed(from), is_closed(to), flip);
    if (left != 0) add_pair(c, from, x, factor * left * share / odds, totals);
  }
}

// Outside the core a weight is mostly chance, and the guide tells better how large u is nearby.
template <class Codec>
KERNEL_FN void guided_rows(const Context& c, i64 row, Totals& totals) {
  constexpr float kFewestExpected = 0.1f, kMostExpected = 20;
  const i32 role = c.walkers.descriptions[row].role;
  const auto bits = Codec::decode(c.space, key_at<Codec>(c.walkers.index.keys, row));
  const u64 hash = c.walkers.index.hashes[row];
  const Random random = draw(c.density.seed, c.step.number, hash, ~0u);
  const i32 place = core_place_in(role);
  const float weight = place < 0 ? c.walkers.weights[row] : c.density.core_weights[place];
  const float left =
      place < 0 ? cluster_coefficient(c, bits, random.y) : c.density.other_core_weights[place];
  const i64 term = density_to_fixed(c, left * weight, totals);
  totals.sums.density_norm += term;
  if (term) add_diagonal(c, bits, term);
  if (place >= 0) return;

  const float expected = smaller(magnitude(left) * c.left.walkers, kMostExpected);
  const float effort = c.left.efforts[class_in(role)] * square_root(kFewestExpected + expected);
  const u32 count =
      u32(i32(smaller(magnitude(weight) * effort + uniform(random.x), kMostAttempts)));
  if (count)
    draw_pairs<Codec>(c, bits, hash, 0, count, with_sign(1 / effort, weight), c.left.on_rest,
                      totals);
}

// A heavy row has many groups, so that threads and ranks can share it.
template <class Codec>
KERNEL_FN void guided_from_core(const Context& c, i64 group, Totals& totals) {
  const i32 place = c.left.places[group];
  draw_pairs<Codec>(c, bits_at<Codec>(c.core.bits, place), c.core.index.hashes[place],
                    u32(c.left.first_group + group) * kGroupOfDraws, kGroupOfDraws,
                    c.left.shares[place], nullptr, totals);
}

}  // namespace gpuqmc
