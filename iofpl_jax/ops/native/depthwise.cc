// The kernels of ops.convolution.upconvolve_depthwise.
#include "convolution.h"

namespace iofpl {
namespace {

// Calls visit(tap, Y, X) for each pixel of the doubled map that the pixel (x, y) reaches.
template <class Visit>
void ForTaps(const Map& doubled, int64_t y, int64_t x, const Visit& visit) {
  for (int tap = 0; tap < 16; ++tap) {
    const int64_t row = 2 * y + tap / 4 - 1, column = 2 * x + tap % 4 - 1;
    if (row >= 0 && row < doubled.height && column >= 0 && column < doubled.width) visit(tap, row, column);
  }
}

inline void AddProduct(float* __restrict to, const float* a, const float* b, int64_t count) {
  for (int64_t c = 0; c < count; ++c) to[c] += a[c] * b[c];
}

void Depthwise(const Call& call) {
  const Map from = call.in[0], kernel = call.in[1], out = call.out;
  Require(out.Fits(from, from.channels, 2) && kernel.Fits({nullptr, 1, 4, 4, from.channels}));
  call.ForRows(out, [=](auto, int64_t image, int64_t y) {
    std::fill_n(out.At(image, y), out.line(), 0.f);
    for (int64_t x = 0; x < out.width; ++x) {
      for (int k = 0; k < 4; ++k) {
        const int64_t row = (y + 1) / 2 - k / 2, column = (x + 1) / 2 - k % 2;
        if (row < 0 || row >= from.height || column < 0 || column >= from.width) continue;
        AddProduct(out.At(image, y, x), from.At(image, row, column), kernel.At(0, y + 1 - 2 * row, x + 1 - 2 * column), out.channels);
      }
    }
  });
}

void DepthwiseGradients(const Call& call) {
  const Map from = call.in[0], kernel = call.in[1], d_out = call.in[2], d_from = call.out, d_kernel = call.results[1];
  Require(d_out.Fits(from, from.channels, 2) && kernel.Fits({nullptr, 1, 4, 4, from.channels}) && d_from.Fits(from) && d_kernel.Fits(kernel));
  const int64_t rows = from.batch * from.height, parts = PartCount(rows, 1), channels = from.channels;
  SumParts(call, parts, 1, kernel.size(), d_kernel.data, [=](auto, int64_t part, int64_t, float* sums) {
    std::fill_n(sums, kernel.size(), 0.f);
    for (int64_t row = part * rows / parts; row < (part + 1) * rows / parts; ++row) {
      const int64_t image = row / from.height, y = row % from.height;
      std::fill_n(d_from.At(image, y), from.line(), 0.f);
      for (int64_t x = 0; x < from.width; ++x) {
        ForTaps(d_out, y, x, [&](int tap, int64_t down, int64_t across) {
          AddProduct(d_from.At(image, y, x), d_out.At(image, down, across), kernel.data + tap * channels, channels);
          AddProduct(sums + tap * channels, d_out.At(image, down, across), from.At(image, y, x), channels);
        });
      }
    }
  });
}

}  // namespace

IOFPL_KERNEL(depthwise, Depthwise)
IOFPL_KERNEL(depthwise_gradients, DepthwiseGradients)

}  // namespace iofpl
