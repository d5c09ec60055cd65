// Order-independent sums: every term is rounded to an integer before it is added.
#pragma once

#include "records.h"

namespace gpuqmc {

constexpr float kWeightScale = float(1ll << kWeightBits);
constexpr float kTallyScale = float(1ll << kTallyBits);
// No weight or spawn may pass this. It leaves room for a sum to be seen growing before it wraps.
constexpr float kLargestWeight = float(1ll << 38);

KERNEL_FN i64 to_fixed(float weight) { return nearest_integer(weight * kWeightScale); }
KERNEL_FN float from_fixed(i64 sum) { return float(sum) * (1 / kWeightScale); }

// Wraps round, where signed addition would be undefined.
KERNEL_FN void add_to(i64& sum, i64 term) { sum = i64(u64(sum) + u64(term)); }
KERNEL_FN void raise_to(i64& peak, i64 value) { peak = larger(peak, value); }

// True for NaN too.
KERNEL_FN bool overflows(float weight) { return !(magnitude(weight) < kLargestWeight); }

constexpr int kSumFields = sizeof(Sums) / sizeof(i64);
constexpr int kTotalFields = sizeof(Totals) / sizeof(i64);

}  // namespace gpuqmc
