// Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11).
#pragma once

#include "platform.h"

namespace gpuqmc {

template <class Word>
struct Counter {
  Word x, y, z, w;
};
using Random = Counter<u32>;

KERNEL_FN void multiply_wide(u32 x, u32 factor, u32& high, u32& low) {
  const u64 product = u64(x) * factor;
  high = u32(product >> 32), low = u32(product);
}

template <class Word = u32>
KERNEL_FN Counter<Word> philox(Counter<Word> counter, u64 key) {
  u32 key_low = u32(key), key_high = u32(key >> 32);
  UNROLL(10)
  for (int round = 0; round < 10; ++round) {
    Word x_high, x_low, z_high, z_low;
    multiply_wide(counter.x, 0xD2511F53u, x_high, x_low);
    multiply_wide(counter.z, 0xCD9E8D57u, z_high, z_low);
    counter = {z_high ^ (counter.y ^ key_low), z_low, x_high ^ (counter.w ^ key_high), x_low};
    key_low += 0x9E3779B9u;
    key_high += 0xBB67AE85u;
  }
  return counter;
}

// The seed stands for the user's seed, the replica and the purpose.
KERNEL_FN Random draw(u64 seed, u32 step, u64 determinant_hash, u32 attempt) {
  return philox({u32(determinant_hash), u32(determinant_hash >> 32), attempt, step}, seed);
}

// In [0, 1), exactly.
KERNEL_FN float uniform(u32 random) { return float(i32(random >> 8)) * (1.0f / (1 << 24)); }

// In [0, n). The low half of the product is uniform too, and is left in `random`.
KERNEL_FN u32 take_below(u32& random, u32 n) {
  const u64 product = u64(random) * n;
  random = u32(product);
  return u32(product >> 32);
}

// Below the floor, |x| becomes the floor or 0, and keeps its mean.
KERNEL_FN float round_stochastically(float x, float floor, u32 random) {
  const float rounded = uniform(random) * floor < magnitude(x) ? with_sign(floor, x) : 0.0f;
  return magnitude(x) < floor ? rounded : x;
}

}  // namespace gpuqmc
