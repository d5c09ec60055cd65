// What Python hands the executor, and the state of a warp. See executor.py for the same layouts.
#pragma once

#include <bit>
#include <cstdint>
#include <string>
#include <vector>

namespace ptx {

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f32 = float;
using f64 = double;

constexpr int kWarp = 32;
constexpr u32 kAllLanes = ~0u;

// A generic address has its space in the top byte.
enum Space { kGlobal, kShared, kLocal, kParameter, kGeneric };
constexpr int kSpaceShift = 56;

// One register of a warp. A narrow value is extended by its type, and read by its low bits.
struct alignas(64) Register {
  u64 lane[kWarp];
};

struct Warp;
struct Instruction;
using Operation = void (*)(Warp&, const Instruction&);

struct Instruction {
  Operation operation;
  s64 offset;       // of an address
  s32 operands[6];  // a register, or ~k for constant k; an address comes first
  s32 count;        // of operands
  s32 guard;        // a predicate register, or -1
  s32 negated;
  s32 space;
  s32 target;  // of a branch
  s32 rejoin;  // where its two ways meet again
  s32 line;
};

struct Counts {
  u64 instructions;  // of warps
  u64 active_lanes;
  u64 wavefronts;  // passes through a multiprocessor's L1 cache or shared memory
  u64 requested;   // bytes of global memory, in whole sectors
  u64 uncached;
  u64 longest_warp;  // the most instructions that one has run in a launch
};

struct Launch {
  const Instruction* code;
  const u64* constants;
  u8* reached;  // a flag for each instruction
  char* parameters;
  char* memory;         // the device's
  const u8* allocated;  // a flag for each of its bytes
  void* history;        // for the watchman, or null
  Counts* counts;
  s64 length, constant_count, registers;
  s64 parameter_bytes, memory_bytes, shared_bytes, local_bytes;
  s64 cache_bytes;  // 0 if traffic is not counted
  u64 table_begin, table_bytes, table_cache_bytes;
  s64 blocks, threads, seed;
  u64 first_address;  // by which kernels know `memory`
};

struct Fault {
  std::string what;
};

// Lanes that are at one instruction, until they come to `rejoin`.
struct Path {
  s32 next, rejoin;
  u32 lanes;
};

struct Block;

struct Warp {
  Block* block;
  u32 number;  // in the block
  Register* registers;
  const Register* constants;
  std::vector<Path> paths;
  u32 active;
  const Instruction* barrier;  // at which it waits
  u64 instructions;

  const u64* read(s32 operand) const {
    return (operand < 0 ? constants[~operand] : registers[operand]).lane;
  }

  [[gnu::noinline]] void write(s32 operand, const u64* __restrict values) {
    u64* __restrict lanes = registers[operand].lane;
    const u64 mask = active;
    for (u64 lane = 0; lane < kWarp; ++lane)
      lanes[lane] = mask >> lane & 1 ? values[lane] : lanes[lane];
  }

  u32 lanes_where(s32 predicate) const {
    const u64* values = read(predicate);
    u64 lanes = 0;
    for (u64 lane = 0; lane < kWarp; ++lane) lanes |= (values[lane] & 1) << lane;
    return u32(lanes);
  }
};

template <class Visit>
void for_each_lane(u32 lanes, Visit visit) {
  for (; lanes; lanes &= lanes - 1) visit(std::countr_zero(lanes));
}

template <class T>
T from_bits(u64 bits) {
  if constexpr (std::is_same_v<T, f32>) return std::bit_cast<f32>(u32(bits));
  if constexpr (std::is_same_v<T, f64>) return std::bit_cast<f64>(bits);
  if constexpr (std::is_same_v<T, bool>) return bits & 1;
  return T(bits);
}

template <class T>
u64 to_bits(T value) {
  if constexpr (std::is_same_v<T, f32>) return std::bit_cast<u32>(value);
  if constexpr (std::is_same_v<T, f64>) return std::bit_cast<u64>(value);
  return u64(value);
}

}  // namespace ptx
