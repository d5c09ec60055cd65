// A libcuda.so.1 that runs nothing, and prints what the real cuda-python hands it.
#include <dlfcn.h>

#include <cstdio>
#include <cstring>

extern "C" {

int cuGetProcAddress_v2(const char* name, void** function, int, unsigned long long, int*) {
  *function = dlsym(dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD), name);
  return 0;
}

int cuInit(unsigned) { return 0; }
int cuDriverGetVersion(int* version) { return *version = 13000, 0; }
int cuDeviceGetCount(int* count) { return *count = 2, 0; }
int cuDeviceGet(int* device, int number) { return *device = number, 0; }
int cuDeviceGetName(char* name, int, int device) { return sprintf(name, "Card %d", device), 0; }
int cuDeviceGetUuid(char* uuid, int) { return memset(uuid, 0xAB, 16), 0; }
int cuDevicePrimaryCtxRetain(long* context, int) { return *context = 11, 0; }
int cuCtxSetCurrent(long context) { return context != 11; }
int cuCtxSynchronize() { return 0; }
int cuModuleLoadData(long* module, const char* image) { return *module = 12, image[1] != 'E'; }
int cuModuleUnload(long module) { return printf("unloaded %ld\n", module), 0; }

// The numbers are those of cuda.h.
int cuDeviceGetAttribute(int* value, int attribute, int) {
  *value = attribute == 75 ? 9 : attribute == 16 ? 132 : attribute == 97 ? 100000 : 0;
  return 0;
}

int cuFuncGetAttribute(int* value, int attribute, long) {
  return *value = attribute == 0 ? 512 : 40000, 0;
}

int cuFuncSetAttribute(long, int attribute, int value) {
  return printf("attribute %d %d\n", attribute, value), 0;
}

int cuModuleGetFunction(long* function, long module, const char* name) {
  return *function = 13, module != 12 || strcmp(name, "gpuqmc_move");
}

int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, long, int, size_t) {
  return *blocks = 2, 0;
}

int cuLaunchKernel(long function, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned,
                   unsigned, unsigned shared, long stream, long** arguments, void*) {
  printf("launch %ld %u %u %u %ld", function, blocks, threads, shared, stream);
  printf(" with %ld %ld %ld %ld\n", *arguments[0], *arguments[1], *arguments[2], *arguments[3]);
  return 0;
}
}
