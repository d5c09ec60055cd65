// Long sums run in eight lanes, so that a CPU's vectors and a GPU's scalars add in one order. A GPU
// has registers for only half of them at a time.
#pragma once

#include "platform.h"

namespace gpuqmc {

#ifdef __CUDACC__
struct alignas(16) Lanes {
  float element[4];

  KERNEL_FN float operator[](int k) const { return element[k]; }
};

template <class Element>
KERNEL_FN Lanes lanes_of(Element element) {
  return {{element(0), element(1), element(2), element(3)}};
}

KERNEL_FN Lanes operator-(Lanes x, Lanes y) {
  return lanes_of([&](int k) { return x[k] - y[k]; });
}
KERNEL_FN Lanes operator*(Lanes x, Lanes y) {
  return lanes_of([&](int k) { return x[k] * y[k]; });
}
KERNEL_FN Lanes operator*(Lanes x, float y) {
  return lanes_of([&](int k) { return x[k] * y; });
}
KERNEL_FN void operator+=(Lanes& x, Lanes y) {
  x = lanes_of([&](int k) { return x[k] + y[k]; });
}
KERNEL_FN void add_magnitudes(Lanes& sum, Lanes x) {
  sum += lanes_of([&](int k) { return magnitude(x[k]); });
}

// add(lane, sum) takes the `Lanes` that begin at lane, lane + 8, and so on.
template <class Add>
KERNEL_FN float sum_in_lanes(Add add) {
  Lanes both{};
  UNROLL(1)
  for (int lane = 0; lane < 8; lane += 4) {
    Lanes half{};
    add(lane, half);
    both += half;
  }
  return (both[0] + both[2]) + (both[1] + both[3]);
}
#else
typedef float Lanes __attribute__((vector_size(32), aligned(4), may_alias));

KERNEL_FN void add_magnitudes(Lanes& sum, const Lanes& x) {
  typedef i32 Words __attribute__((vector_size(32)));
  sum += Lanes(Words(x) & 0x7FFFFFFF);
}

template <class Add>
KERNEL_FN float sum_in_lanes(Add add) {
  Lanes x{};
  add(0, x);
  return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}
#endif

// At a multiple of 16 bytes.
KERNEL_FN const Lanes& lanes_at(const float* p) { return *reinterpret_cast<const Lanes*>(p); }

}  // namespace gpuqmc
