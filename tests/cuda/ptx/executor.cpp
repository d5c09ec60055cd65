// Runs a launch: blocks one after another, and their warps from barrier to barrier, both shuffled.
#include <numeric>
#include <random>

#include "control.h"

namespace ptx {
namespace {

constexpr int kSpoilt = 0xA5;  // not zeros, which a kernel might rely on

// Until it ends, or comes to a barrier.
void advance(Warp& warp) {
  const Launch& launch = warp.block->launch;
  while (!warp.paths.empty() && !warp.barrier) {
    Path& path = warp.paths.back();
    if (path.next == path.rejoin) {
      warp.paths.pop_back();
      continue;
    }
    launch.reached[path.next] = 1;
    const Instruction& in = launch.code[path.next++];
    ++launch.counts->instructions, ++warp.instructions;
    launch.counts->active_lanes += std::popcount(path.lanes);
    warp.active = path.lanes;
    if (in.guard >= 0) warp.active &= warp.lanes_where(in.guard) ^ -u32(in.negated);
    try {
      if (warp.active) in.operation(warp, in);
    } catch (Fault& fault) {
      fault.what += ", at line " + std::to_string(in.line) + " of the PTX";
      throw;
    }
  }
  launch.counts->longest_warp = std::max(launch.counts->longest_warp, warp.instructions);
}

void run_block(Block& block, u32 number, std::vector<Warp>& warps, std::minstd_rand& random) {
  const Launch& launch = block.launch;
  block.watchman.begin_block(number);
  std::fill(block.shared.begin(), block.shared.end(), kSpoilt);
  std::fill(block.local.begin(), block.local.end(), kSpoilt);
  for (Warp& warp : warps) {
    warp.paths = {{0, s32(launch.length), kAllLanes}};
    warp.instructions = 0;
    for (int lane = 0; lane < kWarp; ++lane) {
      const s64 special[] = {warp.number * kWarp + lane, launch.threads, number, launch.blocks};
      for (int k = 0; k < 4; ++k) warp.registers[k].lane[lane] = special[k];
    }
  }
  while (true) {
    std::shuffle(warps.begin(), warps.end(), random);
    for (Warp& warp : warps) advance(warp);
    const Instruction* barrier = warps[0].barrier;
    for (Warp& warp : warps)
      if (std::exchange(warp.barrier, nullptr) != barrier)
        throw Fault{"some warps wait at a barrier that others never reach"};
    if (!barrier) return;
    block.watchman.block_barrier();
  }
}

void run(const Launch& launch, u32& clock) {
  Block block(launch, clock);
  std::vector<Register> constants(launch.constant_count);
  for (s64 k = 0; k < launch.constant_count; ++k)
    std::fill_n(constants[k].lane, kWarp, launch.constants[k]);
  Register spoilt;
  std::memset(&spoilt, kSpoilt, sizeof spoilt);
  std::vector<Register> registers(launch.threads / kWarp * launch.registers, spoilt);
  std::vector<Warp> warps;
  for (u32 number = 0; number < launch.threads / kWarp; ++number)
    warps.push_back({&block, number, &registers[number * launch.registers], constants.data()});

  std::minstd_rand random(launch.seed);
  std::vector<u32> order(launch.blocks);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  for (const u32 number : order) run_block(block, number, warps, random);
}

}  // namespace

// Null for an instruction that is not known.
extern "C" Operation find_operation(const char* name) {
  static const Operations known = [] {
    Operations all;
    define_arithmetic(all), define_memory(all), define_control(all);
    return all;
  }();
  const auto found = known.find(name);
  return found == known.end() ? nullptr : found->second;
}

// Leaves what went wrong, if anything did, in `complaint`.
extern "C" void run_launch(const Launch* launch, u32* clock, char* complaint, size_t size) {
  try {
    run(*launch, *clock);
  } catch (const Fault& fault) {
    fault.what.copy(complaint, size - 1);
  }
}

}  // namespace ptx
