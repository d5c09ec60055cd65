// The data that kernels work on. Python reads its layouts from this file (_backends/records.py),
// so keep to plain structs with one field a line.
#pragma once

#include "platform.h"

namespace gpuqmc {

constexpr int kMaxElectrons = 256;

// Sums are fixed-point integers, so that their order cannot change them.
constexpr int kWeightBits = 22;
constexpr int kTallyBits = 32;
constexpr int kResidualBits = 12;
constexpr int kLinkBits = 30;
constexpr int kSquareBits = 12;  // more, for the squares of links
constexpr int kCoreSlowing = 3;  // see pace_of

constexpr int kMemberBits = 22;  // of a Roster

// See classes.h.
constexpr int kClassBits = 5;
constexpr int kMostLevel = 16;  // the class of any higher level too

// Values of Step::method.
constexpr int kAdaptiveMethod = 0;
constexpr int kLinkedMethod = 1;

constexpr int kPairPlaceBits = 27;  // see double_amplitude
constexpr int kMostHoles = 4;       // of one spin, that Moves::electrons tell apart
constexpr int kSiteBits = 8;        // see Cluster::sites
constexpr int kLinkKinds = 6;       // rises from -2 to 2, and then the parents themselves
constexpr int kWindowBits = 7;      // see is_in_window
constexpr int kLinkStripes = 64;
constexpr int kCountBits = 9;     // see Prospect
constexpr int kGroupOfDraws = 8;  // see guided_from_core

// The orbitals and electrons that keys describe.
struct Space {
  const u64* orbital_hashes;  // [spin][p]
  const u64* binomials;       // [k][p] = C(p, k), for ranks
  const u64* byte_orbitals;   // [byte] -> the places of its set bits, one a byte
  const u8* irreps;           // [spin][p]
  i32 orbitals;
  i32 alpha;
  i32 beta;
  i32 unrestricted;  // 0 when tables with a leading [spin] hold one copy for both
  i32 parity;        // of spin pairs, +1 or -1; 0 without them
};

struct Hamiltonian {
  const double* one_body;       // [2][p][q]
  const double* two_body;       // lower triangle over pairs
  const i32* pair_index;        // [2][p][q]
  const float* single_terms;    // [spin][i][a]: h_ai, then <ak||ik> for k of equal, opposite spin
  const u32* orbital_energies;  // [2][p] h_pp, in energy units
  const u32* pair_energies;     // [spin][p][equal, opposite spin][q] <pq||pq>, in energy units
  const u32* fock_energies;     // [2][p] F_pp of the vacuum, which fills the lowest orbitals
  u32 vacuum_energy;            // less E_ref, in energy units, modulo 2^32
  float energy_unit;
  double spin_penalty;  // J, for H + J S^2
};

// One column of a Walker alias table: outcome 0 below the threshold, else outcome 1.
struct alignas(16) Alias {
  u32 threshold;
  u32 labels;  // two bytes for each outcome
  float value[2];
};

struct alignas(16) AliasRow {
  i32 start;
  u32 length;
  float total;  // sum of |H| over a heat-bath row
  float rise;   // the usual H_jj - H_ii of its excitations
};

struct Generator {
  const Alias* electrons;  // two places in the occupied list, equal for a single; value 1/p
  const AliasRow* rows;    // [spin][equal, opposite spin][i][j]; i = j of equal spin is a single
  const Alias* entries;
  const AliasRow* second_rows;  // compact: [spin][j][irrep of b]
  const float* first_odds;      // compact: [spin][i][a] = p(a|i)
  const float* second_odds;     // compact: [spin][j][b] = p(b|j, irrep of b)
  u32 electron_columns;
  i32 compact;
};

// An Alias in half the room. See fill_from_targets.
struct alignas(8) Targets {
  u32 orbitals;  // two bytes for each outcome
  u32 rarities;  // a byte for each, below the threshold
};

// The linked shift's generator. See moves.h.
struct Moves {
  const Alias* electrons;  // [from the core][alpha holes][beta holes]; a refill's value is -1/p
  const AliasRow* rows;    // as Generator's, and then those of refills; null if that is compact
  const Targets* targets;
  u32 electron_columns;
};

// Determinants in order of hash, with an O(1) look-up. Buckets are numbered across all ranks.
struct Index {
  u64* keys;
  u64* hashes;
  u64* filter;     // one Bloom word a bucket, from filter_begin to filter_end
  i64* directory;  // the first row of each of our buckets, where its word is not 0
  i64 count;
  u64 buckets;
  u64 first_bucket;
  u64 filter_begin;
  u64 filter_end;
};

// What is computed once, when a determinant is first occupied.
struct alignas(16) Description {
  i32 energy;       // H_ii - E_ref, in energy units
  float trial;      // <trial|H - E_ref|i>
  float reference;  // <reference|H - E_ref|i>
  i32 role;         // its class, and its place in the core: see classes.h
};

struct alignas(16) Tally {
  i64 accepted;
  i64 rejected;
};

struct Walkers {
  Index index;
  float* weights;
  Description* descriptions;
  Tally* tallies;  // null without the adaptive shift
};

struct Spawns {
  u64* records;    // Spawn<Codec>, see spawn.h
  u64* scratch;    // as large, for sorting
  i64* rows;       // the row that the merge leaves for a newborn
  float* newborn;  // the weight of a newly occupied determinant, at its first spawn
  u8* refused;     // the filter said "perhaps", and the target was not open to it
  i64 count;
  i64 capacity;
};

// The whole core on every rank, and the rows of H that this rank owns.
struct Core {
  Index index;
  const u64* bits;
  float* weights;
  float* changes;
  const i64* row_starts;
  const i32* columns;
  const float* elements;
  const i32* ranks;  // under the linked shift, each one's row in the trial function, or a later one
  i32 exact_ranks;   // only these have columns. The others spawn within the core by chance
};

// A fixed list, in which neighbours can be found. See neighbours.h.
struct Roster {
  const u64* bits;
  i64 count;
  Index residues;  // empty for a short list
  Index excited;   // the hashes of the residues' excited electrons; may be empty
};

// The determinants on which the guide is built, and from which a row's class is counted. Either
// partner stands for a spin pair.
struct References {
  const u64* bits;
  i32 count;
};

// Entry 0 is the reference.
struct Trial {
  Roster roster;
  const u64* keys;
  const u64* hashes;
  const float* coefficients;
  u64* memo;  // Remembered<Codec>, see annihilate.h
  u64 memo_slots;
};

struct alignas(8) Bucket {
  i32 start;  // of its entries, which end where the next one's start
  u32 bloom;
};

// <pq||rs> in energy units, and 0 where the two pairs share an orbital. See inflow.h.
struct PairElements {
  const i32* places;  // [kind][r][s], in a row; -1 if they are out of order
  const i64* starts;  // [kind][p][q], of a row
  float* elements;
};

// Under the linked shift, the index of the trial function's rows. See inflow.h.
struct Inflow {
  Bucket* buckets;
  u64* entries;        // null while they are counted
  const float* trial;  // its coefficients, by place in the core
  u64 bucket_count;
  i32 reference;  // that one's place
};

struct Step {
  u64 spawn_seed;
  u64 round_seed;
  u32 number;
  i32 method;  // see methods.h
  float tau;
  float shift;
  float shift_offset;
  float threshold;    // n_a; negative when every determinant is an initiator
  float effort;       // how many times too large one attempt a walker would make the spawns
  float lone_effort;  // under the linked shift, about a high row's attempts a walker
  float unit_death;   // tau, for each unit of Description::energy
  float per_energy;   // 1 / the Hamiltonian's unit of energy
  float gain;         // scales every weight, to hasten a slow growth
  i32 unit_weights;
  i32 from_core;  // spawn from the core's copy, whose attempts all ranks share
  i32 tallying;   // 0 when spawning is repeated into a larger buffer
  i32 rank;
  i32 ranks;
};

// Determinants outside the list: to convert, to build H among, or to expand.
struct Batch {
  u64* keys;
  u64* hashes;
  u64* bits;
  i64* row_starts;
  i32* columns;
  double* elements;
  float* couplings;  // takes a core's elements, where that is null
  Roster roster;
  const i32* places;  // the column of each of its rows, if that is not its number
  i64 first_row;
  u64 priority;  // the least that `select` takes
  const float* coefficients;
  const float* bounds;  // [spin][a][i], no less than any |(ai|bj)| without the spin penalty
  float least_coupling;
  i32 with_diagonal;
  i32 drops_zeros;
};

// Density matrices, normal-ordered against the lowest orbitals. See density.h.
struct Density {
  Walkers other;  // the other replica
  const float* core_weights;
  const float* other_core_weights;
  const u64* irrep_bits;  // [irrep] -> its orbitals, laid out as a determinant's bits
  i64* one_body;          // [spin][a][i]
  i64* two_body;          // [aa, ab, bb][a][i][b][j]
  i64* by_integral;       // what multiplies each of Hamiltonian::two_body in the energy
  u64 seed;
  float scale;
  i32 is_transition;
};

// The left state of a mixed density matrix, and how its pairs are drawn. See guided_density.h.
struct Left {
  Roster leading;           // the trial function's first rows
  const float* on_leading;  // by their number
  const float* on_rest;     // by place in the core, and 0 on those
  const float* efforts;     // [class] -> a row's draws for each walker, outside the core
  const i32* places;        // in the core, of the parent of each group of draws
  const float* shares;      // by place in the core: the weight that one draw stands for
  i64 first_group;
  float walkers;  // for a coefficient of 1
  i32 electron_favour;
  i32 hole_favour;
};

// Integrals over imaginary time, by bin. See residual.h.
struct Residual {
  i32* left_out;  // of r_j / sqrt(H_jj - E); null while nothing is summed
  i32* held;      // of N_j sqrt(H_jj - E)
  u64 bins;
  u64 seed;
  float interval;  // the imaginary time that one pass over the list stands for
};

// Each reference's CCSD amplitudes, over spin orbitals. Pairs are packed as lower triangles, and
// every table but the doubles has a leading [reference]. See cluster.h.
struct Cluster {
  const float* coefficients;   // c_I
  const float* singles;        // [i][a]
  const float* doubles;        // see double_amplitude
  const u32* hole_pairs;       // [ij]
  const u32* particle_pairs;   // [ab]
  const float* two_holes;      // [jk][a][p]: t_jk^ap, or <pa||jk> for a filled p
  const float* two_particles;  // [i][bc][p]: <pi||bc>, or -t_ip^bc for a filled p
  const float* fock;           // f_pp of the holes, and then of the particles
  const float* pulls;          // [p][q], numbered likewise: see denominator
  const float* rarities;       // likewise: about 1 / an orbital's factor in an amplitude
  const i32* sites;            // likewise: 8 spin + irrep, which is its label, above its orbital
  const i32* members;          // [label][p] -> its place among the holes and then the particles
  const i32* counting;         // [p] -> p, for all references
  const i32* member_orbitals;  // [label][p]
  const float* masks;          // [label][holes, particles][p]: 1 if it is one, and else 0
  const float* sizes;          // the masks over the rarities
  const i32* spans;            // [label][holes, particles]: the first p that is one, and the end
  const float* coulombs;       // zeros, and then [pq][spin][r][s]: (pq|rs), for all references
  i32 width;                   // p and s run over the one spin and irrep that can count
  float least_gap;             // of a denominator, for each level
  float drawn_triples;         // see Quadruple::from_triples
  float sure_share;            // see for_each_part
};

// See links.h and linked.h.
struct Links {
  i64* sums;            // [stripe][class][kind]
  const float* shifts;  // [class]
  const i32* scores;    // see Prospect
  u64 seed;
  u64 window;         // see is_in_window
  float least_worth;  // see rounding_by_guide
  float inertia;      // of the core's lowest rows
  float core_pace;    // 0 while the first non-initiators are born, and then 1
};

struct Sums {
  i64 spawns;  // also the cursor of the spawn buffer
  i64 rows;    // after the merge
  i64 refused;
  i64 blooms;
  i64 population;
  i64 whole_walkers;  // too coarse to wrap, so it shows if the population has
  i64 initiators;
  i64 trial_numerator;
  i64 trial_denominator;
  i64 reference_numerator;
  i64 reference_denominator;
  i64 density_norm;
  i64 density_energy;
  i64 digest_low;
  i64 digest_high;
  i64 digest_tallies;
};

struct Peaks {
  i64 weight;
  i64 energy;
  i64 single_spawn;
  i64 double_spawn;
  i64 overflow;
};

struct Totals {
  Sums sums;
  Peaks peaks;
};

// The one argument of every kernel.
struct Context {
  Space space;
  Hamiltonian hamiltonian;
  Generator generator;
  Moves moves;
  Walkers walkers;
  Spawns spawns;
  Core core;
  References references;
  Trial trial;
  PairElements pairs;
  Inflow inflow;
  Step step;
  Batch batch;
  Density density;
  Left left;
  Residual residual;
  Cluster cluster;
  Links links;
  Totals* totals;
  i64* offsets;  // a running count over rows or spawns, for backends that scan
};

}  // namespace gpuqmc
