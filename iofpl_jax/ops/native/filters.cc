// Kernels for ops.filters, and pooling.
#include <array>
#include <numeric>

#include "kernel.h"

namespace iofpl {
namespace {

constexpr std::array<float, 4> kBinomial4 = {1 / 8.f, 3 / 8.f, 3 / 8.f, 1 / 8.f};
constexpr std::array<float, 5> kBinomial5 = {1 / 16.f, 4 / 16.f, 6 / 16.f, 4 / 16.f, 1 / 16.f};

// Row y of the result.
template <int64_t kStride, size_t kTaps>
void Separable(const Map from, int64_t image, int64_t y, const std::array<float, kTaps> taps, float* to) {
  constexpr int64_t kMargin = (kTaps - 1) / 2;
  const int64_t channels = from.channels, line = from.line();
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
  const Scratch dense(kStride == 1 ? 0 : line);
  float* __restrict filtered = kStride == 1 ? to : dense.get();
  for (int64_t i = 0; i < line - (kStride - 1) * channels; ++i) {
    float total = 0;
    for (int64_t tap = 0; tap < int64_t{kTaps}; ++tap) total += taps[tap] * row[i + (tap - kMargin) * channels];
    filtered[i] = total;
  }
  for (int64_t c = 0; kStride > 1 && c < channels; ++c) {
    for (int64_t x = 0; x < from.width / kStride; ++x) to[x * channels + c] = filtered[kStride * x * channels + c];
  }
}

void Halve(const Call& call) {
  Require(call.in[0].Fits(call.out, call.out.channels, 2));
  call.ForRows(call.out, [&](auto, int64_t image, int64_t y) { Separable<2>(call.in[0], image, y, kBinomial4, call.out.At(image, y)); });
}

void SmoothInput(const Call& call) {
  Require(call.in[0].Fits(call.out));
  Smooth(call, call.in[0], call.out);
}

// The transpose of `Separable`.
template <int64_t kStride, size_t kTaps>
void Spread(const Call& call, const std::array<float, kTaps> taps) {
  constexpr int64_t kMargin = (kTaps - 1) / 2;
  const Map from = call.in[1], to = call.out;
  Require(to.Fits(from, from.channels, kStride) && to.Fits(call.in[0]));
  call.For(to.batch, [=](auto, int64_t image) {
    std::fill_n(to.At(image, 0), to.height * to.line(), 0.f);
    for (int64_t y = 0; y < from.height; ++y) {
      std::vector<float> row(to.line());
      for (int64_t tap = 0; tap < int64_t{kTaps}; ++tap) {
        for (int64_t x = 0; x < from.width; ++x) {
          float* pixel = row.data() + std::clamp<int64_t>(kStride * x + tap - kMargin, 0, to.width - 1) * to.channels;
          for (int64_t c = 0; c < to.channels; ++c) pixel[c] += taps[tap] * from.At(image, y, x)[c];
        }
      }
      for (int64_t tap = 0; tap < int64_t{kTaps}; ++tap) {
        float* line = to.Near(image, kStride * y + tap - kMargin);
        for (int64_t i = 0; i < to.line(); ++i) line[i] += taps[tap] * row[i];
      }
    }
  });
}

void HalveGradient(const Call& call) { Spread<2>(call, kBinomial4); }
void SmoothGradient(const Call& call) { Spread<1>(call, kBinomial5); }

inline float Halfway(float a, float b, float c, float d, float e, float f) { return ((a + f) - 5 * (b + e) + 20 * (c + d)) / 32; }

void WithHalfPixels(const Call& call) {
  const Map from = call.in[0], out = call.out;
  Require(from.channels == 1 && out.Fits(from, 1, 2));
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

void HighPass(const Call& call) {
  const Map flow = call.in[0], out = call.out;
  Require(flow.Fits(out));
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    float* to = out.At(image, y);
    Separable<1>(flow, image, y, kBinomial5, to);
    std::transform(to, to + out.line(), flow.At(image, y), to, [](float around, float own) { return std::asinh(4 * (own - around)); });
  });
}

// In bands that stay in the cache. Each has a margin of the rows that two smoothings reach.
void LocalContrast(const Call& call) {
  constexpr int64_t kBand = 32, kMargin = 4;
  const Map colours = call.in[0], out = call.out;
  Require(out.Fits(colours, 1));
  const int64_t bands = CeilDiv(out.height, kBand), width = out.width;
  call.For(out.batch * bands, [&](auto, int64_t task) {
    const int64_t image = task / bands, begin = task % bands * kBand, end = std::min(begin + kBand, out.height);
    const int64_t top = std::max<int64_t>(begin - kMargin, 0), rows = std::min(end + kMargin, out.height) - top;
    const Map band{nullptr, 1, rows, width, 1};
    const Temporary grey(band, 1), detail(band, 1), &strength = grey;
    const auto average = [to = grey.data, from = colours.At(image, top), count = band.size()](int64_t channels) {
      for (int64_t i = 0; i < count; ++i) to[i] = std::accumulate(from + channels * i, from + channels * (i + 1), 0.f) / channels;
    };
    colours.channels == 3 ? average(3) : average(colours.channels);  // A constant lets the compiler vectorise.
    for (int64_t y = 0; y < rows; ++y) Separable<1>(grey, 0, y, kBinomial5, detail.At(0, y));
    for (int64_t i = 0; i < band.size(); ++i) strength.data[i] = std::fabs(detail.data[i] = grey.data[i] - detail.data[i]);
    for (int64_t y = begin; y < end; ++y) {
      float* to = out.At(image, y);
      Separable<1>(strength, 0, y - top, kBinomial5, to);
      std::transform(to, to + width, detail.At(0, y - top), to, [](float around, float own) { return own / (around + 0.02f); });
    }
  });
}

void AveragePool(const Call& call) {
  const Map from = call.in[0], to = call.out;
  const int64_t factor = call.Whole("factor"), line = from.line();
  Require(from.Fits(to, to.channels, factor));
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
  call.ForRows(to, [&](auto, int64_t image, int64_t y) { Separable<1>(from, image, y, kBinomial5, to.At(image, y)); });
}

IOFPL_KERNEL(halve, Halve)
IOFPL_KERNEL(smooth, SmoothInput)
IOFPL_KERNEL(halve_gradient, HalveGradient)
IOFPL_KERNEL(smooth_gradient, SmoothGradient)
IOFPL_KERNEL(with_half_pixels, WithHalfPixels)
IOFPL_KERNEL(high_pass, HighPass)
IOFPL_KERNEL(local_contrast, LocalContrast)
IOFPL_KERNEL(average_pool, AveragePool)

}  // namespace iofpl
