// Adds a few rows from the host to the list, which stays on the device.
#pragma once

#include "loops.h"

namespace gpuqmc::device {

// The row before which each determinant would go, or -1 if it is listed.
template <class Codec>
KERNEL_FN void locate(const Index& list, i64 count, const u64* keys, const u64* hashes,
                      i64* places) {
  for_each_item(count, [&](i64 k) {
    i64 place = first_not(0, list.count, [&](i64 row) { return list.hashes[row] < hashes[k]; });
    UNROLL(1)
    for (i64 row = place; row < list.count && list.hashes[row] == hashes[k]; ++row)
      if (key_at<Codec>(list.keys, row) == key_at<Codec>(keys, k)) place = -1;
    places[k] = place;
  });
}

// Copies a column, whose rows have `width` words, with the added rows at these ascending places.
KERNEL_FN void splice(i64 rows, i64 width, const u32* old, i64 count, const u32* added,
                      const i64* places, u32* to) {
  for_each_item(rows, [&](i64 row) {
    const i64 k = first_not(0, count, [&](i64 k) { return places[k] < row; });
    const u32* from = k < count && places[k] == row ? added + k * width : old + (row - k) * width;
    UNROLL(1)
    for (i64 word = 0; word < width; ++word) to[row * width + word] = from[word];
  });
}

}  // namespace gpuqmc::device
