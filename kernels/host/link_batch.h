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
    links_[size_] = link, lost_[size_] = lost;
    if (++size_ == kSize) weigh();
  }

  void finish(u64 stripe) {
    weigh();
    for (int place = 0; place < kLinkPlaces; ++place)
      if (sums_[place]) add_to_link(c, stripe, place, sums_[place]);
  }

 private:
  static constexpr int kSize = 64, kLine = 16;  // the second in floats

  [[gnu::noinline, gnu::flatten]] void weigh() {
    int of_level[5][kSize], counts[5] = {};
    for (int k = 0; k < size_; ++k) {
      reduce(c, lost_[k].bits, weighing_random(c, lost_[k].hash), reduced_[k]);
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
        add_link_terms(links_[k], lost_[k].amplitude, coefficient_of(c, reduced_[k]),
                       [&](int place, i64 term) { sums_[place] += term; });
      }
    size_ = 0;
  }

  const Context& c;
  int size_ = 0;
  Link links_[kSize];
  Child<Codec> lost_[kSize];
  Reduced reduced_[kSize];
  i64 sums_[kLinkPlaces] = {};
};

}  // namespace gpuqmc::host
