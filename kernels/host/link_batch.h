// The CPU's weighing of rejected spawns. They wait until there are enough to have many reads of
// the tables in flight at once, and to take each level in a loop of its own.
#pragma once

#include "../links.h"

namespace gpuqmc::host {

template <class Codec>
class LinkBatch {
 public:
  explicit LinkBatch(const Context& context) : c(context) {}

  void add(Link link, const Child<Codec>& lost) {
    const Rejected rejected{link, level_of(c, lost.bits), lost.amplitude};
    for_each_part(c, lost.bits, weighing_random(c, lost.hash),
                  [&](int reference, const auto& bits, float factor, u32 random) {
                    rejected_[size_] = rejected, parts_[size_] = {reference, factor, random, bits};
                    if (++size_ == kSize) weigh();
                  });
  }

  void finish(u64 stripe) {
    weigh();
    for (int place = 0; place < kLinkPlaces; ++place)
      if (sums_[place]) add_to_link(c, stripe, place, sums_[place]);
  }

 private:
  static constexpr int kSize = 64, kLine = 16;  // the second in floats

  struct Part {
    int reference;
    float factor;
    u32 random;
    typename Codec::Determinant bits;
  };

  [[gnu::noinline, gnu::flatten]] void weigh() {
    int of_level[5][kSize], counts[5] = {};
    for (int k = 0; k < size_; ++k) {
      const Part& part = parts_[k];
      reduce(c, part.reference, part.bits, part.factor, part.random, reduced_[k]);
      const int level = reduced_[k].x.level;
      of_level[level][counts[level]++] = k;
    }
    for (int n = 0; n < counts[3]; ++n)
      for_each_parting(c, reduced_[of_level[3][n]].x, [&](const Parting& p) {
        for (int first = 0; first < c.cluster.width; first += kLine)
          prefetch(p.two_holes + first), prefetch(p.two_particles + first);
      });
    for (const int level : {4, 2, 1, 0, 3})
      for (int n = 0; n < counts[level]; ++n) {
        const int k = of_level[level][n];
        rejected_[k].add_terms(coefficient_of(c, reduced_[k]),
                               [&](int place, i64 term) { sums_[place] += term; });
      }
    size_ = 0;
  }

  const Context& c;
  int size_ = 0;
  Rejected rejected_[kSize];
  Part parts_[kSize];
  Reduced reduced_[kSize];
  i64 sums_[kLinkPlaces] = {};
};

}  // namespace gpuqmc::host
