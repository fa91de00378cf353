// What a kernel is given. Each is one JAX function, or its gradient, and checks its shapes before it reads anything.
#pragma once

#include <cmath>
#include <functional>
#include <stdexcept>
#include <vector>

#include "simd.h"

struct XLA_FFI_CallFrame;
struct XLA_FFI_Error;

namespace iofpl {

// An array of fewer than four axes has ones in front.
struct Map {
  float* data;
  int64_t batch, height, width, channels;

  int64_t line() const { return width * channels; }
  int64_t pixels() const { return batch * height * width; }
  int64_t size() const { return pixels() * channels; }
  float* At(int64_t image, int64_t y, int64_t x = 0) const { return data + ((image * height + y) * width + x) * channels; }
  // With the edge repeated.
  float* Near(int64_t image, int64_t y, int64_t x = 0) const {
    return At(image, std::clamp<int64_t>(y, 0, height - 1), std::clamp<int64_t>(x, 0, width - 1));
  }

  // Whether it has `count` channels, on a grid that is `factor` times as fine as that of `grid`.
  bool Fits(const Map& grid, int64_t count, int64_t factor = 1) const {
    return batch == grid.batch && height == factor * grid.height && width == factor * grid.width && channels == count;
  }
  bool Fits(const Map& other) const { return Fits(other, other.channels); }
  bool IsVector(int64_t count) const { return pixels() == 1 && channels == count; }
  bool IsFlow() const { return channels <= 2; }
};

// A map in scratch memory, on the grid of another.
struct Temporary : Scratch, Map {
  Temporary(const Map& grid, int64_t channels)
      : Scratch(grid.pixels() * channels), Map{get(), grid.batch, grid.height, grid.width, channels} {}
};

inline void Require(bool holds) {
  if (!holds) throw std::invalid_argument("shapes or options");
}

struct Maps : std::vector<Map> {
  Map operator[](size_t index) const { return at(index); }
};

// No map is empty.
struct Call {
  Maps in, results;
  Map out;  // The first result.

  virtual int64_t Whole(const char* option) const = 0;
  virtual float Real(const char* option) const = 0;
  virtual void Run(int64_t count, const std::function<void(int64_t)>& task) const = 0;

  // Runs task(simd, 0) ... task(simd, count - 1) on XLA's threads. Tasks write to disjoint memory, so the result
  // does not depend on the number of threads.
  template <class Task>
  void For(int64_t count, const Task& task) const {
    Run(count, [&](int64_t index) { Vectorised([&](auto simd) IOFPL_FLATTEN { task(simd, index); }); });
  }

  // Runs task(simd, image, y) for each row of `map`.
  template <class Task>
  void ForRows(const Map& map, const Task& task) const {
    For(map.batch * map.height, [&](auto simd, int64_t row) IOFPL_FLATTEN { task(simd, row / map.height, row % map.height); });
  }

 protected:
  ~Call() = default;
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

using Kernel = void (*)(const Call&);
XLA_FFI_Error* Enter(XLA_FFI_CallFrame* frame, const char* name, Kernel kernel);
bool List(const char* name);

#define IOFPL_EXPORT extern "C" __attribute__((visibility("default")))
#define IOFPL_KERNEL(name, kernel)                          \
  static const bool name##_is_listed = List(#name);          \
  IOFPL_EXPORT XLA_FFI_Error* iofpl_##name(XLA_FFI_CallFrame* frame) { return Enter(frame, #name, kernel); }

template <class S, bool kSquared>
float Mean(const float* values, int64_t count) {
  typename S::Vec vectors{};
  int64_t i = 0;
  for (; i + S::kLanes <= count; i += S::kLanes) vectors += kSquared ? S::Read(values + i) * S::Read(values + i) : S::Read(values + i);
  float total = S::Sum(vectors);
  for (; i < count; ++i) total += kSquared ? values[i] * values[i] : values[i];
  return total / count;
}

// The factor of ops.pointwise.unit_length.
template <class S>
float UnitScale(const float* values, int64_t count) { return 1 / std::sqrt(Mean<S, true>(values, count) + 1e-6f); }

inline float Leaky(float x, float slope) { return x * (x < 0 ? slope : 1.f); }

// The activation's slope where it gave `output`. As in JAX, a ReLU passes nothing at zero, and a leaky one all.
inline float LeakySlope(float output, float slope) { return output > 0 || (output == 0 && slope != 0) ? 1.f : slope; }

// ops.filters.smooth.
void Smooth(const Call& call, const Map& from, const Map& to);

}  // namespace iofpl
