// What the trial function's rows send to one determinant, under the linked shift: sum_k H_jk N_k,
// and the same with the trial function's coefficients.
//
// It searches by residues, as neighbours.h does, but for every new row of every step, and in the
// whole core. So an entry of this index holds the orbitals that its residue lacks, and their sign,
// and no determinant is read. With spin pairs, a residue and its partner share their entries.
// Sums are integers, so a bucket's entries may be in any order.
#pragma once

#include "fixed_point.h"
#include "neighbours.h"

namespace gpuqmc {

// From its lowest bits, an entry has its orbital or its pair's place, a sign, whether its row has a
// partner, that row's place in the core, and the part of the hash that its bucket does not tell.
// One search in about 100,000 thus takes a term that is not its own.
constexpr int kSignBit = 16, kOpenBit = 17, kPlaceShift = 18,
              kCheckShift = kPlaceShift + kMemberBits;

KERNEL_FN u64 check_of(u64 residue) { return residue << kCheckShift; }
KERNEL_FN bool is_entry_of(u64 entry, u64 check) { return (entry ^ check) >> kCheckShift == 0; }
KERNEL_FN int column_in(u64 entry) { return int(entry & ((1 << kSignBit) - 1)); }
KERNEL_FN i32 place_in(u64 entry) { return i32(entry >> kPlaceShift & kMemberMask); }
KERNEL_FN u32 bloom_bits(u64 check) { return 1u << (check >> 59) | 1u << (check >> 54 & 31); }

KERNEL_FN Bucket* bucket_for(const Inflow& inflow, u64 residue) {
  return inflow.buckets + multiply_high(residue, inflow.bucket_count);
}
KERNEL_FN bool may_have(const Bucket& bucket, u64 residue) {
  return (bloom_bits(check_of(residue)) & ~bucket.bloom) == 0;
}

// One or two electrons that are taken out of a determinant, in ascending order.
struct Vacancy {
  u8 p, q, spin_p, spin_q;
  bool is_single, is_negative;

  KERNEL_FN int pair(const Space& space) const {
    const int kind = spin_p != spin_q ? 1 : 2 * table_of(space, spin_p);
    return (kind * orbitals(space) + p) * orbitals(space) + q;
  }

  // As it is in the determinant's partner. Spin pairs have one set of integrals for both spins.
  KERNEL_FN Vacancy flipped(const Space& space, bool flips) const {
    const bool swaps = flips & (spin_p != spin_q);
    return {swaps ? q : p, swaps ? p : q, spin_p,
            spin_q,        is_single,     is_negative != (flips & (parity(space) < 0))};
  }
};

KERNEL_FN u64 signed_entry(u64 entry, const Vacancy& x) {
  return entry ^ u64(x.is_negative) << kSignBit;
}

// From places in the occupied list.
KERNEL_FN Vacancy vacancy_of(const Space& space, const u8* occupied, int low, int high) {
  const int spin_p = low >= alphas(space), spin_q = high >= alphas(space);
  const int passed = low - spin_p * alphas(space) + (low != high) * (high - spin_q * alphas(space));
  return {occupied[low], occupied[high], u8(spin_p), u8(spin_q), low == high, bool(passed & 1)};
}

template <class Codec>
KERNEL_FN void list_pair_elements(const Context& c, i64 row) {
  const int n = orbitals(c.space), kind = int(row / n / n), p = int(row / n % n), q = int(row % n);
  const int spin_p = kind / 2, spin_q = (kind + 1) / 2;
  if (c.pairs.places[row] < 0) return;
  const int label = irrep(c.space, spin_p, p) ^ irrep(c.space, spin_q, q);
  float* elements = c.pairs.elements + c.pairs.starts[row];
  ROLLED_ON_GPU
  for (int r = 0; r < n; ++r) {
    const int wanted = label ^ irrep(c.space, spin_p, r);
    ROLLED_ON_GPU
    for (int s = kind == 1 ? 0 : r + 1; s < n; ++s) {
      const bool is_shared = r == p || s == q || (kind != 1 && (r == q || s == p));
      if (irrep(c.space, spin_q, s) != wanted || is_shared) continue;
      elements[c.pairs.places[(kind * n + r) * n + s]] =
          float(antisymmetrised(c, spin_p, p, r, spin_q, q, s)) / c.hamiltonian.energy_unit;
    }
  }
}

// Counts one row's entries in their buckets. Once those hold their ends, it writes the entries.
template <class Codec>
KERNEL_FN void list_inflow(const Context& c, i64 place) {
  const Space& space = c.space;
  if (c.core.ranks[place] >= c.trial.roster.count) return;
  u8 occupied[kListLength];
  Codec::list(space, key_at<Codec>(c.core.index.keys, place), occupied);
  const bool is_open = has_partner(space, bits_at<Codec>(c.core.bits, place));
  const auto hash_at = [&](int k) {
    return space.orbital_hashes[(k >= alphas(space)) * orbitals(space) + occupied[k]];
  };
  ROLLED_ON_GPU
  for (int high = 0; high < electrons(space); ++high) {
    // An atomic waits for the stores before it, so those are made last.
    struct {
      u64 entry;
      Bucket* bucket;
      i32 end;
    } made[2 * kListLength];
    int count = 0;
    const auto make = [&](u64 residue, const Vacancy& x) {
      const u64 entry = check_of(residue) | u64(place) << kPlaceShift | is_open << kOpenBit |
                        (x.is_single ? x.p : c.pairs.places[x.pair(space)]);
      made[count] = {signed_entry(entry, x), bucket_for(c.inflow, residue), 0};
      prefetch(made[count].bucket);
    };
    const u64 without_high = c.core.index.hashes[place] ^ hash_at(high);
    ROLLED_ON_GPU
    for (int low = 0; low <= high; ++low) {
      const u64 own = without_high ^ (low < high ? hash_at(low) : 0),
                residue = row_hash(space, own);
      const Vacancy x = vacancy_of(space, occupied, low, high);
      make(residue, x.flipped(space, own != residue)), count += is_open | (own == residue);
      if (is_open & (u32(own) == u32(own >> 32))) make(residue, x.flipped(space, true)), ++count;
    }
    for (int k = 0; k < count; ++k) {
      made[k].end = atomic_add(&made[k].bucket->start, c.inflow.entries ? -1 : 1);
      if (c.inflow.entries) prefetch(c.inflow.entries + made[k].end - 1);
    }
    for (int k = 0; k < count && c.inflow.entries; ++k)
      c.inflow.entries[made[k].end - 1] = made[k].entry;
  }
}

template <class Codec>
KERNEL_FN void mark_inflow(const Context& c, i64 number) {
  Bucket* bucket = c.inflow.buckets + number;
  u32 bloom = 0;
  for (i32 k = bucket[0].start; k < bucket[1].start; ++k) bloom |= bloom_bits(c.inflow.entries[k]);
  bucket->bloom = bloom;
}

// Of a search's two electrons, which are one for a single. `own` is the hash of what they leave.
template <class Codec>
KERNEL_FN Vacancy vacancy_of(const Space& space, const Search<Codec>& search, int first, int second,
                             u64 own) {
  const int one = search.place_of(space, first), other = search.place_of(space, second);
  return vacancy_of(space, search.occupied, smaller(one, other), larger(one, other))
      .flipped(space, row_hash(space, own) != own);
}

// Unsigned, in energy units. They are 0 for a row that is nearer than their electrons take it.
KERNEL_FN const float* pair_elements(const Context& c, const Vacancy& x) {
  return c.pairs.elements + c.pairs.starts[x.pair(c.space)];
}

KERNEL_FN float lone_element(const Context& c, const u8* occupied, const Vacancy& x, u64 entry) {
  const int r = smaller(column_in(entry), orbitals(c.space) - 1);
  if (r == x.p) return 0;
  return single_element(c, occupied, {x.p, x.p, r, r, x.spin_p, x.spin_p}) /
         c.hamiltonian.energy_unit;
}

constexpr float kTrialScale = 1 << 16,
                kWalkersScale = 1 << 6;  // beside the Hamiltonian's energy unit

struct InflowSums {
  i64 trial = 0, reference = 0;
  i64 walkers = 0, size = 0;  // sum_k H_jk N_k, and that of the terms' sizes

  KERNEL_FN void add(const Context& c, u64 entry, float element) {
    constexpr u32 kBitsOfHalfRoot = 0x3F3504F3;
    const u32 size_bits = entry >> kOpenBit & 1 ? kBitsOfHalfRoot : kBitsOfOne;
    const float factor = float_of_bits(size_bits | u32(entry >> kSignBit) << 31);
    const float term = element * factor;
    const i32 place = place_in(entry);
    const i64 inflow = nearest_integer(term * c.core.weights[place] * kWalkersScale);
    trial += nearest_integer(term * c.inflow.trial[place] * kTrialScale);
    if (place == c.inflow.reference) reference += nearest_integer(term * kTrialScale);
    walkers += inflow, size += larger(inflow, -inflow);
  }

  template <int W>
  KERNEL_FN Description description(const Context& c, const Bits<W>& bits, i64 core_place) const {
    const i32 energy = excitation_energy(c, bits);
    const float unit = c.hamiltonian.energy_unit / kTrialScale;
    const float factor = has_partner(c.space, bits) ? 1.41421356f * unit : unit;
    const float own = core_place < 0 ? 0 : in_hartree(c, energy);
    return {energy, factor * float(trial) + own * c.inflow.trial[larger(core_place, 0ll)],
            factor * float(reference) + own * float(core_place == c.inflow.reference),
            role_of(class_of(c, bits), core_place)};
  }
};

template <class Codec>
KERNEL_FN void describe_row(const Context& c, i64 row, const typename Codec::Determinant& bits,
                            const InflowSums& sums) {
  const Index& list = c.walkers.index;
  const i64 place = find<Codec>(c.core.index, list.hashes[row], key_at<Codec>(list.keys, row));
  c.walkers.descriptions[row] = sums.description(c, bits, place);
}

}  // namespace gpuqmc
