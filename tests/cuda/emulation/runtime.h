// What the emulated kernels and Python ask of the runtime.
#pragma once

#pragma GCC visibility push(default)
namespace emulation {

constexpr long kMostSharedBytes = 228 * 1024;

struct Dimension {
  unsigned x;
};

struct Position {
  Dimension thread, block, threads, blocks;
};

// Where a compiled module lies in memory.
struct Image {
  char* begin;
  char* shared;
  char* end;
  char* dynamic_shared;
};

struct Launch {
  void (*entry)(void**);
  void** arguments;
  Image image;
  char* memory;           // the device's
  const char* allocated;  // a flag for each of its bytes
  void* history;          // 16 bytes for each, at first zeros
  long memory_bytes;
  long blocks, threads, shared_bytes, seed;
};

// Never changes within a thread.
__attribute__((const)) Position position();

void block_barrier(int line);
void warp_barrier(int line);
unsigned ballot(unsigned mask, bool vote, int line);
unsigned long long shuffle(unsigned mask, unsigned long long value, int source, int line);
void atomic_access(void* address, int bytes);

}  // namespace emulation
#pragma GCC visibility pop
