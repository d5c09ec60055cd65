// CUDA's keywords and built-in functions, for g++. Included before the kernels' source.
#pragma once

#include <climits>
#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

#include "runtime.h"

#define __CUDACC__
#define __CUDA_ARCH__ 900
#define __device__
#define __global__
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)
// The kernels write `static` or `extern` before it. Blocks run in turn, so one copy serves all.
#define __shared__

#define threadIdx (emulation::position().thread)
#define blockIdx (emulation::position().block)
#define blockDim (emulation::position().threads)
#define gridDim (emulation::position().blocks)

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline float __fsqrt_rn(float x) { return sqrtf(x); }
inline unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
inline unsigned long long __umul64hi(unsigned long long x, unsigned long long y) {
  return (unsigned __int128)x * y >> 64;
}
// A GPU saturates.
inline long long __float2ll_rn(float x) {
  return x >= 0x1p63f ? LLONG_MAX : x > -0x1p63f ? llrintf(x) : LLONG_MIN;
}

#define UNWATCHED __attribute__((no_sanitize_thread, noinline))

template <class Unsigned>
UNWATCHED Unsigned atomicAdd(Unsigned* sum, Unsigned term) {
  emulation::atomic_access(sum, sizeof *sum);
  return (*sum += term) - term;
}

UNWATCHED inline long long atomicMax(long long* peak, long long value) {
  emulation::atomic_access(peak, sizeof *peak);
  const long long old = *peak;
  if (value > old) *peak = value;
  return old;
}

inline void __syncthreads(int line = __builtin_LINE()) { emulation::block_barrier(line); }
inline void __syncwarp(int line = __builtin_LINE()) { emulation::warp_barrier(line); }

inline unsigned __ballot_sync(unsigned mask, bool vote, int line = __builtin_LINE()) {
  return emulation::ballot(mask, vote, line);
}

template <class T>
T __shfl_sync(unsigned mask, T value, int source, int line = __builtin_LINE()) {
  static_assert(std::is_integral_v<T> && sizeof(T) >= 4);
  return T(emulation::shuffle(mask, value, source & 31, line));
}

// A lane whose source is off the end of the warp keeps its own value.
template <class T>
T __shfl_up_sync(unsigned mask, T value, unsigned distance, int line = __builtin_LINE()) {
  const unsigned lane = threadIdx.x % 32;
  return __shfl_sync(mask, value, lane >= distance ? lane - distance : lane, line);
}

template <class T>
T __shfl_down_sync(unsigned mask, T value, unsigned distance, int line = __builtin_LINE()) {
  const unsigned lane = threadIdx.x % 32;
  return __shfl_sync(mask, value, lane + distance < 32 ? lane + distance : lane, line);
}

namespace gpuqmc::device {
alignas(16) unsigned dynamic_shared[emulation::kMostSharedBytes / sizeof(unsigned)];
}

// The linker's marks: the library's constants, and then its variables, which are shared memory.
extern "C" __attribute__((visibility("hidden"))) char __ehdr_start[], __bss_start[], _end[];

#define EXPORTED extern "C" __attribute__((visibility("default")))

EXPORTED UNWATCHED void describe_image(emulation::Image* image) {
  *image = {__ehdr_start, __bss_start, _end,
            reinterpret_cast<char*>(gpuqmc::device::dynamic_shared)};
}

namespace emulation {

template <class... Parameters, size_t... Places>
UNWATCHED void call(void (*kernel)(Parameters...), void** arguments,
                    std::index_sequence<Places...>) {
  kernel(*static_cast<Parameters*>(arguments[Places])...);
}

}  // namespace emulation

#define ENTRY(kernel, parameters)                                               \
  EXPORTED void call_##kernel(void** arguments) {                               \
    emulation::call(kernel, arguments, std::make_index_sequence<parameters>()); \
  }
