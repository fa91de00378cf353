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

// Where a pixel lands.
struct Match {
  Match(const Map& flow, int64_t image, int64_t row, int64_t column) : Match(flow, row, column, flow.At(image, row, column)) {}
  Match(const Map& flow, int64_t row, int64_t column, const float* vector)
      : flow(flow), x(column + vector[0]), y(row + (flow.channels == 2 ? vector[1] : 0.f)) {}

  bool inside() const { return x >= 0 && x <= flow.width - 1 && y >= 0 && y <= flow.height - 1; }

  // Calls visit(y, x, weight) for its four neighbours, as far as they lie in the image. A NaN has none.
  template <class Visit>
  void ForCorners(const Visit& visit) const {
    if (!(x > -1 && x < flow.width && y > -1 && y < flow.height)) return;
    const float left = std::floor(x), top = std::floor(y);
    for (int down = 0; down < 2; ++down) {
      for (int right = 0; right < 2; ++right) {
        const int64_t row = int64_t(top) + down, column = int64_t(left) + right;
        if (uint64_t(row) < uint64_t(flow.height) && uint64_t(column) < uint64_t(flow.width)) {
          visit(row, column, (down ? y - top : 1 - (y - top)) * (right ? x - left : 1 - (x - left)));
        }
      }
    }
  }

  const Map& flow;
  const float x, y;
};

XLA_FFI_Error* RunFused(XLA_FFI_CallFrame* frame, void (*kernel)(const Call&));

#define IOFPL_FUSED(name, kernel) \
  IOFPL_EXPORT XLA_FFI_Error* iofpl_##name(XLA_FFI_CallFrame* frame) { return RunFused(frame, kernel); }

inline float Leaky(float x, float slope) { return x * (x < 0 ? slope : 1.f); }

// ops.filters.smooth.
void Smooth(const Call& call, const Map& from, const Map& to);

}  // namespace iofpl
