// The host extension: runs the kernels on a pool of threads. It is built once for each instruction
// set, as modules that share no code, and Python imports the best that the CPU has.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>

#include <map>
#include <string>

#include "inflow.h"
#include "merge.h"
#include "move_tables.h"
#include "search.h"
#include "sort.h"
#include "spawn_loop.h"

namespace nb = nanobind;

namespace gpuqmc::host {
namespace {

using Kernel = void (*)(ThreadPool&, const Context&, i64);

void add_totals(Totals& shared, const Totals& ours) {
  i64 values[kTotalFields];
  std::memcpy(values, &ours, sizeof ours);
  i64* fields = reinterpret_cast<i64*>(&shared);
  for (int f = 0; f < kTotalFields; ++f) {
    if (values[f] == 0) continue;
    if (f < kSumFields) {
      atomic_add(fields + f, values[f]);
      continue;
    }
    i64 peak = __atomic_load_n(fields + f, __ATOMIC_RELAXED);
    while (peak < values[f] && !__atomic_compare_exchange_n(fields + f, &peak, values[f], true,
                                                            __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {
    }
  }
}

void project_core(ThreadPool& pool, const Context& c, i64 count) {
  pool.split(count, 1 + c.core.row_starts[count] / count, [&](i64 begin, i64 end) {
    for (i64 place = begin; place < end; ++place)
      set_core_change(c, place, core_row_sum(c.core, place, 0, 1));
  });
}

// Each task copies the context, which tells the compiler that no store can change it.
template <class Work>
void map_items(ThreadPool& pool, const Context& shared, i64 count, i64 cost, Work work) {
  pool.split(count, cost, [&](i64 begin, i64 end) {
    const Context c = shared;
    for (i64 item = begin; item < end; ++item) work(c, item);
  });
}

template <class Work>
void fold_items(ThreadPool& pool, const Context& shared, i64 count, i64 cost, Work work) {
  pool.split(count, cost, [&](i64 begin, i64 end) {
    const Context c = shared;
    Totals totals{};
    for (i64 item = begin; item < end; ++item) work(c, item, totals);
    add_totals(*c.totals, Totals(totals));
  });
}

#define PLAIN(loop, name, cost)                                                         \
  {#name, [](ThreadPool& pool, const Context& c, i64 count) {                           \
     loop(pool, c, count, cost, [](auto&... arguments) { name<Codec>(arguments...); }); \
   }},
#define BY_METHOD(loop, name, cost)                                                                \
  {#name, [](ThreadPool& pool, const Context& c, i64 count) {                                      \
     with_method(c, [&](auto method) {                                                             \
       loop(pool, c, count, cost, [=](auto&... arguments) { name<Codec>(method, arguments...); }); \
     });                                                                                           \
   }},
#define MAP(name, cost) PLAIN(map_items, name, cost)
#define FOLD(name, cost) PLAIN(fold_items, name, cost)
#define METHOD_MAP(name, cost) BY_METHOD(map_items, name, cost)
#define METHOD_FOLD(name, cost) BY_METHOD(fold_items, name, cost)
#define SEARCH(name, cost)                                                              \
  {#name, [](ThreadPool& pool, const Context& shared, i64 count) {                      \
     pool.split(count, cost,                                                            \
                [&](i64 begin, i64 end) { name<Codec>(Context(shared), begin, end); }); \
   }},

void index_rows(ThreadPool& pool, const Context& c, i64 buckets) {
  with_method(c, [&](auto method) { build_index(method, pool, c, buckets); });
}

template <class Codec>
Kernel find_kernel(const std::string& name) {
  const std::map<std::string, Kernel> kernels = {
      {"spawn", spawn<Codec>},
      {"density_probe", density_probe<Codec>},
      {"sort", sort_spawns<Codec>},
      {"project_core", project_core},
      {"merge", [](ThreadPool& pool, const Context& c, i64) { Merge<Codec>(pool, c).run(); }},
      {"index", index_rows},
      GPUQMC_MAP_KERNELS(MAP) GPUQMC_SEARCH_KERNELS(SEARCH) GPUQMC_FOLD_KERNELS(FOLD)
          GPUQMC_GUIDED_KERNELS(FOLD) GPUQMC_METHOD_MAP_KERNELS(METHOD_MAP)
              GPUQMC_METHOD_FOLD_KERNELS(METHOD_FOLD)};
  return kernels.at(name);
}

Kernel find_kernel(const std::string& codec, const std::string& name) {
  if (codec == "NarrowCodec") return find_kernel<NarrowCodec>(name);
  if (codec == "RankCodec") return find_kernel<RankCodec>(name);
  if (codec == "WideCodec") return find_kernel<WideCodec>(name);
  throw std::invalid_argument("unknown codec " + codec);
}

// Records cross as bytes.
using Bytes = nb::ndarray<u8, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <class T>
using Vector = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

template <class Record>
Record* records_in(const Bytes& bytes) {
  return reinterpret_cast<Record*>(bytes.data());
}

const Context& as_context(const Bytes& bytes) {
  if (bytes.size() != sizeof(Context)) throw std::invalid_argument("not a kernel context");
  return *records_in<Context>(bytes);
}

// A kernel and the context it reads, as a function of the item count.
struct Launcher {
  ThreadPool* pool;
  Kernel kernel;
  Bytes context;

  void operator()(i64 count) const {
    if (count <= 0) return;
    nb::gil_scoped_release unlocked;
    kernel(*pool, as_context(context), count);
  }
};

bool has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
         __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("popcnt");
#else
  return false;
#endif
}

double alias_table(Vector<double> weights, Vector<u8> first, Vector<u8> second,
                   Vector<float> values, Bytes columns) {
  const size_t count = weights.size();
  if (first.size() != count || second.size() != count || values.size() != count ||
      columns.size() != count * sizeof(Alias))
    throw std::invalid_argument("an alias table needs arrays of one length");
  std::vector<Outcome> outcomes(count);
  for (size_t k = 0; k < count; ++k) outcomes[k] = {first(k), second(k), values(k), weights(k)};
  return build_alias(outcomes, records_in<Alias>(columns));
}

// A type of this module's own, so that both modules can be loaded at once.
struct Threads {
  explicit Threads(int count) : pool(count) {}
  ThreadPool pool;
};

}  // namespace
}  // namespace gpuqmc::host

NB_MODULE(GPUQMC_MODULE, module) {
  using namespace gpuqmc;
  using namespace gpuqmc::host;
  module.def("has_avx2", has_avx2);
  module.def("alias_table", alias_table);
  nb::class_<Launcher>(module, "Launcher").def("__call__", &Launcher::operator());
  nb::class_<Threads>(module, "Threads")
      .def(nb::init<int>())
      .def(
          "bind",
          [](Threads& self, const std::string& codec, const std::string& name, Bytes context) {
            as_context(context);
            return Launcher{&self.pool, find_kernel(codec, name), context};
          },
          nb::keep_alive<0, 1>())
      .def("build_heat_bath",
           [](Threads& self, const Bytes& context, const Bytes& rows, const Bytes& entries) {
             nb::gil_scoped_release unlocked;
             build_heat_bath(self.pool, as_context(context), records_in<AliasRow>(rows),
                             records_in<Alias>(entries));
           })
      .def("build_moves", [](Threads& self, const Bytes& context, const Bytes& favours,
                             const Bytes& singles, const Bytes& rows, const Bytes& targets) {
        nb::gil_scoped_release unlocked;
        const Context& c = as_context(context);
        self.pool.run((1 + c.space.unrestricted) * 2 * orbitals(c.space), [&](i64 task) {
          MoveTables(c, records_in<float>(favours), records_in<float>(singles),
                     records_in<AliasRow>(rows), records_in<Targets>(targets))
              .build(task);
        });
      });
}
