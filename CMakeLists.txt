cmake_minimum_required(VERSION 3.18)
project(gpuqmc LANGUAGES CXX)

if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 10)
  message(FATAL_ERROR "gpuqmc needs GCC 10 or later, or clang, and ${CMAKE_CXX_COMPILER} is GCC "
                      "${CMAKE_CXX_COMPILER_VERSION}: load a newer one, and name it in CXX")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

function(add_kernels name)
  nanobind_add_module(${name} STABLE_ABI NOMINSIZE NOSTRIP NB_DOMAIN gpuqmc_${name}
                      kernels/host/module.cpp)
  target_compile_definitions(${name} PRIVATE GPUQMC_MODULE=${name})
  # No fused multiply-add: every backend must round alike. The other two change no result.
  target_compile_options(${name} PRIVATE -ffp-contract=off -fno-math-errno -fno-trapping-math ${ARGN})
  # GCC 12 may address a loop's stores from a null base, think that they never happen, and drop the
  # call of their function.
  target_compile_options(${name} PRIVATE -fno-delete-null-pointer-checks)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION _gpuqmc_kernels)
endfunction()

# Ask the compiler, since a Mac builds for either processor and may name the other.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" FOR_X86_64)
if(FOR_X86_64)
  add_kernels(avx2 -mavx2 -mbmi -mbmi2 -mpopcnt)
  add_kernels(portable -O1)  # here only a fallback for old CPUs: a quicker install matters more
else()
  add_kernels(portable)
endif()

# Every install compiles nanobind, whose speed does not matter to us. As one file it costs half.
foreach(library nanobind-static nanobind-static-abi3)
  if(TARGET ${library})
    set_target_properties(${library} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
    target_compile_options(${library} PRIVATE -O1)
  endif()
endforeach()

# NVRTC compiles these on the user's machine. They stand in a package of their own, with the
# extension, so that a checkout in the working directory cannot hide them.
install(DIRECTORY kernels/ DESTINATION _gpuqmc_kernels/source PATTERN host EXCLUDE)
