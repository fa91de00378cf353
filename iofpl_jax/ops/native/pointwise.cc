// Kernels that treat each pixel alone or only move values.
#include "kernel.h"

namespace iofpl {
namespace {

void Activate(const Call& call) {
  Require(call.in[0].Fits(call.out));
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
  Require(call.in[0].Fits(call.out));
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
  Require(call.in[0].Fits(call.out) && call.in[1].IsVector(1) && call.in[2].Fits(call.out));
  const float factor = *call.in[1].data;
  call.ForRows(call.out, [&](auto, int64_t image, int64_t y) {
    const float *base = call.in[0].At(image, y), *added = call.in[2].At(image, y);
    std::transform(base, base + call.out.line(), added, call.out.At(image, y), [factor](float a, float b) { return a + factor * b; });
  });
}

void UnitLength(const Call& call) {
  Require(call.in[0].Fits(call.out));
  const Map from = call.in[0], to = call.out;
  call.ForRows(to, [&](auto simd, int64_t image, int64_t y) {
    for (int64_t x = 0; x < to.width; ++x) {
      const float* pixel = from.At(image, y, x);
      const float scale = UnitScale<decltype(simd)>(pixel, to.channels);
      std::transform(pixel, pixel + to.channels, to.At(image, y, x), [scale](float value) { return scale * value; });
    }
  });
}

void UnitLengthGradient(const Call& call) {
  const Map from = call.in[0], d_out = call.in[1], to = call.out;
  Require(from.Fits(to) && d_out.Fits(to));
  call.ForRows(to, [&](auto simd, int64_t image, int64_t y) {
    for (int64_t x = 0; x < to.width; ++x) {
      const float *pixel = from.At(image, y, x), *cotangent = d_out.At(image, y, x);
      float* gradient = to.At(image, y, x);
      std::transform(pixel, pixel + to.channels, cotangent, gradient, std::multiplies<>());
      const float scale = UnitScale<decltype(simd)>(pixel, to.channels);
      const float along = Mean<decltype(simd), false>(gradient, to.channels) * scale * scale;
      std::transform(pixel, pixel + to.channels, cotangent, gradient, [=](float value, float d) { return scale * (d - along * value); });
    }
  });
}

void Centre(const Call& call) {
  Require(call.in[0].Fits(call.out));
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
  int64_t channels = 0;
  for (const Map& part : call.in) Require(part.Fits(out, part.channels)), channels += part.channels;
  Require(channels == out.channels);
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
  Require(out.Fits({nullptr, cells.batch, cells.height - 1, cells.width - 1, 0}, out.channels, 2) && cells.channels == 4 * out.channels);
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    for (int64_t x = 0; x < out.width; ++x) {
      const int64_t phase = (y + 1) % 2 * 2 + (x + 1) % 2;
      std::copy_n(cells.At(image, (y + 1) / 2, (x + 1) / 2) + phase * out.channels, out.channels, out.At(image, y, x));
    }
  });
}

}  // namespace

IOFPL_KERNEL(activate, Activate)
IOFPL_KERNEL(compress, Compress)
IOFPL_KERNEL(add_scaled, AddScaled)
IOFPL_KERNEL(unit_length, UnitLength)
IOFPL_KERNEL(unit_length_gradient, UnitLengthGradient)
IOFPL_KERNEL(centre, Centre)
IOFPL_KERNEL(join, Join)
IOFPL_KERNEL(interleave, Interleave)

}  // namespace iofpl
