// Random numbers for many determinants at once: the same Philox, on vector lanes.
#pragma once

#include "../random.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace gpuqmc::host {

#ifdef __AVX2__
// Four 32-bit words, each in the low half of a 64-bit lane. The high halves are never read.
struct Lanes {
  __m256i value;

  Lanes() = default;
  explicit Lanes(__m256i lanes) : value(lanes) {}
  Lanes(u32 word) : value(_mm256_set1_epi32(int(word))) {}
  Lanes operator^(Lanes other) const { return Lanes(value ^ other.value); }
};

inline void multiply_wide(Lanes x, u32 factor, Lanes& high, Lanes& low) {
  low = Lanes(_mm256_mul_epu32(x.value, Lanes(factor).value));
  high = Lanes(_mm256_srli_epi64(low.value, 32));
}
#endif

// out[k] = draw(seed, step, hashes[k], attempts[k]), with attempt 0 if there are none.
inline void draw_many(u64 seed, u32 step, const u64* hashes, const u32* attempts, int count,
                      Random* __restrict out) {
  int k = 0;
#ifdef __AVX2__
  const auto draw_four = [&](int first) {
    const __m256i hash = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(hashes + first));
    const __m128i attempt =
        attempts ? _mm_loadu_si128(reinterpret_cast<const __m128i*>(attempts + first))
                 : _mm_setzero_si128();
    const Counter<Lanes> r = philox<Lanes>({Lanes(hash), Lanes(_mm256_srli_epi64(hash, 32)),
                                            Lanes(_mm256_cvtepu32_epi64(attempt)), step},
                                           seed);
    const __m256i xy = _mm256_blend_epi32(r.x.value, _mm256_slli_epi64(r.y.value, 32), 0xAA);
    const __m256i zw = _mm256_blend_epi32(r.z.value, _mm256_slli_epi64(r.w.value, 32), 0xAA);
    const __m256i even = _mm256_unpacklo_epi64(xy, zw), odd = _mm256_unpackhi_epi64(xy, zw);
    __m256i* pairs = reinterpret_cast<__m256i*>(out + first);
    _mm256_storeu_si256(pairs, _mm256_permute2x128_si256(even, odd, 0x20));
    _mm256_storeu_si256(pairs + 1, _mm256_permute2x128_si256(even, odd, 0x31));
  };
  for (; k + 4 <= count; k += 4) draw_four(k);
#endif
  for (; k < count; ++k) out[k] = draw(seed, step, hashes[k], attempts ? attempts[k] : 0);
}

}  // namespace gpuqmc::host
