// The sampled cost volume and its gradients. Costs are scaled sums over channels, which come in multiples of 16.
//
// All offsets of a pixel share one fractional position, so one patch of (2r+2)² second-frame pixels is
// blended along x, then along y. A flow with one component is stereo: the patch is a single row.
#include <cmath>
#include <type_traits>
#include <vector>

#include "handler.h"

namespace iofpl {
namespace {

constexpr int64_t kChannelBlock = 16;

struct Volume {
  Volume(const Input& f1, const Input& f2, const Input& flow, int64_t radius, bool sad)
      : first(f1.typed_data()), second(f2.typed_data()), flow(flow.typed_data()),
        batch(f1.dimensions()[0]), height(f1.dimensions()[1]), width(f1.dimensions()[2]),
        channels(f1.dimensions()[3]), components(flow.dimensions()[3]), radius(radius), sad(sad),
        stereo(components == 1), side(2 * radius + 1), rows(stereo ? 1 : side + 1),
        offsets(stereo ? side : side * side) {}

  const float *first, *second, *flow;
  int64_t batch, height, width, channels, components, radius;
  bool sad, stereo;
  int64_t side, rows, offsets;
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

  // The address of a patch pixel in the second frame, or `outside` if it lies beyond the image.
  const float* Pixel(int64_t row, int64_t column, const float* outside) const {
    const uint64_t y = top + row, x = left + column;
    const bool inside = y < uint64_t(v.height) && x < uint64_t(v.width);
    return inside ? v.second + ((image * v.height + y) * v.width + x) * v.channels : outside;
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

// Both directions walk down each column of a patch, so that the row above is still in a register.
template <class S, bool kSad, bool kStereo>
void RowCosts(const Volume v, int64_t image, int64_t y, float scale, float* costs) {
  using Vec = typename S::Vec;
  constexpr int N = S::kLanes, kVectors = kChannelBlock / N;
  const std::vector<float> zeros(v.channels);
  std::vector<const float*> addresses(v.rows * (v.side + 1));
  const Scratch scratch(v.offsets * N);
  Vec* totals = reinterpret_cast<Vec*>(scratch.get());
  for (int64_t x = 0; x < v.width; ++x) {
    const Patch patch(v, image, y, x);
    const float fx = patch.fx, fy = patch.fy;
    const int64_t pixel = (image * v.height + y) * v.width + x;
    for (int64_t column = 0, i = 0; column <= v.side; ++column) {
      for (int64_t row = 0; row < v.rows; ++row) addresses[i++] = patch.Pixel(row, column, zeros.data());
    }
    for (int64_t c = 0; c < v.channels; c += kChannelBlock) {
      Vec feature[kVectors], above[kVectors];
      for (int k = 0; k < kVectors; ++k) feature[k] = S::At(v.first + pixel * v.channels + c + k * N);
      for (int64_t column = 0; column < v.side; ++column) {
        const float* const* left = addresses.data() + column * v.rows;
        auto blend = [&](int64_t row, int k, Vec& blended) {
          const Vec start = S::At(left[row] + c + k * N);
          blended = start + fx * (S::At(left[v.rows + row] + c + k * N) - start);
        };
        for (int k = 0; k < kVectors; ++k) blend(0, k, above[k]);
        for (int64_t row = 1, i = column; i < v.offsets; ++row, i += v.side) {
          Vec total = c ? totals[i] : Vec{};
          for (int k = 0; k < kVectors; ++k) {
            Vec below = above[k];
            if (!kStereo) blend(row, k, below);
            const Vec sample = kStereo ? below : above[k] + fy * (below - above[k]), difference = feature[k] - sample;
            total += kSad ? (difference > -difference ? difference : -difference) : feature[k] * sample;
            above[k] = below;
          }
          totals[i] = total;
        }
      }
    }
    for (int64_t i = 0; i < v.offsets; ++i) costs[pixel * v.offsets + i] = scale * S::Sum(totals[i]);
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

// One task owns one image's block of channels, so the scatter into d_second needs no lock.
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
          const Vec down = below - above, sample = above + fy * down, d_cost = d_costs[pixel * v.offsets + i] - Vec{};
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

ffi::Error Costs(ffi::ThreadPool pool, Input f1, Input f2, Input flow, Output costs, int64_t radius,
                 int64_t sad, float scale) {
  const Volume v(f1, f2, flow, radius, sad);
  ParallelFor(pool, v.batch * v.height, [&](auto simd, int64_t task) {
    Specialised(v, [&](auto sad, auto stereo) {
      RowCosts<decltype(simd), sad, stereo>(v, task / v.height, task % v.height, scale, costs->typed_data());
    });
  });
  return ffi::Error::Success();
}

// d_flow has a leading axis of channel blocks, which the caller sums.
ffi::Error CostGradients(ffi::ThreadPool pool, Input f1, Input f2, Input flow, Input d_costs, Output d_f1,
                         Output d_f2, ffi::ResultBuffer<ffi::F32, 5> d_flow, int64_t radius, int64_t sad) {
  const Volume v(f1, f2, flow, radius, sad);
  ParallelFor(pool, v.batch * (v.channels / kChannelBlock), [&](auto simd, int64_t task) {
    Specialised(v, [&](auto sad, auto stereo) {
      BlockGradients<decltype(simd), sad, stereo>(v, task % v.batch, task / v.batch, d_costs.typed_data(),
                                                  d_f1->typed_data(), d_f2->typed_data(), d_flow->typed_data());
    });
  });
  return ffi::Error::Success();
}

auto Inputs() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Input>().Arg<Input>().Arg<Input>(); }

}  // namespace

IOFPL_EXPORT XLA_FFI_Error* iofpl_costs(XLA_FFI_CallFrame* frame) {
  static const auto handler = Inputs().Ret<Input>().Attr<int64_t>("radius").Attr<int64_t>("sad")
                                  .Attr<float>("scale").To(Costs);
  return Guarded(handler, frame);
}

IOFPL_EXPORT XLA_FFI_Error* iofpl_cost_gradients(XLA_FFI_CallFrame* frame) {
  static const auto handler = Inputs().Arg<Input>().Ret<Input>().Ret<Input>().Ret<ffi::Buffer<ffi::F32, 5>>()
                                  .Attr<int64_t>("radius").Attr<int64_t>("sad").To(CostGradients);
  return Guarded(handler, frame);
}

IOFPL_EXPORT int iofpl_lanes() { return Lanes(); }

}  // namespace iofpl
