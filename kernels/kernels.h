// The kernels that every backend runs as a plain loop over items.
#pragma once

#include "annihilate.h"
#include "coherence.h"
#include "core.h"
#include "death.h"
#include "density.h"
#include "digest.h"
#include "guided_density.h"
#include "methods.h"
#include "next_order.h"
#include "selection.h"
#include "subspace.h"

// name<Codec>(context, item), with the rough cost of an item in nanoseconds on a CPU.
#define GPUQMC_MAP_KERNELS(KERNEL)  \
  KERNEL(retract, 2)                \
  KERNEL(gather_core, 30)           \
  KERNEL(weigh_residual, 20)        \
  KERNEL(weigh_parents, 100)        \
  KERNEL(weigh_next_order, 300)     \
  KERNEL(cluster_coefficients, 200) \
  KERNEL(select, 2)                 \
  KERNEL(encode, 50)                \
  KERNEL(decode, 50)                \
  KERNEL(list_residues, 300)        \
  KERNEL(strip_members, 1)          \
  KERNEL(list_pair_elements, 5000)  \
  KERNEL(list_inflow, 3000)         \
  KERNEL(mark_inflow, 10)           \
  KERNEL(expand, 20000)

// Those that search for neighbours, whose loops are in each backend's search.h and inflow.h.
#define GPUQMC_SEARCH_KERNELS(KERNEL) \
  KERNEL(cohere, 1000)                \
  KERNEL(insert, 100)                 \
  KERNEL(describe_by_inflow, 3000)    \
  KERNEL(describe, 300)               \
  KERNEL(hamiltonian_row, 10000)

// name<Codec>(context, item, totals), whose totals are then added to the context's.
#define GPUQMC_FOLD_KERNELS(KERNEL) \
  KERNEL(measure, 3)                \
  KERNEL(overlap, 30)               \
  KERNEL(digest, 50)                \
  KERNEL(density_diagonal, 100)     \
  KERNEL(density_core, 3000)        \
  KERNEL(density_sampled, 100)

// Maps and folds whose first argument is the method.
#define GPUQMC_METHOD_MAP_KERNELS(KERNEL) \
  KERNEL(die, 3)                          \
  KERNEL(annihilate, 20)
#define GPUQMC_METHOD_FOLD_KERNELS(KERNEL) KERNEL(confirm, 20)
