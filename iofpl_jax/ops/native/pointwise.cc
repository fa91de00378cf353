// Fused kernels that treat each pixel alone or only move values, and the entry that all fused kernels share.
#include "fused.h"
#include "huge_pages.h"

namespace iofpl {
namespace {

template <class S, bool kSquared>
float Mean(const float* values, int64_t count) {
  typename S::Vec vectors{};
  int64_t i = 0;
  for (; i + S::kLanes <= count; i += S::kLanes) vectors += kSquared ? S::At(values + i) * S::At(values + i) : S::At(values + i);
  float total = S::Sum(vectors);
  for (; i < count; ++i) total += kSquared ? values[i] * values[i] : values[i];
  return total / count;
}

void Activate(const Call& call) {
  const float slope = call.Real("slope");
  call.ForRows(call.out, [&](auto, int64_t image, int64_t y) {
    const float* from = call.in[0].At(image, y);
    std::transform(from, from + call.out.line(), call.out.At(image, y), [slope](float x) { return Leaky(x, slope); });
  });
}

// For x ≥ 1, in a form that the compiler vectorises: ln(2ⁿ m) = n ln 2 + 2 artanh((m − 1) / (m + 1)), with m near one.
inline float Log(float x) {
  int32_t bits;
  std::memcpy(&bits, &x, 4);
  const int32_t n = (bits - 0x3f3504f3) >> 23;  // The bits of √½.
  bits -= n * (1 << 23);
  float m, series = 1 / 9.f;
  std::memcpy(&m, &bits, 4);
  const float s = (m - 1) / (m + 1);
  for (float term : {1 / 7.f, 1 / 5.f, 1 / 3.f, 1.f}) series = series * s * s + term;
  return n * 0.693147181f + 2 * s * series;
}

void Compress(const Call& call) {
  const float gain = call.Real("gain");
  call.ForRows(call.out, [&](auto, int64_t image, int64_t y) {
    const float* from = call.in[0].At(image, y);
    std::transform(from, from + call.out.line(), call.out.At(image, y), [gain](float x) {
      const float size = std::fabs(gain * x);
      return size < 1e18f ? std::copysign(Log(size + std::sqrt(size * size + 1)), x) : x;  // NaN stays NaN.
    });
  });
}

void AddScaled(const Call& call) {
  const float factor = *call.in[2].data;
  call.ForRows(call.out, [&](auto, int64_t image, int64_t y) {
    const float *base = call.in[0].At(image, y), *added = call.in[1].At(image, y);
    std::transform(base, base + call.out.line(), added, call.out.At(image, y), [factor](float a, float b) { return a + factor * b; });
  });
}

void UnitLength(const Call& call) {
  const Map from = call.in[0], to = call.out;
  call.ForRows(to, [&](auto simd, int64_t image, int64_t y) {
    for (int64_t x = 0; x < to.width; ++x) {
      const float* pixel = from.At(image, y, x);
      const float scale = 1 / std::sqrt(Mean<decltype(simd), true>(pixel, to.channels) + 1e-6f);
      std::transform(pixel, pixel + to.channels, to.At(image, y, x), [scale](float value) { return scale * value; });
    }
  });
}

void Centre(const Call& call) {
  const Map from = call.in[0], to = call.out;
  call.ForRows(to, [&](auto simd, int64_t image, int64_t y) {
    for (int64_t x = 0; x < to.width; ++x) {
      const float* pixel = from.At(image, y, x);
      const float mean = Mean<decltype(simd), false>(pixel, to.channels);
      std::transform(pixel, pixel + to.channels, to.At(image, y, x), [mean](float value) { return value - mean; });
    }
  });
}

void Join(const Call& call) {
  const Map out = call.out;
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    float* to = out.At(image, y);
    for (const Map part : call.in) {
      const float* from = part.At(image, y);
      if (part.channels < 8) {  // Too few to pay for a call of memcpy.
        for (int64_t c = 0; c < part.channels; ++c) {
          for (int64_t x = 0; x < out.width; ++x) to[x * out.channels + c] = from[x * part.channels + c];
        }
      } else {
        for (int64_t x = 0; x < out.width; ++x) std::copy_n(from + x * part.channels, part.channels, to + x * out.channels);
      }
      to += part.channels;
    }
  });
}

// depth_to_space by two, without the outermost pixels.
void Interleave(const Call& call) {
  const Map cells = call.in[0], out = call.out;
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    for (int64_t x = 0; x < out.width; ++x) {
      const int64_t phase = (y + 1) % 2 * 2 + (x + 1) % 2;
      std::copy_n(cells.At(image, (y + 1) / 2, (x + 1) / 2) + phase * out.channels, out.channels, out.At(image, y, x));
    }
  });
}

Map AsMap(const Input& buffer) {
  const auto sides = buffer.dimensions();
  return {buffer.typed_data(), sides[0], sides[1], sides[2], sides[3]};
}

}  // namespace

XLA_FFI_Error* RunFused(XLA_FFI_CallFrame* frame, void (*kernel)(const Call&)) {
  thread_local void (*chosen)(const Call&);  // One handler then serves all kernels, which compiles far faster.
  static const auto handler = ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().Ret<Input>().Attrs().To(
      [](ffi::ThreadPool pool, ffi::RemainingArgs inputs, Output output, ffi::Dictionary options) {
        Call call{pool, {}, AsMap(*output), options};
        for (size_t i = 0; i < inputs.size(); ++i) call.in.push_back(AsMap(inputs.get<Input>(i).value()));
        if (call.out.size() >= kHugePage / 8) AdviseHugePages(call.out.data, 4 * call.out.size());
        if (call.out.size() > 0) chosen(call);
        return ffi::Error::Success();
      });
  chosen = kernel;
  return Guarded(handler, frame);
}

IOFPL_FUSED(activate, Activate)
IOFPL_FUSED(compress, Compress)
IOFPL_FUSED(add_scaled, AddScaled)
IOFPL_FUSED(unit_length, UnitLength)
IOFPL_FUSED(centre, Centre)
IOFPL_FUSED(join, Join)
IOFPL_FUSED(interleave, Interleave)

}  // namespace iofpl
