// The two methods, Adaptive and Linked. A kernel that differs between them is a template, which is
// compiled once for each. It asks its method for:
//
//     effort                         a row's attempts for each walker
//     draw                           an attempt's excitation
//     bits_of_row, is_perhaps_open   which targets are open to a non-initiator, in the filter
//     make_spawn, judge              a spawn's record, and the exact initiator rule
//     shift_at_death                 S_i
//     pace                           the share of its change that a row takes
//     least_weight, newborn          the rounding of small weights
#pragma once

#include "adaptive.h"
#include "linked.h"

namespace gpuqmc {

// Calls work(method). A launch does so once, outside its loops.
template <class Work>
KERNEL_FN void with_method(const Context& c, Work work) {
  c.step.method == kLinkedMethod ? work(Linked{}) : work(Adaptive{});
}

}  // namespace gpuqmc
