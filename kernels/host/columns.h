// Records of four words, gathered from a table into four arrays, which a loop can then vectorise.
#pragma once

#include <cstring>

#include "../platform.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace gpuqmc::host {

template <class A, class B, class C, class D, int kLength>
struct alignas(32) Columns {
  A first[kLength];
  B second[kLength];
  C third[kLength];
  D fourth[kLength];

  // Eight loads and a transposition beat the CPU's own gathers, which take a word at a time.
  template <class Record>
  void gather(const Record* table, const i32* places, int count) {
    static_assert(sizeof(Record) == 16 && sizeof(Columns) == 16 * kLength);
    int k = 0;
#ifdef __AVX2__
    for (; k + 8 <= count; k += 8) {
      const auto two = [&](int lane) {
        return _mm256_loadu2_m128(reinterpret_cast<const float*>(table + places[k + lane + 4]),
                                  reinterpret_cast<const float*>(table + places[k + lane]));
      };
      const __m256 r0 = two(0), r1 = two(1), r2 = two(2), r3 = two(3);
      const __m256 low01 = _mm256_unpacklo_ps(r0, r1), high01 = _mm256_unpackhi_ps(r0, r1);
      const __m256 low23 = _mm256_unpacklo_ps(r2, r3), high23 = _mm256_unpackhi_ps(r2, r3);
      _mm256_store_ps(reinterpret_cast<float*>(first + k), _mm256_shuffle_ps(low01, low23, 0x44));
      _mm256_store_ps(reinterpret_cast<float*>(second + k), _mm256_shuffle_ps(low01, low23, 0xEE));
      _mm256_store_ps(reinterpret_cast<float*>(third + k), _mm256_shuffle_ps(high01, high23, 0x44));
      _mm256_store_ps(reinterpret_cast<float*>(fourth + k),
                      _mm256_shuffle_ps(high01, high23, 0xEE));
    }
#endif
    for (; k < count; ++k) {
      const u8* record = reinterpret_cast<const u8*>(table + places[k]);
      std::memcpy(first + k, record, 4);
      std::memcpy(second + k, record + 4, 4);
      std::memcpy(third + k, record + 8, 4);
      std::memcpy(fourth + k, record + 12, 4);
    }
  }
};

}  // namespace gpuqmc::host
