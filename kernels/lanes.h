// Eight floats. Sums run in these, so that a CPU's vectors and a GPU's scalars add in one order.
#pragma once

#include "platform.h"

namespace gpuqmc {

#ifdef __CUDACC__
struct alignas(16) Lanes {
  float element[8];

  KERNEL_FN float operator[](int k) const { return element[k]; }
};

template <class Element>
KERNEL_FN Lanes lanes_of(Element element) {
  Lanes lanes;
  for (int k = 0; k < 8; ++k) lanes.element[k] = element(k);
  return lanes;
}

KERNEL_FN Lanes operator-(const Lanes& x, const Lanes& y) {
  return lanes_of([&](int k) { return x[k] - y[k]; });
}
KERNEL_FN Lanes operator*(const Lanes& x, const Lanes& y) {
  return lanes_of([&](int k) { return x[k] * y[k]; });
}
KERNEL_FN Lanes operator*(const Lanes& x, float y) {
  return lanes_of([&](int k) { return x[k] * y; });
}
KERNEL_FN void operator+=(Lanes& x, const Lanes& y) {
  x = lanes_of([&](int k) { return x[k] + y[k]; });
}
KERNEL_FN void add_magnitudes(Lanes& sum, const Lanes& x) {
  sum += lanes_of([&](int k) { return magnitude(x[k]); });
}
#else
typedef float Lanes __attribute__((vector_size(32), aligned(4), may_alias));

KERNEL_FN void add_magnitudes(Lanes& sum, const Lanes& x) {
  typedef i32 Words __attribute__((vector_size(32)));
  sum += Lanes(Words(x) & 0x7FFFFFFF);
}
#endif

// At a multiple of 16 bytes.
KERNEL_FN const Lanes& lanes_at(const float* p) { return *reinterpret_cast<const Lanes*>(p); }

KERNEL_FN float sum_of(const Lanes& x) {
  return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}

}  // namespace gpuqmc
