// The few primitives that CUDA and host C++ spell differently. Each gives the same bits on both.
#pragma once

namespace gpuqmc {

using u8 = unsigned char;
using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

constexpr u32 kBitsOfOne = 0x3F800000;  // as a float

#define PRAGMA(text) _Pragma(#text)

#ifdef __CUDACC__
#define KERNEL_FN __device__ __forceinline__
#define UNROLL(times) PRAGMA(unroll times)
#define ROLLED_ON_GPU UNROLL(1)  // copies of a long body would only slow NVRTC down
#define UNROLLED_ON_CPU(times) UNROLL(1)
constexpr bool kOnGpu = true;

KERNEL_FN int count_bits(u64 x) { return __popcll(x); }
KERNEL_FN int lowest_bit(u64 x) { return __ffsll(x) - 1; }
KERNEL_FN u64 multiply_high(u64 x, u64 y) { return __umul64hi(x, y); }
KERNEL_FN i64 nearest_integer(float x) { return __float2ll_rn(x); }
KERNEL_FN u32 float_bits(float x) { return __float_as_uint(x); }
KERNEL_FN float float_of_bits(u32 bits) { return __uint_as_float(bits); }
KERNEL_FN float magnitude(float x) { return fabsf(x); }
KERNEL_FN float square_root(float x) { return __fsqrt_rn(x); }
KERNEL_FN i32 atomic_add(i32* sum, i32 x) { return atomicAdd(reinterpret_cast<u32*>(sum), u32(x)); }
KERNEL_FN float with_sign(float x, float sign) { return copysignf(x, sign); }
KERNEL_FN i64 atomic_add(i64* sum, i64 x) { return atomicAdd(reinterpret_cast<u64*>(sum), u64(x)); }
KERNEL_FN void prefetch(const void*) {}
KERNEL_FN void store_bytes(u8* out, u64 bytes) {
  for (int k = 0; k < 8; ++k) out[k] = u8(bytes >> 8 * k);
}
#else
#define KERNEL_FN inline
#define UNROLL(times) PRAGMA(GCC unroll times)
#define ROLLED_ON_GPU
#define UNROLLED_ON_CPU(times) UNROLL(times)
constexpr bool kOnGpu = false;
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

KERNEL_FN int count_bits(u64 x) { return __builtin_popcountll(x); }
KERNEL_FN int lowest_bit(u64 x) { return __builtin_ctzll(x); }
KERNEL_FN u64 multiply_high(u64 x, u64 y) { return u64((unsigned __int128)x * y >> 64); }
KERNEL_FN i64 nearest_integer(float x) { return __builtin_llrintf(x); }
KERNEL_FN u32 float_bits(float x) {
  u32 bits;
  __builtin_memcpy(&bits, &x, sizeof bits);  // GCC 10 has no __builtin_bit_cast
  return bits;
}
KERNEL_FN float float_of_bits(u32 bits) {
  float x;
  __builtin_memcpy(&x, &bits, sizeof x);
  return x;
}
KERNEL_FN float magnitude(float x) { return __builtin_fabsf(x); }
KERNEL_FN float square_root(float x) { return __builtin_sqrtf(x); }
KERNEL_FN i32 atomic_add(i32* sum, i32 x) { return __atomic_fetch_add(sum, x, __ATOMIC_RELAXED); }
KERNEL_FN float with_sign(float x, float sign) { return __builtin_copysignf(x, sign); }
KERNEL_FN i64 atomic_add(i64* sum, i64 x) { return __atomic_fetch_add(sum, x, __ATOMIC_RELAXED); }
KERNEL_FN void prefetch(const void* address) { __builtin_prefetch(address); }
KERNEL_FN void store_bytes(u8* out, u64 bytes) { __builtin_memcpy(out, &bytes, 8); }
#endif

template <class T>
KERNEL_FN T smaller(T x, T y) {
  return x < y ? x : y;
}

template <class T>
KERNEL_FN T larger(T x, T y) {
  return x > y ? x : y;
}

}  // namespace gpuqmc
