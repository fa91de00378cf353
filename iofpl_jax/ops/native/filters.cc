// Fused kernels for ops.filters, and pooling.
#include <array>
#include <numeric>

#include "fused.h"

namespace iofpl {
namespace {

template <int64_t kStride, size_t kTaps>
void Separable(const Call& call, const Map from, const Map to, const std::array<float, kTaps> taps) {
  constexpr int64_t kMargin = (kTaps - 1) / 2;
  const int64_t channels = from.channels, line = from.line();
  call.ForRows(to, [=](auto, int64_t image, int64_t y) {
    const Scratch padded(line + 2 * kMargin * channels);
    float* __restrict row = padded.get() + kMargin * channels;
    const float* sources[kTaps];
    for (int64_t tap = 0; tap < int64_t{kTaps}; ++tap) sources[tap] = from.Near(image, kStride * y + tap - kMargin);
    for (int64_t i = 0; i < line; ++i) {
      float total = 0;
      for (size_t tap = 0; tap < kTaps; ++tap) total += taps[tap] * sources[tap][i];
      row[i] = total;
    }
    for (int64_t i = 0; i < kMargin * channels; ++i) {
      row[-1 - i] = row[channels - 1 - i], row[line + i] = row[line - channels + i];
    }

    // Every pixel is filtered, which vectorises for any number of channels, and a stride then picks among them.
    const Scratch dense(line);
    float* __restrict filtered = kStride == 1 ? to.At(image, y) : dense.get();
    for (int64_t i = 0; i < line - (kStride - 1) * channels; ++i) {
      float total = 0;
      for (int64_t tap = 0; tap < int64_t{kTaps}; ++tap) total += taps[tap] * row[i + (tap - kMargin) * channels];
      filtered[i] = total;
    }
    for (int64_t c = 0; kStride > 1 && c < channels; ++c) {
      for (int64_t x = 0; x < to.width; ++x) to.At(image, y, x)[c] = filtered[kStride * x * channels + c];
    }
  });
}

void Halve(const Call& call) { Separable<2, 4>(call, call.in[0], call.out, {1 / 8.f, 3 / 8.f, 3 / 8.f, 1 / 8.f}); }

void SmoothInput(const Call& call) { Smooth(call, call.in[0], call.out); }

inline float Halfway(float a, float b, float c, float d, float e, float f) { return ((a + f) - 5 * (b + e) + 20 * (c + d)) / 32; }

void WithHalfPixels(const Call& call) {
  const Map from = call.in[0], out = call.out;
  call.ForRows(out, [=](auto, int64_t image, int64_t y) {
    const Scratch padded(from.width + 5);
    float *__restrict row = padded.get() + 2, *__restrict to = out.At(image, y);
    const float* near[6];
    for (int tap = 0; tap < 6; ++tap) near[tap] = from.Near(image, y / 2 + tap - 2);
    if (y % 2) {
      for (int64_t x = 0; x < from.width; ++x) row[x] = Halfway(near[0][x], near[1][x], near[2][x], near[3][x], near[4][x], near[5][x]);
    } else {
      std::copy_n(near[2], from.width, row);
    }
    std::fill_n(row - 2, 2, row[0]), std::fill_n(row + from.width, 3, row[from.width - 1]);
    for (int64_t x = 0; x < from.width; ++x) {
      to[2 * x] = row[x], to[2 * x + 1] = Halfway(row[x - 2], row[x - 1], row[x], row[x + 1], row[x + 2], row[x + 3]);
    }
  });
}

// to = combine(a, b), value by value.
template <class Combine>
void Zip(const Call& call, const Map& a, const Map& b, const Map& to, const Combine& combine) {
  call.ForRows(to, [&](auto, int64_t image, int64_t y) {
    std::transform(a.At(image, y), a.At(image, y) + to.line(), b.At(image, y), to.At(image, y), combine);
  });
}

void Relief(const Call& call) {
  const Temporary smoothed(call.out, call.out.channels);
  Smooth(call, call.in[0], smoothed);
  Zip(call, call.in[0], smoothed, call.out, [](float flow, float around) { return std::asinh(4 * (flow - around)); });
}

void LocalContrast(const Call& call) {
  const Map colours = call.in[0], out = call.out;
  const Temporary first(out, 1), detail(out, 1);
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    const auto average = [grey = first.At(image, y), from = colours.At(image, y), width = out.width](int64_t channels) {
      for (int64_t x = 0; x < width; ++x) grey[x] = std::accumulate(from + channels * x, from + channels * (x + 1), 0.f) / channels;
    };
    colours.channels == 3 ? average(3) : average(colours.channels);  // A constant lets the compiler vectorise.
  });
  Smooth(call, first, out);
  Zip(call, first, out, detail, [](float grey, float around) { return grey - around; });
  Zip(call, detail, detail, out, [](float value, float) { return std::fabs(value); });
  Smooth(call, out, first);
  Zip(call, detail, first, out, [](float value, float strength) { return value / (strength + 0.02f); });
}

void AveragePool(const Call& call) {
  const Map from = call.in[0], to = call.out;
  const int64_t factor = from.height / to.height, line = from.line();
  call.ForRows(to, [=](auto, int64_t image, int64_t y) {
    std::vector<float> strip(line);
    for (int64_t row = 0; row < factor; ++row) {
      std::transform(strip.begin(), strip.end(), from.At(image, factor * y + row), strip.begin(), std::plus<>());
    }
    const float share = 1.f / (factor * factor);
    for (int64_t x = 0; x < to.width; ++x) {
      for (int64_t c = 0; c < to.channels; ++c) {
        float total = 0;
        for (int64_t column = 0; column < factor; ++column) total += strip[(factor * x + column) * to.channels + c];
        to.At(image, y, x)[c] = share * total;
      }
    }
  });
}

}  // namespace

void Smooth(const Call& call, const Map& from, const Map& to) {
  Separable<1, 5>(call, from, to, {1 / 16.f, 4 / 16.f, 6 / 16.f, 4 / 16.f, 1 / 16.f});
}

IOFPL_FUSED(halve, Halve)
IOFPL_FUSED(smooth, SmoothInput)
IOFPL_FUSED(with_half_pixels, WithHalfPixels)
IOFPL_FUSED(relief, Relief)
IOFPL_FUSED(local_contrast, LocalContrast)
IOFPL_FUSED(average_pool, AveragePool)

}  // namespace iofpl
