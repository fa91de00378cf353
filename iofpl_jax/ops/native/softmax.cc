// Kernels that weigh vectors by a softmax: D2V and convex upsampling.
#include "softmax.h"

#include "kernel.h"

namespace iofpl {
namespace {

// Calls visit(image, y, x, i, p, below, mass) for each pixel: i is the first offset of its heaviest window, and
// p[0], p[1], p[below] and p[below + 1] are the terms of that window's mass. For stereo, `below` is zero.
template <class Visit>
void ForBestWindows(const Call& call, const Map& logits, const Map& out, const Visit& visit) {
  const bool stereo = out.channels == 1;
  const int64_t radius = call.Whole("radius"), side = 2 * radius + 1, count = logits.channels;
  const int64_t below = stereo ? 0 : side;
  Require(radius > 0 && out.IsFlow() && logits.Fits(out, stereo ? side : side * side));
  call.ForRows(out, [=](auto simd, int64_t image, int64_t y) {
    using S = decltype(simd);
    const int64_t padded = CeilDiv(count, S::kLanes) * S::kLanes;
    std::vector<float> scores(padded, -INFINITY), weights(padded + side + 1), masses(padded), is_corner(padded);
    for (int64_t i = 0; i < count - below; ++i) is_corner[i] = i % side < side - 1;
    float *__restrict p = weights.data(), *__restrict mass = masses.data();
    for (int64_t x = 0; x < out.width; ++x) {
      std::copy_n(logits.At(image, y, x), count, scores.data());
      const float top = Largest<S>(scores.data(), padded);
      for (int64_t i = 0; i < padded; ++i) p[i] = Exp(scores[i] - top);
      for (int64_t i = 0; i < padded; ++i) mass[i] = is_corner[i] * ((p[i] + p[i + 1]) + (p[i + below] + p[i + below + 1]));

      const float heaviest = Largest<S>(mass, padded);
      const int64_t i = (std::find(mass, mass + count, heaviest) - mass) % count;  // A NaN is never found.
      visit(image, y, x, i, p + i, below, heaviest);
    }
  });
}

void DensityToVector(const Call& call) {
  const Map out = call.out;
  const int64_t radius = call.Whole("radius"), side = 2 * radius + 1;
  ForBestWindows(call, call.in[0], out, [=](int64_t image, int64_t y, int64_t x, int64_t i, const float* p, int64_t below, float mass) {
    float* vector = out.At(image, y, x);
    vector[0] = i % side - radius + (p[1] + p[below + 1]) / mass;
    if (below) vector[1] = i / side - radius + (p[below] + p[below + 1]) / mass;
  });
}

void DensityGradient(const Call& call) {
  const Map d_vectors = call.in[1], out = call.out;
  Require(out.Fits(call.in[0]));
  ForBestWindows(call, call.in[0], d_vectors, [=](int64_t image, int64_t y, int64_t x, int64_t i, const float* p, int64_t below, float mass) {
    const float du = d_vectors.At(image, y, x)[0], dv = below ? d_vectors.At(image, y, x)[1] : 0;
    const float mean = (du * (p[1] + p[below + 1]) + dv * (p[below] + p[below + 1])) / mass;
    float* to = out.At(image, y, x);
    std::fill_n(to, out.channels, 0.f);
    for (int k = 0; k < 4; ++k) {
      const int64_t step = k / 2 * below + k % 2;
      if (i + step < out.channels) to[i + step] += p[step] / mass * (k % 2 * du + k / 2 * dv - mean);
    }
  });
}

void Neighbours(const Map& flow, int64_t image, int64_t y, int64_t x, float* us, float* vs) {
  for (int k = 0; k < 9; ++k) {
    const float* neighbour = flow.Near(image, y + k / 3 - 1, x + k % 3 - 1);
    us[k] = neighbour[0], vs[k] = neighbour[flow.channels - 1];
  }
}

// The softmax's terms for nine scores that lie `step` apart. Returns their sum.
inline float Exponentials(const float* scores, int64_t step, float* terms) {
  float top = scores[0], sum = 0;
#pragma GCC unroll 8
  for (int k = 1; k < 9; ++k) top = std::max(top, scores[k * step]);
#pragma GCC unroll 9
  for (int k = 0; k < 9; ++k) sum += terms[k] = Exp(scores[k * step] - top);
  return sum;
}

void ConvexUpsample(const Call& call) {
  const Map flow = call.in[0], logits = call.in[1], out = call.out;
  const int64_t factor = out.height / flow.height, cell = factor * factor, components = out.channels;
  Require(flow.IsFlow() && logits.Fits(flow, 9 * cell) && out.Fits(flow, flow.channels, factor));
  call.ForRows(flow, [=](auto, int64_t image, int64_t y) {
    const Scratch vectors(2 * cell);
    float *u = vectors.get(), *v = u + cell;
    for (int64_t x = 0; x < flow.width; ++x) {
      float us[9], vs[9];
      Neighbours(flow, image, y, x, us, vs);
      const float* scores = logits.At(image, y, x);
IOFPL_INDEPENDENT
      for (int64_t i = 0; i < cell; ++i) {
        float terms[9], across = 0, down = 0;
        const float scale = factor / Exponentials(scores + i, cell, terms);
#pragma GCC unroll 9
        for (int k = 0; k < 9; ++k) across += terms[k] * us[k], down += terms[k] * vs[k];
        u[i] = scale * across, v[i] = scale * down;
      }
      for (int64_t row = 0, i = 0; row < factor; ++row) {
        float* to = out.At(image, factor * y + row, factor * x);
        for (int64_t column = 0; column < factor; ++column, ++i, to += components) to[components - 1] = v[i], to[0] = u[i];
      }
    }
  });
}

void ConvexGradients(const Call& call) {
  const Map flow = call.in[0], logits = call.in[1], d_fine = call.in[2], d_flow = call.out, out = call.results[1];
  const int64_t factor = d_fine.height / flow.height, cell = factor * factor, components = flow.channels;
  Require(flow.IsFlow() && logits.Fits(flow, 9 * cell) && d_fine.Fits(flow, components, factor) && out.Fits(logits) && d_flow.Fits(flow));
  const Temporary scratch_neighbours(flow, 9 * components);
  const Map d_neighbours = scratch_neighbours;
  call.ForRows(flow, [=](auto, int64_t image, int64_t y) {
    const Scratch scratch(11 * cell);
    float *d_u = scratch.get(), *d_v = d_u + cell, *weights = d_v + cell;
    for (int64_t x = 0; x < flow.width; ++x) {
      float us[9], vs[9];
      Neighbours(flow, image, y, x, us, vs);
      for (int64_t row = 0, i = 0; row < factor; ++row) {
        const float* from = d_fine.At(image, factor * y + row, factor * x);
        for (int64_t column = 0; column < factor; ++column, ++i, from += components) {
          d_u[i] = factor * from[0], d_v[i] = components > 1 ? factor * from[1] : 0;
        }
      }
      const float* scores = logits.At(image, y, x);
      float* d_scores = out.At(image, y, x);
IOFPL_INDEPENDENT
      for (int64_t i = 0; i < cell; ++i) {
        float shares[9], pulls[9], mean = 0;
        const float scale = 1 / Exponentials(scores + i, cell, shares);
#pragma GCC unroll 9
        for (int k = 0; k < 9; ++k) pulls[k] = d_u[i] * us[k] + d_v[i] * vs[k], mean += (shares[k] *= scale) * pulls[k];
#pragma GCC unroll 9
        for (int k = 0; k < 9; ++k) weights[k * cell + i] = shares[k], d_scores[k * cell + i] = shares[k] * (pulls[k] - mean);
      }
      float across[9] = {}, down[9] = {};
      for (int64_t i = 0; i < cell; ++i) {
#pragma GCC unroll 9
        for (int k = 0; k < 9; ++k) across[k] += weights[k * cell + i] * d_u[i], down[k] += weights[k * cell + i] * d_v[i];
      }
      float* d_vector = d_neighbours.At(image, y, x);
      for (int k = 0; k < 9; ++k, d_vector += components) d_vector[components - 1] = down[k], d_vector[0] = across[k];
    }
  });
  call.For(flow.batch, [=](auto, int64_t image) {
    std::fill_n(d_flow.At(image, 0), flow.height * flow.line(), 0.f);
    const float* from = d_neighbours.At(image, 0);
    for (int64_t y = 0; y < flow.height; ++y) {
      for (int64_t x = 0; x < flow.width; ++x) {
        for (int k = 0; k < 9; ++k) {
          for (int64_t c = 0; c < components; ++c) d_flow.Near(image, y + k / 3 - 1, x + k % 3 - 1)[c] += *from++;
        }
      }
    }
  });
}

}  // namespace

IOFPL_KERNEL(convex_gradients, ConvexGradients)
IOFPL_KERNEL(density_to_vector, DensityToVector)
IOFPL_KERNEL(density_gradient, DensityGradient)
IOFPL_KERNEL(convex_upsample, ConvexUpsample)

}  // namespace iofpl
