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

// Two vectors side by side, so that one's products hide the other's latency.
struct Pair {
  Lanes a, b;

  Pair() = default;
  Pair(Lanes first, Lanes second) : a(first), b(second) {}
  Pair(u32 word) : a(word), b(word) {}
  Pair operator^(Pair other) const { return {a ^ other.a, b ^ other.b}; }
};

inline void multiply_wide(Pair x, u32 factor, Pair& high, Pair& low) {
  multiply_wide(x.a, factor, high.a, low.a);
  multiply_wide(x.b, factor, high.b, low.b);
}
#endif

// Word w of draw(seed, step, hashes[k], attempts[k]) goes to out[w][k], for the first kWords. With
// no attempts, each is number 0. meanwhile(k) may prefetch for eight items, as this uses no memory.
template <int kWords, int kLength, class Meanwhile>
void draw_many(u64 seed, u32 step, const u64* hashes, const u32* attempts, int count,
               u32 (&out)[kWords][kLength], Meanwhile meanwhile) {
  int k = 0;
#ifdef __AVX2__
  const auto draw_four = [&](int first) {
    const __m256i hash = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(hashes + first));
    const __m128i attempt =
        attempts ? _mm_loadu_si128(reinterpret_cast<const __m128i*>(attempts + first))
                 : _mm_setzero_si128();
    return Counter<Lanes>{Lanes(hash), Lanes(_mm256_srli_epi64(hash, 32)),
                          Lanes(_mm256_cvtepu32_epi64(attempt)), step};
  };
  for (; k + 8 <= count; k += 8) {
    meanwhile(k);
    const Counter<Lanes> a = draw_four(k), b = draw_four(k + 4);
    const Counter<Pair> r = philox<Pair>({{a.x, b.x}, {a.y, b.y}, {a.z, b.z}, {a.w, b.w}}, seed);
    const Pair words[] = {r.x, r.y, r.z, r.w};
    for (int w = 0; w < kWords; ++w) {
      const __m256 mixed = _mm256_shuffle_ps(_mm256_castsi256_ps(words[w].a.value),
                                             _mm256_castsi256_ps(words[w].b.value), 0x88);
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(out[w] + k),
                          _mm256_permute4x64_epi64(_mm256_castps_si256(mixed), 0xD8));
    }
  }
#endif
  for (; k < count; ++k) {
    const Random random = draw(seed, step, hashes[k], attempts ? attempts[k] : 0);
    const u32 words[] = {random.x, random.y, random.z, random.w};
    for (int w = 0; w < kWords; ++w) out[w][k] = words[w];
  }
}

}  // namespace gpuqmc::host
