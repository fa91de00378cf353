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
  template <class S>
  static void Apply(const typename S::Vec* d, typename S::Vec* t) {
    const typename S::Vec a = d[4] - 4.f * d[2], b = d[3] - 4.f * d[1], c = d[4] - d[2], e = d[3] - d[1];
    t[0] = 4.f * (d[0] - d[2]) + c, t[1] = a + b, t[2] = a - b;
    t[3] = c + 2.f * e, t[4] = c - 2.f * e, t[5] = (d[5] - d[3]) - 4.f * e;
  }
};

struct KernelTransform {  // G
  static constexpr int kIn = 3, kOut = 6;
  template <class S>
  static void Apply(const typename S::Vec* g, typename S::Vec* t) {
    const typename S::Vec a = (-1.f / 6) * (g[0] + g[2]), b = (1.f / 24) * g[0] + (1.f / 6) * g[2];
    t[0] = 0.25f * g[0], t[1] = a - (1.f / 6) * g[1], t[2] = a + (1.f / 6) * g[1];
    t[3] = b + (1.f / 12) * g[1], t[4] = b - (1.f / 12) * g[1], t[5] = g[2];
  }
};

struct OutputTransform {  // Aᵀ
  static constexpr int kIn = 6, kOut = 4;
  template <class S>
  static void Apply(const typename S::Vec* m, typename S::Vec* t) {
    const typename S::Vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], d = m[3] - m[4];
    t[0] = m[0] + a + c, t[1] = b + 2.f * d, t[2] = a + 4.f * c, t[3] = b + 8.f * d + m[5];
  }
};

struct OutputGradientTransform {  // A
  static constexpr int kIn = 4, kOut = 6;
  template <class S>
  static void Apply(const typename S::Vec* y, typename S::Vec* t) {
    const typename S::Vec a = y[0] + y[2], b = y[1] + y[3], c = y[0] + 4.f * y[2], d = 2.f * y[1] + 8.f * y[3];
    t[0] = y[0], t[1] = a + b, t[2] = a - b, t[3] = c + d, t[4] = c - d, t[5] = y[3];
  }
};

struct KernelGradientTransform {  // Gᵀ
  static constexpr int kIn = 6, kOut = 3;
  template <class S>
  static void Apply(const typename S::Vec* u, typename S::Vec* t) {
    const typename S::Vec a = (-1.f / 6) * (u[1] + u[2]), b = u[3] + u[4];
    t[0] = 0.25f * u[0] + a + (1.f / 24) * b;
    t[1] = (1.f / 6) * (u[2] - u[1]) + (1.f / 12) * (u[3] - u[4]);
    t[2] = a + (1.f / 6) * b + u[5];
  }
};

// Applies T along both axes of a square that is read by read(y, x, vector) and written by write(y, x, vector).
template <class S, class T, class Read, class Write>
void Transform(const Read& read, const Write& write) {
  alignas(64) typename S::Vec line[T::kIn], half[T::kIn][T::kOut], result[T::kOut];
  for (int y = 0; y < T::kIn; ++y) {
#pragma GCC unroll 6
    for (int x = 0; x < T::kIn; ++x) read(y, x, line[x]);
    T::template Apply<S>(line, half[y]);
  }
  for (int x = 0; x < T::kOut; ++x) {
#pragma GCC unroll 6
    for (int y = 0; y < T::kIn; ++y) line[y] = half[y][x];
    T::template Apply<S>(line, result);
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
  Transform<S, T>(read, [=](int y, int x, const typename S::Vec& v) { *S::At(first + (6 * y + x) * spacing) = v; });
}

template <class S, class T, class Write>
void FromPoints(const float* first, int64_t spacing, const Write& write) {
  Transform<S, T>([=](int y, int x, typename S::Vec& v) { v = S::Read(first + (6 * y + x) * spacing); }, write);
}

// A tile's place in the input or the output map.
struct Tile {
  Tile(const Convolution& c, int64_t index, bool in_input)
      : height(in_input ? c.height : c.out_height), width(in_input ? c.width : c.out_width),
        channels(in_input ? c.channels : c.features), gap(c.dilation) {
    const int64_t across = c.TilesAlong(c.out_width), down = c.TilesAlong(c.out_height);
    const auto start = [&](int64_t tile) { return tile / gap * 4 * gap + tile % gap - (in_input ? c.padding : 0); };
    top = start(index / across % down), left = start(index % across);
    origin = ((index / across / down * height + top) * width + left) * channels;
    is_inside = Has(0, 0) && (in_input ? Has(5, 5) : Has(3, 3));
  }
  bool Has(int y, int x) const { return uint64_t(top + gap * y) < uint64_t(height) && uint64_t(left + gap * x) < uint64_t(width); }
  int64_t Offset(int y, int x) const { return origin + (y * width + x) * gap * channels; }
  int64_t height, width, channels, gap, top, left, origin;
  bool is_inside;
};

// Asks for the tiles that come next, a few at each point, so that memory works while the products are computed.
class Lookahead {
 public:
  Lookahead(const Convolution& c, const float* map, bool in_input, int64_t begin, int64_t count)
      : c_(c), map_(map + begin), in_input_(in_input), count_(count) {}

  void Fetch(int64_t first, int64_t tiles, int point) const {
    for (int64_t i = first + point * tiles / kPoints; i < std::min(first + (point + 1) * tiles / kPoints, c_.tiles()); ++i) {
      const Tile tile(c_, i, in_input_);
      const int skipped = in_input_ ? 2 : 0;  // Those columns come with the tile before.
      for (int y = 0; y < skipped + 4; ++y) {
        for (int x = skipped; x < skipped + 4; ++x) {
          if (!tile.Has(y, x)) continue;
          for (int64_t j = 0; j < count_; j += kWidestVector) Prefetch(map_ + tile.Offset(y, x) + j);
        }
      }
    }
  }

 private:
  const Convolution& c_;
  const float* map_;
  const bool in_input_;
  const int64_t count_;
};

// Transforms `count` tiles of a map, from channel `begin` on, into `points`, from their row `row` on.
template <class S, class T>
IOFPL_INLINE void TransformTiles(const Convolution& c, const float* map, int64_t first, int64_t count, int64_t begin, const Points& points,
                    int64_t row = 0) {
  using Vec = typename S::Vec;
  for (int64_t i = 0; i < count; ++i) {
    const Tile tile(c, first + i, std::is_same_v<T, InputTransform>);
    for (int64_t j = 0; j < std::min(points.width, tile.channels - begin); j += S::kLanes) {
      const int64_t remaining = tile.channels - begin - j;
      const float* from = map + begin + j;
      float* to = points[0] + (row + i) * points.width + j;
      if (tile.is_inside && remaining >= S::kLanes) {
        ToPoints<S, T>([=](int y, int x, Vec& v) { v = S::Read(from + tile.Offset(y, x)); }, to, points.spacing);
      } else {
        auto read = [&](int y, int x, Vec& v) { tile.Has(y, x) ? Load<S>(v, from + tile.Offset(y, x), remaining) : void(v = Vec{}); };
        ToPoints<S, T>(read, to, points.spacing);
      }
    }
  }
}

// Transforms `count` of the kernel's channels, from `begin` on, into rows that are as wide as the panel.
template <class S>
IOFPL_INLINE void TransformKernel(const Convolution& c, const float* kernel, int64_t begin, int64_t count, const Panel& panel, float* to,
                     int64_t spacing) {
  const int64_t tap = c.channels * c.features;
  for (int64_t i = 0; i < count; ++i) {
    for (int64_t j = 0; j < panel.width; j += S::kLanes) {
      const float* from = kernel + (begin + i) * c.features + panel.begin + j;
      auto read = [&](int y, int x, typename S::Vec& v) {
        __builtin_prefetch(from + (3 * y + x) * tap + 4 * c.features);
        Load<S>(v, from + (3 * y + x) * tap, panel.count - j);
      };
      ToPoints<S, KernelTransform>(read, to + i * panel.width + j, spacing);
    }
  }
}

// From the products of `count` tiles to one panel of the output.
template <class S>
IOFPL_INLINE void WriteTiles(const Convolution& c, const float* products, int64_t spacing, int64_t first, int64_t count, const Panel& panel,
                float* output) {
  for (int64_t i = 0; i < count; ++i) {
    const Tile tile(c, first + i, false);
    for (int64_t j = 0; j < panel.count; j += S::kLanes) {
      auto write = [&](int y, int x, const typename S::Vec& v) {
        if (tile.Has(y, x)) Store<S>(v, output + tile.Offset(y, x) + panel.begin + j, panel.count - j);
      };
      auto write_whole = [=, to = output + panel.begin + j](int y, int x, const typename S::Vec& v) { *S::At(to + tile.Offset(y, x)) = v; };
      const float* from = products + i * panel.width + j;
      if (tile.is_inside && panel.count - j >= S::kLanes) FromPoints<S, OutputTransform>(from, spacing, write_whole);
      else FromPoints<S, OutputTransform>(from, spacing, write);
    }
    for (int pixel = 0; c.epilogue && pixel < 16; ++pixel) {
      if (tile.Has(pixel / 4, pixel % 4)) c.Finish(output, tile.Offset(pixel / 4, pixel % 4), 1, panel);
    }
  }
}

// For large maps: the whole transformed kernel is stored, and the tiles pass through the cache.
void ByTiles(const Call& call, const Convolution& c, const float* image, const float* kernel, float* output) {
  const int64_t most = Lanes() == 16 ? 64 : 16, panels = CeilDiv(c.features, most);  // What a product reads in one go.
  const Points weights(c.channels, RoundUp(c.features, kWidestVector));  // For each point, panel after panel.
  call.For(panels, [&](auto simd, int64_t index) {
    const Panel panel(index, c.features, most);
    TransformKernel<decltype(simd)>(c, kernel, 0, c.channels, panel, weights[0] + panel.begin * c.channels, weights.spacing);
  });

  const int64_t groups = CeilDiv(c.tiles(), kRowGroup), runs = std::min<int64_t>(groups, 32);
  call.For(runs, [&](auto simd, int64_t run) {
    using S = decltype(simd);
    const Points inputs(kRowGroup, RoundUp(c.channels, S::kLanes)), products(kRowGroup, weights.width);
    const Lookahead next_inputs(c, image, true, 0, c.channels), outputs(c, output, false, 0, c.features);
    for (int64_t group = run * groups / runs; group < (run + 1) * groups / runs; ++group) {
      const int64_t first = group * kRowGroup, count = std::min(kRowGroup, c.tiles() - first);
      TransformTiles<S, InputTransform>(c, image, first, count, 0, inputs);
      for (int point = 0; point < kPoints; ++point) {
        next_inputs.Fetch(first + kRowGroup, kRowGroup, point), outputs.Fetch(first, kRowGroup, point);
        for (int64_t index = 0; index < panels; ++index) {
          const Panel panel(index, c.features, most);
          Multiply<S>(inputs[point], Strided(inputs.width), Strided(1), count, c.channels, weights[point] + panel.begin * c.channels,
                      panel.width, products[point] + panel.begin * kRowGroup);
        }
      }
      for (int64_t index = 0; index < panels; ++index) {
        const Panel panel(index, c.features, most);
        WriteTiles<S>(c, products[0] + panel.begin * kRowGroup, products.spacing, first, count, panel, output);
      }
    }
  });
}

// For large kernels, it is the other way round: transformed, they would not even fit the last cache.
void ByFeatures(const Call& call, const Convolution& c, const float* image, const float* kernel, float* output) {
  constexpr int64_t kDepth = 64, kWidth = 32;
  const int64_t tiles = c.tiles(), blocks = CeilDiv(c.channels, kDepth);
  const Points inputs(blocks * tiles, kDepth);
  call.For(blocks, [&](auto simd, int64_t block) {
    TransformTiles<decltype(simd), InputTransform>(c, image, 0, tiles, block * kDepth, inputs, block * tiles);
  });
  call.For(CeilDiv(c.features, kWidth), [&](auto simd, int64_t index) {
    using S = decltype(simd);
    const Panel panel(index, c.features, kWidth);
    const Points weights(kDepth, panel.width), products(RoundUp(tiles, kRowGroup), panel.width);
    for (int64_t block = 0; block < blocks; ++block) {
      const int64_t depth = std::min(kDepth, c.channels - block * kDepth);
      TransformKernel<S>(c, kernel, block * kDepth, depth, panel, weights[0], weights.spacing);
      for (int point = 0; point < kPoints; ++point) {
        Multiply<S>(inputs[point] + block * tiles * kDepth, Strided(kDepth), Strided(1), tiles, depth, weights[point], panel.width,
                    products[point], block > 0);
      }
    }
    WriteTiles<S>(c, products[0], products.spacing, 0, tiles, panel, output);
  });
}

}  // namespace

void WinogradConvolve(const Call& call, const Convolution& c, const float* image, const float* kernel, float* output) {
  (c.tiles() < c.features ? ByFeatures : ByTiles)(call, c, image, kernel, output);
}

void WinogradKernelGradient(const Call& call, const Convolution& c, const float* image,
                            const float* d_output, float* d_kernel) {
  constexpr int64_t kGroup = 64;
  const int64_t tasks = CeilDiv(c.channels, kPanel) * c.panels(), groups = CeilDiv(c.tiles(), kGroup);
  const int64_t parts = PartCount(2 * CeilDiv(groups, 8), tasks);
  SumParts(call, parts, tasks, c.depth() * c.features, d_kernel, [&](auto simd, int64_t part, int64_t task, float* to) {
    using S = decltype(simd);
    const Panel channels(task / c.panels(), c.channels), panel(task % c.panels(), c.features);
    const Points inputs(kGroup, channels.width), gradients(kGroup, panel.width);
    const Points sums(RoundUp(channels.count, kRowGroup), panel.width);
    const Lookahead next_inputs(c, image, true, channels.begin, channels.count);
    const Lookahead next_gradients(c, d_output, false, panel.begin, panel.count);
    const int64_t begin = part * c.tiles() / parts, end = (part + 1) * c.tiles() / parts;
    for (int64_t first = begin; first < end; first += kGroup) {
      const int64_t count = std::min(kGroup, end - first);
      TransformTiles<S, InputTransform>(c, image, first, count, channels.begin, inputs);
      TransformTiles<S, OutputGradientTransform>(c, d_output, first, count, panel.begin, gradients);
      for (int point = 0; point < kPoints; ++point) {
        next_inputs.Fetch(first + kGroup, kGroup, point), next_gradients.Fetch(first + kGroup, kGroup, point);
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
