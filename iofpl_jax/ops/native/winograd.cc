// 3×3 convolution by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016): 36 products for 16 pixels instead of 144.
//
//   output tile = Aᵀ [(G kernel Gᵀ) ⊙ (Bᵀ input tile B)] A
//
// The kernel gradient runs the same chain with A and G transposed.
#include "convolution.h"

namespace iofpl {
namespace {

constexpr int kPoints = 36;

// Each transform maps kIn vectors to kOut vectors along one axis.
struct InputTransform {  // Bᵀ
  static constexpr int kIn = 6, kOut = 6;
  template <class Vec>
  static void Apply(const Vec* d, Vec* t) {
    const Vec a = d[4] - 4.f * d[2], b = d[3] - 4.f * d[1], c = d[4] - d[2], e = d[3] - d[1];
    t[0] = 4.f * (d[0] - d[2]) + c, t[1] = a + b, t[2] = a - b;
    t[3] = c + 2.f * e, t[4] = c - 2.f * e, t[5] = (d[5] - d[3]) - 4.f * e;
  }
};

struct KernelTransform {  // G
  static constexpr int kIn = 3, kOut = 6;
  template <class Vec>
  static void Apply(const Vec* g, Vec* t) {
    const Vec a = (-1.f / 6) * (g[0] + g[2]), b = (1.f / 24) * g[0] + (1.f / 6) * g[2];
    t[0] = 0.25f * g[0], t[1] = a - (1.f / 6) * g[1], t[2] = a + (1.f / 6) * g[1];
    t[3] = b + (1.f / 12) * g[1], t[4] = b - (1.f / 12) * g[1], t[5] = g[2];
  }
};

struct OutputTransform {  // Aᵀ
  static constexpr int kIn = 6, kOut = 4;
  template <class Vec>
  static void Apply(const Vec* m, Vec* t) {
    const Vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], d = m[3] - m[4];
    t[0] = m[0] + a + c, t[1] = b + 2.f * d, t[2] = a + 4.f * c, t[3] = b + 8.f * d + m[5];
  }
};

struct OutputGradientTransform {  // A
  static constexpr int kIn = 4, kOut = 6;
  template <class Vec>
  static void Apply(const Vec* y, Vec* t) {
    const Vec a = y[0] + y[2], b = y[1] + y[3], c = y[0] + 4.f * y[2], d = 2.f * y[1] + 8.f * y[3];
    t[0] = y[0], t[1] = a + b, t[2] = a - b, t[3] = c + d, t[4] = c - d, t[5] = y[3];
  }
};

struct KernelGradientTransform {  // Gᵀ
  static constexpr int kIn = 6, kOut = 3;
  template <class Vec>
  static void Apply(const Vec* u, Vec* t) {
    const Vec a = (-1.f / 6) * (u[1] + u[2]), b = u[3] + u[4];
    t[0] = 0.25f * u[0] + a + (1.f / 24) * b;
    t[1] = (1.f / 6) * (u[2] - u[1]) + (1.f / 12) * (u[3] - u[4]);
    t[2] = a + (1.f / 6) * b + u[5];
  }
};

// Applies T along both axes of a square that is read by read(y, x, vector) and written by write(y, x, vector).
template <class S, class T, class Read, class Write>
void Transform(const Read& read, const Write& write) {
  typename S::Vec line[T::kIn], half[T::kIn][T::kOut], result[T::kOut];
  for (int y = 0; y < T::kIn; ++y) {
#pragma GCC unroll 6
    for (int x = 0; x < T::kIn; ++x) read(y, x, line[x]);
    T::Apply(line, half[y]);
  }
  for (int x = 0; x < T::kOut; ++x) {
#pragma GCC unroll 6
    for (int y = 0; y < T::kIn; ++y) line[y] = half[y][x];
    T::Apply(line, result);
#pragma GCC unroll 6
    for (int y = 0; y < T::kOut; ++y) write(y, x, result[y]);
  }
}

// 36 matrices, one for each point of the transformed tile. The odd spacing keeps them in different cache sets.
struct Points {
  Points(int64_t rows, int64_t width) : width(width), spacing(rows * width + kWidestVector), data(kPoints * spacing) {}
  float* operator[](int64_t point) const { return data.get() + point * spacing; }
  const int64_t width, spacing;
  const Scratch data;
};

template <class S, class T, class Read>
void ToPoints(const Read& read, float* first, int64_t spacing) {
  Transform<S, T>(read, [=](int y, int x, const typename S::Vec& v) { S::At(first + (6 * y + x) * spacing) = v; });
}

template <class S, class T, class Write>
void FromPoints(const float* first, int64_t spacing, const Write& write) {
  Transform<S, T>([=](int y, int x, typename S::Vec& v) { v = S::At(first + (6 * y + x) * spacing); }, write);
}

// A tile's place in the input or the output map.
struct Tile {
  Tile(const Convolution& c, int64_t index, bool in_input)
      : height(in_input ? c.height : c.out_height), width(in_input ? c.width : c.out_width),
        channels(in_input ? c.channels : c.features) {
    const int64_t across = CeilDiv(c.out_width, 4), down = CeilDiv(c.out_height, 4);
    const int64_t padding = in_input ? c.padding : 0;
    top = index / across % down * 4 - padding, left = index % across * 4 - padding;
    origin = ((index / across / down * height + top) * width + left) * channels;
  }
  bool Has(int y, int x) const { return uint64_t(top + y) < uint64_t(height) && uint64_t(left + x) < uint64_t(width); }
  int64_t Offset(int y, int x) const { return origin + (y * width + x) * channels; }
  int64_t height, width, channels, top, left, origin;
};

// Transforms `count` tiles of a map, from channel `begin` on, into the rows of `points`.
template <class S, class T>
void TransformTiles(const Convolution& c, const float* map, int64_t first, int64_t count, int64_t begin,
                    const Points& points) {
  for (int64_t i = 0; i < count; ++i) {
    const Tile tile(c, first + i, std::is_same_v<T, InputTransform>);
    for (int64_t j = 0; j < points.width; j += S::kLanes) {
      const int64_t remaining = tile.channels - begin - j;
      auto read = [&](int y, int x, typename S::Vec& v) {
        if (tile.Has(y, x)) Load<S>(v, map + tile.Offset(y, x) + begin + j, remaining);
        else v = typename S::Vec{};
      };
      ToPoints<S, T>(read, points[0] + i * points.width + j, points.spacing);
    }
  }
}

}  // namespace

void WinogradConvolve(ffi::ThreadPool& pool, const Convolution& c, const float* image, const float* kernel,
                      float* output) {
  // Point-major, then panel after panel of channels × panel.width.
  const Points weights(c.channels, RoundUp(c.features, kWidestVector));
  ParallelFor(pool, 2 * c.panels(), [&](auto simd, int64_t task) {
    using S = decltype(simd);
    const Panel panel(task / 2, c.features);
    for (int64_t channel = task % 2 * c.channels / 2; channel < (task % 2 + 1) * c.channels / 2; ++channel) {
      for (int64_t j = 0; j < panel.width; j += S::kLanes) {
        auto read = [&](int y, int x, typename S::Vec& v) {
          Load<S>(v, kernel + ((3 * y + x) * c.channels + channel) * c.features + panel.begin + j, panel.count - j);
        };
        ToPoints<S, KernelTransform>(read, weights[0] + panel.begin * c.channels + channel * panel.width + j,
                                     weights.spacing);
      }
    }
  });

  const int64_t groups = CeilDiv(c.tiles(), kRowGroup), runs = std::min<int64_t>(groups, 32);
  ParallelFor(pool, runs, [&](auto simd, int64_t run) {
    using S = decltype(simd);
    const Points inputs(kRowGroup, RoundUp(c.channels, S::kLanes));
    const Points products(kRowGroup, Panel(0, c.features).width);
    for (int64_t group = run * groups / runs; group < (run + 1) * groups / runs; ++group) {
      const int64_t first = group * kRowGroup, count = std::min(kRowGroup, c.tiles() - first);
      TransformTiles<S, InputTransform>(c, image, first, count, 0, inputs);
      for (int64_t index = 0; index < c.panels(); ++index) {
        const Panel panel(index, c.features);
        for (int point = 0; point < kPoints; ++point) {
          Multiply<S>(inputs[point], Strided(inputs.width), Strided(1), count, c.channels,
                      weights[point] + panel.begin * c.channels, panel.width, products[point]);
        }
        for (int64_t i = 0; i < count; ++i) {
          const Tile tile(c, first + i, false);
          for (int64_t j = 0; j < panel.count; j += S::kLanes) {
            auto write = [&](int y, int x, const typename S::Vec& v) {
              if (tile.Has(y, x)) Store<S>(v, output + tile.Offset(y, x) + panel.begin + j, panel.count - j);
            };
            FromPoints<S, OutputTransform>(products[0] + i * panel.width + j, products.spacing, write);
          }
          for (int y = 0; y < 4 && tile.Has(y, 0); ++y) {
            c.Finish(output, tile.Offset(y, 0), std::min<int64_t>(4, tile.width - tile.left), panel);
          }
        }
      }
    }
  });
}

void WinogradKernelGradient(ffi::ThreadPool& pool, const Convolution& c, const float* image,
                            const float* d_output, float* d_kernel) {
  constexpr int64_t kGroup = 32;
  const int64_t tasks = CeilDiv(c.channels, kPanel) * c.panels(), groups = CeilDiv(c.tiles(), kGroup);
  const int64_t parts = PartCount(2 * CeilDiv(groups, 16), tasks);
  SumParts(pool, parts, tasks, c.depth() * c.features, d_kernel, [&](auto simd, int64_t part, int64_t task, float* to) {
    using S = decltype(simd);
    const Panel channels(task / c.panels(), c.channels), panel(task % c.panels(), c.features);
    const Points inputs(kGroup, channels.width), gradients(kGroup, panel.width);
    const Points sums(RoundUp(channels.count, kRowGroup), panel.width);
    const int64_t begin = part * c.tiles() / parts, end = (part + 1) * c.tiles() / parts;
    for (int64_t first = begin; first < end; first += kGroup) {
      const int64_t count = std::min(kGroup, end - first);
      TransformTiles<S, InputTransform>(c, image, first, count, channels.begin, inputs);
      TransformTiles<S, OutputGradientTransform>(c, d_output, first, count, panel.begin, gradients);
      for (int point = 0; point < kPoints; ++point) {
        Multiply<S>(inputs[point], Strided(1), Strided(inputs.width), channels.count, count, gradients[point],
                    panel.width, sums[point], first > begin);
      }
    }
    for (int64_t i = 0; i < channels.count; ++i) {
      for (int64_t j = 0; j < panel.count; j += S::kLanes) {
        auto write = [&](int y, int x, const typename S::Vec& v) {
          Store<S>(v, to + ((3 * y + x) * c.channels + channels.begin + i) * c.features + panel.begin + j,
                   panel.count - j);
        };
        FromPoints<S, KernelGradientTransform>(sums[0] + i * panel.width + j, sums.spacing, write);
      }
    }
  });
}

}  // namespace iofpl
