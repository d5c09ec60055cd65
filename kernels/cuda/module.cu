// The kernels that Python launches, for the codec GPUQMC_CODEC. Each takes the context and a count.
#include "merge.h"
#include "spawn_loop.h"

using namespace gpuqmc;
using namespace gpuqmc::device;
using Codec = GPUQMC_CODEC;

// Python makes blocks as large as their bounds allow. Asking for only one block on a
// multiprocessor leaves the compiler all the registers it wants, so that nothing spills.
#define GLOBAL extern "C" __global__ void __launch_bounds__(kBlock, 1)
#define CONTEXT const __grid_constant__ Context c

#define MAP(name, cost)                                            \
  GLOBAL gpuqmc_##name(CONTEXT, i64 count) {                       \
    for_each_item(count, [&](i64 item) { name<Codec>(c, item); }); \
  }
#define FOLD(name, cost)                                                   \
  GLOBAL gpuqmc_##name(CONTEXT, i64 count) {                               \
    Totals totals{};                                                       \
    for_each_item(count, [&](i64 item) { name<Codec>(c, item, totals); }); \
    add_totals(c, totals);                                                 \
  }
GPUQMC_MAP_KERNELS(MAP)
GPUQMC_FOLD_KERNELS(FOLD)

GLOBAL gpuqmc_project_core(CONTEXT, i64 count) { project_core(c, count); }
GLOBAL gpuqmc_index(CONTEXT, i64) { index_rows(c.walkers.index); }
GLOBAL gpuqmc_permute(CONTEXT, i64 count, const i64* order) { permute<Codec>(c, count, order); }

GLOBAL gpuqmc_count_attempts(CONTEXT, i64) { count_attempts(c); }
extern "C" __global__ void __launch_bounds__(kSpawnThreads, 1)
    gpuqmc_spawn(CONTEXT, i64, i64 pair_words) {
  spawn<Codec>(c, int(pair_words));
}
GLOBAL gpuqmc_density_probe(CONTEXT, i64) { density_probe<Codec>(c); }

GLOBAL gpuqmc_mark(CONTEXT, i64, u32* marks) { mark(c, marks); }
GLOBAL gpuqmc_bracket(CONTEXT, i64, u32* brackets) { bracket<Codec>(c, brackets); }
GLOBAL gpuqmc_place(CONTEXT, i64, const u32* marks, const u32* brackets, u32* born_before) {
  place<Codec>(c, marks, brackets, born_before);
}
GLOBAL gpuqmc_move(CONTEXT, i64, const u32* marks, const u32* born_before, const void* from,
                   void* to, i64 bytes) {
  move<Codec>(c, marks, born_before, from, to, bytes);
}
