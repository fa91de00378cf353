// The sampled cost volume and its gradients. Costs are scaled sums over channels, which come in multiples of 16.
//
// All offsets of a pixel share one fractional position, so one patch of (2r+2)² second-frame pixels is
// blended along x, then along y. A flow with one component is stereo: the patch is a single row.
#include <cmath>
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

  // The address of a patch pixel within `frames`, or `outside` if it lies beyond the image.
  template <class T>
  T* Pixel(T* frames, int64_t row, int64_t column, T* outside) const {
    const uint64_t y = top + row, x = left + column;
    const bool inside = y < uint64_t(v.height) && x < uint64_t(v.width);
    return inside ? frames + ((image * v.height + y) * v.width + x) * v.channels : outside;
  }

  const Volume& v;
  int64_t image, left, top;
  float fx = 0, fy = 0;
};

template <class S>
void RowCosts(const Volume v, int64_t image, int64_t y, float scale, float* costs) {
  using Vec = typename S::Vec;
  constexpr int N = S::kLanes;
  const std::vector<float> zeros(v.channels);
  const Scratch previous_row(v.side * v.channels);
  for (int64_t x = 0; x < v.width; ++x) {
    const Patch patch(v, image, y, x);
    const int64_t pixel = (image * v.height + y) * v.width + x;
    const float* feature = v.first + pixel * v.channels;
    float* cost = costs + pixel * v.offsets;
    for (int64_t row = 0; row < v.rows; ++row) {
      const bool completes_offsets = v.stereo || row > 0;
      const float* right = patch.Pixel(v.second, row, 0, zeros.data());
      for (int64_t column = 0; column < v.side; ++column) {
        const float* left = right;
        right = patch.Pixel(v.second, row, column + 1, zeros.data());
        float* above = previous_row.get() + column * v.channels;
        Vec total{};
        for (int64_t c = 0; c < v.channels; c += N) {
          const Vec blended = S::At(left + c) + patch.fx * (S::At(right + c) - S::At(left + c));
          if (completes_offsets) {
            const Vec sample = v.stereo ? blended : S::At(above + c) + patch.fy * (blended - S::At(above + c));
            const Vec difference = S::At(feature + c) - sample;
            total += v.sad ? (difference < 0 ? -difference : difference) : S::At(feature + c) * sample;
          }
          S::At(above + c) = blended;
        }
        if (completes_offsets) *cost++ = scale * S::Sum(total);
      }
    }
  }
}

// One task owns one image's block of channels, so the scatter into d_second needs no lock.
template <class S>
void BlockGradients(const Volume v, int64_t image, int64_t block, const float* d_costs, float* d_first,
                    float* d_second, float* d_flow) {
  using Vec = typename S::Vec;
  constexpr int N = S::kLanes;
  const int64_t pixels = v.height * v.width, begin = block * kChannelBlock;
  const float zeros[N] = {};
  float discarded[N] = {};
  // For each patch row: the values blended along x, their slopes along x, and their gradients.
  const Scratch scratch(3 * v.rows * v.side * N);
  Vec* blended = reinterpret_cast<Vec*>(scratch.get());
  Vec *slopes = blended + v.rows * v.side, *d_blended = slopes + v.rows * v.side;
  const int64_t below = v.stereo ? 0 : v.side;

  for (int64_t p = image * pixels; p < (image + 1) * pixels; ++p) {
    std::fill_n(d_second + p * v.channels + begin, kChannelBlock, 0.f);
  }
  for (int64_t p = 0; p < pixels; ++p) {
    const Patch patch(v, image, p / v.width, p % v.width);
    const int64_t pixel = image * pixels + p;
    Vec d_x{}, d_y{};
    for (int64_t c = begin; c < begin + kChannelBlock; c += N) {
      for (int64_t row = 0, i = 0; row < v.rows; ++row) {
        Vec left = S::At(patch.Pixel(v.second + c, row, 0, zeros));
        for (int64_t column = 0; column < v.side; ++column, ++i) {
          const Vec right = S::At(patch.Pixel(v.second + c, row, column + 1, zeros));
          slopes[i] = right - left;
          blended[i] = left + patch.fx * slopes[i];
          d_blended[i] = Vec{};
          left = right;
        }
      }

      const Vec feature = S::At(v.first + pixel * v.channels + c);
      Vec d_feature{};
      for (int64_t i = 0; i < v.offsets; ++i) {
        const Vec d_cost = d_costs[pixel * v.offsets + i] - Vec{};
        const Vec slope = blended[i + below] - blended[i];
        const Vec sample = blended[i] + patch.fy * slope;
        Vec d_sample;
        if (v.sad) {
          d_sample = (sample > feature ? d_cost : Vec{}) - (sample < feature ? d_cost : Vec{});
          d_feature -= d_sample;
        } else {
          d_sample = d_cost * feature;
          d_feature += d_cost * sample;
        }
        d_y += d_sample * slope;
        d_blended[i] += (1 - patch.fy) * d_sample;
        d_blended[i + below] += patch.fy * d_sample;
      }
      S::At(d_first + pixel * v.channels + c) = d_feature;

      for (int64_t row = 0, i = 0; row < v.rows; ++row) {
        Vec from_left{};
        for (int64_t column = 0; column < v.side; ++column, ++i) {
          d_x += d_blended[i] * slopes[i];
          S::At(patch.Pixel(d_second + c, row, column, discarded)) += from_left + (1 - patch.fx) * d_blended[i];
          from_left = patch.fx * d_blended[i];
        }
        S::At(patch.Pixel(d_second + c, row, v.side, discarded)) += from_left;
      }
    }
    float* d_vector = d_flow + (block * v.batch * pixels + pixel) * v.components;
    d_vector[0] = S::Sum(d_x);
    if (!v.stereo) d_vector[1] = S::Sum(d_y);
  }
}

ffi::Error Costs(ffi::ThreadPool pool, Input f1, Input f2, Input flow, Output costs, int64_t radius,
                 int64_t sad, float scale) {
  const Volume v(f1, f2, flow, radius, sad);
  ParallelFor(pool, v.batch * v.height, [&](auto simd, int64_t task) {
    RowCosts<decltype(simd)>(v, task / v.height, task % v.height, scale, costs->typed_data());
  });
  return ffi::Error::Success();
}

// d_flow has a leading axis of channel blocks, which the caller sums.
ffi::Error CostGradients(ffi::ThreadPool pool, Input f1, Input f2, Input flow, Input d_costs, Output d_f1,
                         Output d_f2, ffi::ResultBuffer<ffi::F32, 5> d_flow, int64_t radius, int64_t sad) {
  const Volume v(f1, f2, flow, radius, sad);
  ParallelFor(pool, v.batch * (v.channels / kChannelBlock), [&](auto simd, int64_t task) {
    BlockGradients<decltype(simd)>(v, task % v.batch, task / v.batch, d_costs.typed_data(),
                                   d_f1->typed_data(), d_f2->typed_data(), d_flow->typed_data());
  });
  return ffi::Error::Success();
}

auto Inputs() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Input>().Arg<Input>().Arg<Input>(); }

}  // namespace

IOFPL_EXPORT XLA_FFI_Error* iofpl_costs(XLA_FFI_CallFrame* frame) {
  static const auto handler = Inputs().Ret<Input>().Attr<int64_t>("radius").Attr<int64_t>("sad")
                                  .Attr<float>("scale").To(Costs);
  return handler->Call(frame);
}

IOFPL_EXPORT XLA_FFI_Error* iofpl_cost_gradients(XLA_FFI_CallFrame* frame) {
  static const auto handler = Inputs().Arg<Input>().Ret<Input>().Ret<Input>().Ret<ffi::Buffer<ffi::F32, 5>>()
                                  .Attr<int64_t>("radius").Attr<int64_t>("sad").To(CostGradients);
  return handler->Call(frame);
}

IOFPL_EXPORT int iofpl_lanes() { return Lanes(); }

}  // namespace iofpl
