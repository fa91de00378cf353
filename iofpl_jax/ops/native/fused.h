// What the fused kernels share. Each is the forward pass of one pure JAX function, which fused.py names.
#pragma once

#include <cmath>
#include <vector>

#include "handler.h"

namespace iofpl {

struct Map {
  float* data;
  int64_t batch, height, width, channels;

  int64_t line() const { return width * channels; }
  int64_t size() const { return batch * height * line(); }
  float* At(int64_t image, int64_t y, int64_t x = 0) const { return data + ((image * height + y) * width + x) * channels; }
  // With the edge repeated.
  float* Near(int64_t image, int64_t y, int64_t x = 0) const {
    return At(image, std::clamp<int64_t>(y, 0, height - 1), std::clamp<int64_t>(x, 0, width - 1));
  }
};

// A map in scratch memory, on the grid of another.
struct Temporary : Scratch, Map {
  Temporary(const Map& grid, int64_t channels)
      : Scratch(grid.batch * grid.height * grid.width * channels), Map{get(), grid.batch, grid.height, grid.width, channels} {}
};

struct Call {
  ffi::ThreadPool& pool;
  std::vector<Map> in;
  Map out;
  ffi::Dictionary options;

  int64_t Whole(const char* name) const { return options.get<int64_t>(name).value(); }
  float Real(const char* name) const { return options.get<float>(name).value(); }

  // Runs task(simd, image, y) for each row of `map`.
  template <class Task>
  void ForRows(const Map& map, const Task& task) const {
    ParallelFor(pool, map.batch * map.height, [&](auto simd, int64_t row) { task(simd, row / map.height, row % map.height); });
  }
};

XLA_FFI_Error* RunFused(XLA_FFI_CallFrame* frame, void (*kernel)(const Call&));

#define IOFPL_FUSED(name, kernel) \
  IOFPL_EXPORT XLA_FFI_Error* iofpl_##name(XLA_FFI_CallFrame* frame) { return RunFused(frame, kernel); }

inline float Leaky(float x, float slope) { return x * (x < 0 ? slope : 1.f); }

// ops.filters.smooth.
void Smooth(const Call& call, const Map& from, const Map& to);

}  // namespace iofpl
