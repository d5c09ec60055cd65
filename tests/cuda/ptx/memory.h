// Loads, stores and atomics. Each is checked for bounds, alignment and races, and is counted.
#pragma once

#include <cstring>

#include "arithmetic.h"
#include "traffic.h"
#include "watchman.h"

namespace ptx {

struct Block {
  Block(const Launch& launch, u32& clock)
      : launch(launch),
        watchman(clock, launch.threads),
        traffic(launch),
        shared(launch.shared_bytes),
        local(launch.local_bytes * launch.threads),
        shared_history(launch.shared_bytes) {}

  const Launch& launch;
  Watchman watchman;
  Traffic traffic;
  std::vector<char> shared, local;
  std::vector<History> shared_history;
};

// Finds where each active lane's access lies on the host.
[[gnu::noinline]] inline void locate(Warp& warp, const Instruction& in, u64 size, bool reads,
                                     bool writes, char** places) {
  Block& block = *warp.block;
  const Launch& launch = block.launch;
  const u64* bases = warp.read(in.operands[0]);
  u64 offsets[kGeneric][kWarp];
  int lanes[kGeneric] = {};
  for_each_lane(warp.active, [&](int lane) {
    const u32 thread = warp.number * kWarp + lane;
    u64 at = bases[lane] + in.offset;
    u64 space = in.space;
    if (space == kShared) at = u32(at);
    if (space == kGeneric) space = at >> kSpaceShift, at -= space << kSpaceShift;
    if (at & (size - 1)) throw Fault{"a misaligned access"};
    const auto within = [&](u64 bytes, const char* complaint) {
      if (at >= bytes || at + size > bytes) throw Fault{complaint};
    };
    History* history = nullptr;
    if (space == kGlobal) {
      at -= launch.first_address;
      within(launch.memory_bytes, "an access to host memory");
      if (!launch.allocated[at] || !launch.allocated[at + size - 1])
        throw Fault{"an access outside every allocation"};
      places[lane] = launch.memory + at;
      if (launch.history) history = static_cast<History*>(launch.history) + at;
    } else if (space == kShared) {
      within(launch.shared_bytes, "an access outside the launch's shared memory");
      places[lane] = &block.shared[at];
      if (launch.history) history = &block.shared_history[at];
    } else if (space == kLocal) {
      within(launch.local_bytes, "an access outside the thread's stack");
      places[lane] = &block.local[thread * launch.local_bytes + at];
    } else {
      within(space == kParameter && !writes ? launch.parameter_bytes : 0, "a wild access");
      places[lane] = launch.parameters + at;
    }
    if (history)
      block.watchman.record(history, size, space == kGlobal, thread, writes, reads && writes);
    offsets[space][lanes[space]++] = at;
  });
  for (const Space space : {kGlobal, kShared, kLocal})
    if (lanes[space]) block.traffic.count(space, offsets[space], lanes[space], size, reads, writes);
}

// The operands after the address are the elements of a vector.
template <class T>
void load(Warp& warp, const Instruction& in) {
  char* places[kWarp];
  locate(warp, in, (in.count - 1) * sizeof(T), true, false, places);
  for (int k = 1; k < in.count; ++k) {
    u64* values = warp.registers[in.operands[k]].lane;
    for_each_lane(warp.active,
                  [&](int lane) { values[lane] = u64(reinterpret_cast<T*>(places[lane])[k - 1]); });
  }
}

template <class T>
void store(Warp& warp, const Instruction& in) {
  char* places[kWarp];
  locate(warp, in, (in.count - 1) * sizeof(T), false, true, places);
  for (int k = 1; k < in.count; ++k) {
    const u64* values = warp.read(in.operands[k]);
    for_each_lane(warp.active,
                  [&](int lane) { reinterpret_cast<T*>(places[lane])[k - 1] = T(values[lane]); });
  }
}

template <class T, auto rule>
void atomic(Warp& warp, const Instruction& in) {
  char* places[kWarp];
  locate(warp, in, sizeof(T), true, true, places);
  u64 before[kWarp] = {};
  for_each_lane(warp.active, [&](int lane) {
    T& value = *reinterpret_cast<T*>(places[lane]);
    before[lane] = value;
    const auto operand = [&](int k) { return T(warp.read(in.operands[k])[lane]); };
    if constexpr (requires { rule(value, value); }) {
      value = rule(value, operand(2));
    } else {
      value = rule(value, operand(2), operand(3));
    }
  });
  warp.write(in.operands[1], before);
}

template <class T>
void define_transfers(Operations& all, std::initializer_list<const char*> types) {
  for (const char* type : types)
    define(all, "ld", type, load<T>), define(all, "st", type, store<T>);
}

template <Space space>
void define_window(Operations& all, const std::string& name) {
  constexpr u64 kWindow = u64(space) << kSpaceShift;
  all["cvta." + name + ".u64"] = compute<[](u64 at) { return at + kWindow; }, u64, u64>;
  all["cvta.to." + name + ".u64"] = compute<[](u64 at) { return at - kWindow; }, u64, u64>;
}

inline void define_memory(Operations& all) {
  define_transfers<u8>(all, {"u8", "b8"}), define_transfers<s8>(all, {"s8"});
  define_transfers<u16>(all, {"u16", "b16"}), define_transfers<s16>(all, {"s16"});
  define_transfers<u32>(all, {"u32", "b32", "f32"}), define_transfers<s32>(all, {"s32"});
  define_transfers<u64>(all, {"u64", "b64", "f64", "s64"});
  define_window<kGlobal>(all, "global"), define_window<kShared>(all, "shared");
  define_window<kLocal>(all, "local"), define_window<kParameter>(all, "param");

  constexpr auto sum = [](auto a, auto b) { return a + b; };
  constexpr auto peak = [](auto a, auto b) { return a > b ? a : b; };
  all["atom.add.u32"] = atomic<u32, sum>, all["atom.add.u64"] = atomic<u64, sum>;
  all["atom.max.u32"] = atomic<u32, peak>, all["atom.max.s64"] = atomic<s64, peak>;
  all["atom.cas.b32"] =
      atomic<u32, [](u32 old, u32 if_so, u32 to) { return old == if_so ? to : old; }>;
  all["atom.inc.u32"] = [](Warp& warp, const Instruction& in) {
    atomic<u32, [](u32 ticket, u32 last) { return ticket >= last ? 0 : ticket + 1; }>(warp, in);
    warp.block->watchman.take_ticket();
  };
  all["membar.gl"] = [](Warp& warp, const Instruction&) {
    for_each_lane(warp.active,
                  [&](int lane) { warp.block->watchman.fence(warp.number * kWarp + lane); });
  };
}

}  // namespace ptx
