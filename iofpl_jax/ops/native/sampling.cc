// Kernels for ops.sampling.
#include "kernel.h"

namespace iofpl {
namespace {

// The four pixels around a position. Those outside the image have no address.
struct Corners {
  Corners(const Map& map, int64_t image, const float* position) {
    const float x = position[0], y = position[1];
    if (!(x >= -1 && x < map.width && y >= -1 && y < map.height)) return;  // Also for a NaN.
    const int64_t left = std::floor(x), top = std::floor(y);
    across = x - left, down = y - top;
    for (int k = 0; k < 4; ++k) {
      const int64_t row = top + k / 2, column = left + k % 2;
      if (row >= 0 && row < map.height && column >= 0 && column < map.width) offsets[k] = map.At(image, row, column) - map.data;
    }
  }
  float AlongX(int k) const { return k % 2 ? across : 1 - across; }
  float AlongY(int k) const { return k / 2 ? down : 1 - down; }

  float across = 0, down = 0;
  int64_t offsets[4] = {-1, -1, -1, -1};
};

void Sample(const Call& call) {
  const Map images = call.in[0], positions = call.in[1], out = call.out;
  Require(positions.batch == images.batch && positions.channels == 2 && out.Fits(positions, images.channels));
  call.ForRows(out, [=](auto, int64_t image, int64_t y) {
    std::fill_n(out.At(image, y), out.line(), 0.f);
    for (int64_t x = 0; x < out.width; ++x) {
      const Corners corners(images, image, positions.At(image, y, x));
      float* __restrict to = out.At(image, y, x);
      for (int k = 0; k < 4; ++k) {
        if (corners.offsets[k] < 0) continue;
        const float weight = corners.AlongX(k) * corners.AlongY(k), *from = images.data + corners.offsets[k];
        for (int64_t c = 0; c < out.channels; ++c) to[c] += weight * from[c];
      }
    }
  });
}

void SampleGradients(const Call& call) {
  const Map images = call.in[0], positions = call.in[1], d_out = call.in[2], d_images = call.out, d_positions = call.results[1];
  Require(positions.batch == images.batch && positions.channels == 2 && d_out.Fits(positions, images.channels));
  Require(d_images.Fits(images) && d_positions.Fits(positions));
  call.For(images.batch, [=](auto simd, int64_t image) {  // Positions share pixels.
    using S = decltype(simd);
    std::fill_n(d_images.At(image, 0), images.height * images.line(), 0.f);
    for (int64_t i = 0; i < positions.height * positions.width; ++i) {
      const Corners corners(images, image, positions.At(image, 0, i));
      const float* cotangent = d_out.At(image, 0, i);
      float d_x = 0, d_y = 0;
      for (int k = 0; k < 4; ++k) {
        if (corners.offsets[k] < 0) continue;
        const float weight = corners.AlongX(k) * corners.AlongY(k), *from = images.data + corners.offsets[k];
        float* to = d_images.data + corners.offsets[k];
        typename S::Vec products{};
        int64_t c = 0;
        for (; c + S::kLanes <= images.channels; c += S::kLanes) {
          products += S::Read(cotangent + c) * S::Read(from + c), *S::At(to + c) += weight * S::Read(cotangent + c);
        }
        float product = S::Sum(products);
        for (; c < images.channels; ++c) product += cotangent[c] * from[c], to[c] += weight * cotangent[c];
        d_x += (k % 2 ? product : -product) * corners.AlongY(k), d_y += (k / 2 ? product : -product) * corners.AlongX(k);
      }
      d_positions.At(image, 0, i)[0] = d_x, d_positions.At(image, 0, i)[1] = d_y;
    }
  });
}

void Splat(const Call& call) {
  const Map values = call.in[0], positions = call.in[1], out = call.out;
  Require(positions.Fits(values, 2) && out.Fits(values));
  call.For(out.batch, [=](auto, int64_t image) {
    std::fill_n(out.At(image, 0), out.height * out.line(), 0.f);
    for (int64_t i = 0; i < out.height * out.width; ++i) {
      const Corners corners(out, image, positions.At(image, 0, i));
      for (int k = 0; k < 4; ++k) {
        for (int64_t c = 0; corners.offsets[k] >= 0 && c < out.channels; ++c) {
          out.data[corners.offsets[k] + c] += corners.AlongX(k) * corners.AlongY(k) * values.At(image, 0, i)[c];
        }
      }
    }
  });
}

}  // namespace

IOFPL_KERNEL(splat, Splat)
IOFPL_KERNEL(sample, Sample)
IOFPL_KERNEL(sample_gradients, SampleGradients)

}  // namespace iofpl
