// Branches, barriers, and what the lanes of a warp do together.
#pragma once

#include "memory.h"

namespace ptx {

// Lanes that part run in turn, and meet again at the branch's post-dominator.
inline void branch(Warp& warp, const Instruction& in) {
  const Path here = warp.paths.back();
  if (warp.active == here.lanes) {
    warp.paths.back().next = in.target;
    return;
  }
  if (here.rejoin == in.rejoin) {
    warp.paths.pop_back();
  } else {
    warp.paths.back().next = in.rejoin;
  }
  warp.paths.push_back({here.next, in.rejoin, here.lanes & ~warp.active});
  warp.paths.push_back({in.target, in.rejoin, warp.active});
}

// The last operand names the lanes that take part.
inline void require_whole(const Warp& warp, const Instruction& in) {
  if (warp.active != kAllLanes || u32(warp.read(in.operands[in.count - 1])[0]) != kAllLanes)
    throw Fault{"a collective of less than a whole warp"};
}

enum Shuffle { kIndexed, kUp, kDown };

// The operands are the result, whether its source was in range, the value, the lane or distance,
// and the limit.
template <Shuffle mode>
void shuffle(Warp& warp, const Instruction& in) {
  require_whole(warp, in);
  u64 results[kWarp], valid[kWarp];
  const u64 *values = warp.read(in.operands[2]), *steps = warp.read(in.operands[3]);
  if (u32(warp.read(in.operands[4])[0]) != (mode == kUp ? 0 : kWarp - 1))
    throw Fault{"a shuffle within a part of a warp"};
  for (int lane = 0; lane < kWarp; ++lane) {
    const int step = steps[lane] % kWarp;
    const int source = mode == kIndexed ? step : mode == kUp ? lane - step : lane + step;
    valid[lane] = source >= 0 && source < kWarp;
    results[lane] = u32(values[valid[lane] ? source : lane]);
  }
  warp.write(in.operands[0], results), warp.write(in.operands[1], valid);
}

inline void define_control(Operations& all) {
  all["bra"] = all["bra.uni"] = all["ret"] = branch;
  all["shfl.sync.idx.b32"] = shuffle<kIndexed>;
  all["shfl.sync.up.b32"] = shuffle<kUp>;
  all["shfl.sync.down.b32"] = shuffle<kDown>;
  all["vote.sync.ballot.b32"] = [](Warp& warp, const Instruction& in) {
    require_whole(warp, in);
    const u32 votes = warp.lanes_where(in.operands[1]);
    std::fill_n(warp.registers[in.operands[0]].lane, kWarp, votes);
  };
  all["bar.warp.sync"] = [](Warp& warp, const Instruction& in) {
    require_whole(warp, in);
    warp.block->watchman.warp_barrier(warp.number);
  };
  all["bar.sync"] = [](Warp& warp, const Instruction& in) {
    if (warp.active != kAllLanes) throw Fault{"a barrier that only some lanes reach"};
    warp.barrier = &in;
  };
}

}  // namespace ptx
