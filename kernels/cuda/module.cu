// The kernels that Python launches, for the codec GPUQMC_CODEC. Each takes the context and a count.
#include "inflow.h"
#include "merge.h"
#include "sort.h"
#include "spawn_loop.h"
#include "splice.h"

using namespace gpuqmc;
using namespace gpuqmc::device;
using Codec = GPUQMC_CODEC;

// Python makes blocks as large as their bounds allow. Asking for only one block on a
// multiprocessor leaves the compiler all the registers it wants, so that nothing spills.
#define GLOBAL extern "C" __global__ void __launch_bounds__(kBlock, 1)
#define CONTEXT const __grid_constant__ Context given

#define MAP_TO(name, ...)                     \
  GLOBAL gpuqmc_##name(CONTEXT, i64 count) {  \
    const Context c = with_counts(given);     \
    const i64 items = items_of(given, count); \
    __VA_ARGS__;                              \
  }
#define FOLD_TO(name, ...)                               \
  GLOBAL gpuqmc_##name(CONTEXT, i64 count) {             \
    const Context c = with_counts(given);                \
    const i64 items = items_of(given, count);            \
    if (thread_in_grid() - threadIdx.x >= items) return; \
    Totals totals{};                                     \
    __VA_ARGS__;                                         \
    add_totals(c, totals);                               \
  }
#define EACH(...) for_each_item(items, [&](i64 item) { __VA_ARGS__; })
#define BY_METHOD(...) with_method(given, [&](auto method) { __VA_ARGS__; })

#define MAP(name, cost) MAP_TO(name, EACH(name<Codec>(c, item)))
#define FOLD(name, cost) FOLD_TO(name, EACH(name<Codec>(c, item, totals)))
#define METHOD_MAP(name, cost) MAP_TO(name, BY_METHOD(EACH(name<Codec>(method, c, item))))
#define METHOD_FOLD(name, cost) FOLD_TO(name, BY_METHOD(EACH(name<Codec>(method, c, item, totals))))
#define SEARCH(name, cost)                                   \
  GLOBAL gpuqmc_##name(CONTEXT, i64 count) {                 \
    name<Codec>(with_counts(given), items_of(given, count)); \
  }

#ifdef GPUQMC_GUIDED
GPUQMC_GUIDED_KERNELS(FOLD)
#else
GPUQMC_MAP_KERNELS(MAP)
GPUQMC_SEARCH_KERNELS(SEARCH)
GPUQMC_FOLD_KERNELS(FOLD)
GPUQMC_METHOD_MAP_KERNELS(METHOD_MAP)
GPUQMC_METHOD_FOLD_KERNELS(METHOD_FOLD)

GLOBAL gpuqmc_project_core(CONTEXT, i64 count) { project_core(given, count); }

GLOBAL gpuqmc_count_attempts(CONTEXT, i64) { count_attempts(given); }
extern "C" __global__ void __launch_bounds__(kSpawnWarps* kWarp, kSpawnBlocks)
    gpuqmc_spawn(CONTEXT, i64, i64 pair_words) {
  spawn<Codec>(given, int(pair_words));
}
GLOBAL gpuqmc_density_probe(CONTEXT, i64) { density_probe<Codec>(given); }

#define SORT(name)                                                       \
  GLOBAL gpuqmc_##name(CONTEXT, i64 spread, Bin* bins, Binned* binned) { \
    Sort<Codec>(with_counts(given), spread, bins, binned).name();        \
  }
SORT(count_bins)
SORT(sum_bins)
SORT(fill_bins)
SORT(order_bins)

GLOBAL gpuqmc_sum_crowds(CONTEXT, i64) { sum_crowds<Codec>(with_counts(given)); }
GLOBAL gpuqmc_receive(CONTEXT, i64, float* gains, Group* groups, u8* followers) {
  BY_METHOD(receive<Codec>(method, with_counts(given), gains, groups, followers));
}
GLOBAL gpuqmc_settle(CONTEXT, i64, float* gains, Group* groups) {
  BY_METHOD(settle<Codec>(method, with_counts(given), spawns_overflowed(given), gains, groups));
}
GLOBAL gpuqmc_move(CONTEXT, i64, const Group* groups, const u8* followers,
                   const __grid_constant__ Walkers to) {
  move<Codec>(given, groups, followers, to);
}
FOLD(measure_newborn, 3)
GLOBAL gpuqmc_locate(CONTEXT, i64 count, const u64* keys, const u64* hashes, i64* places) {
  locate<Codec>(given.walkers.index, count, keys, hashes, places);
}
GLOBAL gpuqmc_splice(CONTEXT, i64 rows, i64 width, const u32* old, i64 count, const u32* added,
                     const i64* places, u32* to) {
  splice(rows, width, old, count, added, places, to);
}
GLOBAL gpuqmc_index(CONTEXT, i64 buckets) {
  const Context c = with_counts(given);
  BY_METHOD(index_rows(method, c, buckets == kOnDevice ? c.walkers.index.buckets : buckets));
}
#endif
