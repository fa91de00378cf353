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
    fraction = position - whole;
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
void RunOfCosts(const Volume& v, const float* feature, const float* near, const float* far, float ratio, float left, float right,
                float* costs) {
  using Vec = typename S::Vec;
  Vec totals[kCount] = {};
  for (int64_t c = 0; c < v.channels; c += S::kLanes) {
    const Vec own = S::At(feature + c);
    Vec before = S::At(near + c) + ratio * S::At(far + c);
#pragma GCC unroll 9
    for (int i = 0; i < kCount; ++i) {
      const int64_t at = c + (i + 1) * v.channels;
      const Vec next = S::At(near + at) + ratio * S::At(far + at);
      if constexpr (kSad) totals[i] += (Vec)((typename S::Bits)(own - left * before - right * next) & INT32_MAX);
      else totals[i] += own * (left * before + right * next);
      before = next;
    }
  }
#pragma GCC unroll 9
  for (int i = 0; i < kCount; ++i) costs[i] = v.scale * S::Sum(totals[i]);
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

// One image's block of channels, with a margin of zeros that holds a whole patch.
struct Plane {
  explicit Plane(const Volume& v)
      : top(v.stereo ? 0 : v.rows), left(v.side + 1), line((v.width + 2 * left) * kChannelBlock),
        values((v.height + 2 * top) * line) {}
  float* At(int64_t y, int64_t x) { return values.data() + (y + top) * line + (x + left) * kChannelBlock; }
  const int64_t top, left, line;
  std::vector<float> values;
};

// One task owns one image's block of channels, so the scatter into d_second needs no lock. It walks down each column of
// a patch, so that the row above is still in a register.
template <class S, bool kSad, bool kStereo>
void BlockGradients(const Volume v, int64_t image, int64_t block, const float* d_costs, float* d_first,
                    float* d_second, float* d_flow) {
  using Vec = typename S::Vec;
  const int64_t pixels = v.height * v.width, begin = block * kChannelBlock;
  auto for_pixels = [&](const auto& visit) {
    for (int64_t y = 0, pixel = image * pixels; y < v.height; ++y) {
      for (int64_t x = 0; x < v.width; ++x, ++pixel) visit(y, x, pixel, pixel * v.channels + begin);
    }
  };
  Plane second(v), gradient(v);
  const int64_t line = second.line;
  for_pixels([&](int64_t y, int64_t x, int64_t, int64_t at) { std::copy_n(v.second + at, kChannelBlock, second.At(y, x)); });

  for_pixels([&](int64_t y, int64_t x, int64_t pixel, int64_t at) {
    const Patch patch(v, image, y, x);
    const float fx = patch.fx, fy = patch.fy;
    const int64_t top = std::clamp(patch.top, -second.top, v.height), left = std::clamp(patch.left, -second.left, v.width);
    Vec d_x{}, d_y{};
    for (int64_t c = 0; c < kChannelBlock; c += S::kLanes) {
      const Vec feature = S::At(v.first + at + c);
      Vec d_feature{};
      for (int64_t column = 0; column < v.side; ++column) {
        const float* from = second.At(top, left + column) + c;
        float* to = gradient.At(top, left + column) + c;
        Vec across = S::At(from + kChannelBlock) - S::At(from), above = S::At(from) + fx * across, d_above{};
        auto scatter = [&] {
          d_x += d_above * across;
          S::At(to) += (1 - fx) * d_above, S::At(to + kChannelBlock) += fx * d_above;
        };
        for (int64_t i = column; i < v.offsets; i += v.side) {
          if (!kStereo) from += line;
          const Vec across_below = S::At(from + kChannelBlock) - S::At(from), below = S::At(from) + fx * across_below;
          const Vec down = below - above, sample = above + fy * down, d_cost = v.scale * d_costs[pixel * v.offsets + i] - Vec{};
          const Vec d_sample =
              kSad ? (sample > feature ? d_cost : Vec{}) - (sample < feature ? d_cost : Vec{}) : d_cost * feature;
          d_feature += kSad ? -d_sample : d_cost * sample;
          d_y += d_sample * down;
          d_above += (1 - fy) * d_sample;
          scatter();
          to += line, across = across_below, above = below, d_above = fy * d_sample;
        }
        if (!kStereo) scatter();
      }
      S::At(d_first + at + c) = d_feature;
    }
    float* d_vector = d_flow + (block * v.batch * pixels + pixel) * v.components;
    d_vector[0] = S::Sum(d_x);
    if (!kStereo) d_vector[1] = S::Sum(d_y);
  });
  for_pixels([&](int64_t y, int64_t x, int64_t, int64_t at) { std::copy_n(gradient.At(y, x), kChannelBlock, d_second + at); });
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
