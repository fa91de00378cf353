// The sampled cost volume and its gradients. Costs are scaled sums over channels, which come in multiples of 16.
//
// All offsets of a pixel share one fractional position, so one patch of (2r+2)² second-frame pixels is
// blended along one axis, then along the other. A flow with one component is stereo: the patch is a single row.
#include <cmath>
#include <type_traits>
#include <vector>

#include "kernel.h"

namespace iofpl {
namespace {

constexpr int64_t kChannelBlock = 16;

struct Volume {
  Volume(const Call& call, const Map& costs)
      : first(call.in[0].data), second(call.in[1].data), flow(call.in[2].data), batch(costs.batch), height(costs.height),
        width(costs.width), channels(call.in[0].channels), components(call.in[2].channels), radius(call.Whole("radius")),
        sad(call.Whole("sad")), stereo(components == 1), side(2 * radius + 1), rows(stereo ? 1 : side + 1),
        offsets(stereo ? side : side * side), scale(call.Real("scale")) {
    Require(call.in[0].Fits(costs, channels) && call.in[1].Fits(costs, channels) && channels % kChannelBlock == 0);
    Require(call.in[2].IsFlow() && call.in[2].Fits(costs, components) && radius >= 0 && costs.channels == offsets);
  }

  const float *first, *second, *flow;
  int64_t batch, height, width, channels, components, radius;
  bool sad, stereo;
  int64_t side, rows, offsets;
  float scale;
};

// Where one pixel's patch lies in the second frame.
struct Patch {
  Patch(const Volume& v, int64_t image, int64_t y, int64_t x) : v(v), image(image) {
    const float* vector = v.flow + ((image * v.height + y) * v.width + x) * v.components;
    left = Split(x + vector[0], fx) - v.radius;
    top = v.stereo ? y : Split(y + vector[1], fy) - v.radius;
  }

  // NaN fails the comparison too, so no value of the flow reaches an index unchecked.
  static int64_t Split(float position, float& fraction) {
    constexpr float kFar = 1 << 20;
    if (!(std::fabs(position) < kFar)) position = kFar;
    const float whole = std::floor(position);
    fraction = std::min(position - whole, 1 - 0x1p-24f);  // Just below zero, it would round to one.
    return static_cast<int64_t>(whole);
  }

  // One of its rows: in the second frame itself, or `zeros`, or where it crosses an edge, a copy in `spare`.
  const float* Row(int64_t row, const float* zeros, float* spare) const {
    const int64_t y = top + row, begin = std::max<int64_t>(left, 0), end = std::min(left + v.side + 1, v.width);
    if (y < 0 || y >= v.height || begin >= end) return zeros;
    const float* from = v.second + ((image * v.height + y) * v.width + begin) * v.channels;
    if (end - begin == v.side + 1) return from;
    std::fill_n(spare, (v.side + 1) * v.channels, 0.f);
    std::copy_n(from, (end - begin) * v.channels, spare + (begin - left) * v.channels);
    return spare;
  }

  const Volume& v;
  int64_t image, left, top;
  float fx = 0, fy = 0;
};

// Calls body(sad, stereo) with constants, so that the inner loops have no branches.
template <class Body>
void Specialised(const Volume& v, const Body& body) {
  auto with_distance = [&](auto stereo) { v.sad ? body(std::true_type{}, stereo) : body(std::false_type{}, stereo); };
  v.stereo ? with_distance(std::true_type{}) : with_distance(std::false_type{});
}

// kCount neighbouring costs, whose sums stay in registers. Between two rows, it samples `near` + `ratio` × `far`.
template <class S, bool kSad, int kCount>
void RunOfCosts(const Volume v, const float* feature, const float* near, const float* far, float ratio, float left, float right,
                float* costs) {
  using Vec = typename S::Vec;
  static_assert(kCount % 4 < 2);
  Vec totals[kCount] = {};
  for (int64_t c = 0; c < v.channels; c += S::kLanes) {
    const Vec own = S::Read(feature + c);
    const float *a = near + c, *b = far + c;
    Vec before = S::Read(a) + ratio * S::Read(b);
#pragma GCC unroll 9
    for (int i = 0; i < kCount; ++i) {
      a += v.channels, b += v.channels;
      const Vec next = S::Read(a) + ratio * S::Read(b);
      if constexpr (kSad) totals[i] += (Vec)((typename S::Bits)(own - left * before - right * next) & INT32_MAX);
      else totals[i] += own * (left * before + right * next);
      before = next;
    }
  }
#pragma GCC unroll 2
  for (int i = 0; i + 4 <= kCount; i += 4) *Simd<4>::At(costs + i) = v.scale * S::Sums(totals + i);
  if (kCount % 4) costs[kCount - 1] = v.scale * S::Sum(totals[kCount - 1]);
}

// Along the rows of each patch: down a column, the pixels of a wide map would share one cache set.
template <class S, bool kSad>
void RowCosts(const Volume v, int64_t image, int64_t y, float* costs) {
  const int64_t length = (v.side + 1) * v.channels;
  std::vector<float> buffers(3 * length);
  float *zeros = buffers.data(), *spare = zeros + length;
  for (int64_t x = 0, pixel = (image * v.height + y) * v.width; x < v.width; ++x, ++pixel) {
    const Patch patch(v, image, y, x);
    const float *feature = v.first + pixel * v.channels, *above = patch.Row(0, zeros, spare);
    const float share = std::max(patch.fy, 1 - patch.fy), ratio = (1 - share) / share;
    const float left = share * (1 - patch.fx), right = share * patch.fx;
    for (int64_t row = 1; row <= v.offsets / v.side; ++row) {
      const float* below = v.stereo ? zeros : patch.Row(row, zeros, spare + row % 2 * length);
      const float *near = patch.fy > 0.5f ? below : above, *far = patch.fy > 0.5f ? above : below;
      int64_t done = 0;
      auto in_runs_of = [&](auto count) {
        for (; done + count <= v.side; done += count) {
          RunOfCosts<S, kSad, count>(v, feature, near + done * v.channels, far + done * v.channels, ratio, left, right,
                                     costs + pixel * v.offsets + (row - 1) * v.side + done);
        }
      };
      in_runs_of(std::integral_constant<int, 9>{}), in_runs_of(std::integral_constant<int, 4>{});
      in_runs_of(std::integral_constant<int, 1>{});
      above = below;
    }
  }
}

// One image's block of channels, with a margin of zeros that holds a whole patch. Each pixel's gradient lies beside it.
struct Plane {
  static constexpr int64_t kPixel = 2 * kChannelBlock;

  explicit Plane(const Volume& v)
      : top(v.stereo ? 0 : v.rows), left(v.side + 1), line(((v.width + 2 * left) | 1) * kPixel), values((v.height + 2 * top) * line) {
    std::fill_n(values.get(), (v.height + 2 * top) * line, 0.f);
  }
  float* At(int64_t y, int64_t x) const { return values.get() + (y + top) * line + (x + left) * kPixel; }
  const int64_t top, left, line;
  const Scratch values;
};

// One task owns one image's block of channels, so the scatter into d_second needs no lock.
template <class S, bool kSad, bool kStereo>
void BlockGradients(const Volume v, int64_t image, int64_t block, const float* d_costs, float* d_first,
                    float* d_second, float* d_flow) {
  using Vec = typename S::Vec;
  const float scale = kSad ? v.scale / 2 : v.scale;
  const int64_t pixels = v.height * v.width, begin = block * kChannelBlock;
  auto for_pixels = [&](const auto& visit) {
    for (int64_t y = 0, pixel = image * pixels; y < v.height; ++y) {
      for (int64_t x = 0; x < v.width; ++x, ++pixel) visit(y, x, pixel, pixel * v.channels + begin);
    }
  };
  const Plane plane(v);
  const int64_t line = kStereo ? 0 : plane.line;
  for_pixels([&](int64_t y, int64_t x, int64_t, int64_t at) {
    __builtin_prefetch(v.second + at + 16 * v.channels);
    for (int64_t c = 0; c < kChannelBlock; c += S::kLanes) *S::At(plane.At(y, x) + c) = S::Read(v.second + at + c) + 0.f;  // No −0.
  });

  for_pixels([&](int64_t y, int64_t x, int64_t pixel, int64_t at) {
    const Patch patch(v, image, y, x);
    const float fx = patch.fx, fy = patch.fy, ratio = fx / (1 - fx), upper = (1 - fx) * (1 - fy), lower = (1 - fx) * fy;
    float* corner = plane.At(std::clamp(patch.top, -plane.top, v.height), std::clamp(patch.left, -plane.left, v.width));
    __builtin_prefetch(v.first + at + 8 * v.channels), __builtin_prefetch(d_first + at + 8 * v.channels, 1);
    Vec d_x{}, d_y{};
    for (int64_t c = 0; c < kChannelBlock; c += S::kLanes) {
      const Vec own = S::Read(v.first + at + c);
      const float* d_cost = d_costs + pixel * v.offsets;
      Vec d_own{};
      auto add_row = [&](float* above, int64_t side) {
        Vec down = S::Read(above + line) - S::Read(above), before = S::Read(above) + fy * down, previous{};
        // From the gradient of one column's blend of the two rows, over 1 − fx.
        auto scatter = [&](const Vec& d_blend) {
          d_y += d_blend * down, *S::At(above + kChannelBlock) += upper * d_blend;
          if (!kStereo) *S::At(above + line + kChannelBlock) += lower * d_blend;
        };
#pragma GCC unroll 9
        for (int64_t i = 0; i < side; ++i, above += Plane::kPixel) {
          const Vec top = S::Read(above + Plane::kPixel), next_down = S::Read(above + Plane::kPixel + line) - top;
          const Vec next = top + fy * next_down, across = next - before, weight = *d_cost++ - Vec{};
          const Vec d_sample = weight * (kSad ? S::TwiceTheSign((before - own) + fx * across) : own);
          d_own += kSad ? -d_sample : weight * (before + fx * across), d_x += d_sample * across;
          scatter(d_sample + ratio * previous);
          previous = d_sample, before = next, down = next_down;
        }
        scatter(ratio * previous);
      };
      for (int64_t row = 0; row < (kStereo ? 1 : v.side); ++row) {
        float* above = corner + row * line + c;
        v.side == 9 ? add_row(above, 9) : add_row(above, v.side);  // The usual one is unrolled.
      }
      *S::At(d_first + at + c) = scale * d_own;
    }
    float* d_vector = d_flow + (block * v.batch * pixels + pixel) * v.components;
    d_vector[0] = scale * S::Sum(d_x);
    if (!kStereo) d_vector[1] = scale * (1 - fx) * S::Sum(d_y);
  });
  for_pixels([&](int64_t y, int64_t x, int64_t, int64_t at) {
    __builtin_prefetch(d_second + at + 16 * v.channels, 1);
    for (int64_t c = 0; c < kChannelBlock; c += S::kLanes) *S::At(d_second + at + c) = scale * S::Read(plane.At(y, x) + kChannelBlock + c);
  });
}

void Costs(const Call& call) {
  const Volume v(call, call.out);
  call.ForRows(call.out, [&](auto simd, int64_t image, int64_t y) {
    (v.sad ? RowCosts<decltype(simd), true>(v, image, y, call.out.data) : RowCosts<decltype(simd), false>(v, image, y, call.out.data));
  });
}

void CostGradients(const Call& call) {
  const Map d_costs = call.in[3], d_first = call.results[0], d_second = call.results[1], d_flow = call.results[2];
  const Volume v(call, d_costs);
  Require(d_first.Fits(call.in[0]) && d_second.Fits(call.in[1]) && d_flow.Fits(call.in[2]));
  const int64_t blocks = v.channels / kChannelBlock;
  const Scratch by_block(blocks * d_flow.size());
  call.For(v.batch * blocks, [&](auto simd, int64_t task) {
    Specialised(v, [&](auto sad, auto stereo) {
      BlockGradients<decltype(simd), sad, stereo>(v, task % v.batch, task / v.batch, d_costs.data, d_first.data, d_second.data,
                                                  by_block.get());
    });
  });
  std::copy_n(by_block.get(), d_flow.size(), d_flow.data);
  for (int64_t block = 1; block < blocks; ++block) {
    std::transform(d_flow.data, d_flow.data + d_flow.size(), by_block.get() + block * d_flow.size(), d_flow.data, std::plus<>());
  }
}

}  // namespace

IOFPL_KERNEL(costs, Costs)
IOFPL_KERNEL(cost_gradients, CostGradients)

}  // namespace iofpl
