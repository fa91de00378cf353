// Kernels that follow a flow: the relative flow cues, and the alignment cues.
#include "kernel.h"

namespace iofpl {
namespace {

// Bit i of `wanted` asks for channel i of the six.
void RelativeCues(const Call& call) {
  const Map forward = call.in[0], backward = call.in[1], out = call.out;
  const int64_t wanted = call.Whole("wanted");
  Require(forward.Fits(out, 2) && backward.Fits(out, 2) && wanted >> 6 == 0 && __builtin_popcountll(wanted) == out.channels);
  const Temporary votes(out, 3);
  call.For(out.batch, [&](auto, int64_t image) {
    std::fill_n(votes.At(image, 0), out.height * votes.line(), 0.f);
    for (int64_t y = 0; y < out.height; ++y) {
      for (int64_t x = 0; x < out.width; ++x) {
        const float* vector = backward.At(image, y, x);
        Match(backward, image, y, x).ForCorners([&](int64_t row, int64_t column, float weight) {
          float* vote = votes.At(image, row, column);
          vote[0] -= weight * vector[0], vote[1] -= weight * vector[1], vote[2] += weight;
        });
      }
    }
  });
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    float* to = out.At(image, y);
    for (int64_t x = 0; x < out.width; ++x) {
      const Match match(forward, image, y, x);
      const float *own = forward.At(image, y, x), *vote = votes.At(image, y, x), density = vote[2];
      float returning[2] = {}, cues[6];
      match.ForCorners([&](int64_t row, int64_t column, float weight) {
        for (int c = 0; c < 2; ++c) returning[c] += weight * backward.At(image, row, column)[c];
      });
      for (int c = 0; c < 2; ++c) {
        cues[c] = std::tanh(-returning[c] - own[c]);
        cues[2 + c] = density > 0 ? std::tanh((density > 1e-12f ? vote[c] / density : 0) - own[c]) : 0;
      }
      cues[4] = std::tanh(density - 1), cues[5] = !match.inside();
      for (int c = 0; c < 6; ++c) {
        if (wanted >> c & 1) *to++ = cues[c];
      }
    }
  });
}

void LucasKanade(const float* moments, float* to) {
  const float xx = moments[0] + 0.01f, xy = moments[1], yy = moments[2] + 0.01f, xt = moments[3], yt = moments[4];
  const float determinant = xx * yy - xy * xy;
  to[0] = (yy * xt - xy * yt) / determinant, to[1] = (xx * yt - xy * xt) / determinant;
  to[2] = std::sqrt(xx), to[3] = xy / std::sqrt(xx * yy), to[4] = std::sqrt(yy);
}

// One row of the second plane as the flow brings it onto the first, and whether each pixel stays inside.
void WarpRow(const Map first, const Map second, const Map flow, int64_t image, int64_t y, float* __restrict warped, float* __restrict inside) {
  const float *plane = second.At(image, 0), *own = first.At(image, y), *vectors = flow.At(image, y);
  const float density = second.height / first.height, right = first.width - 1, bottom = first.height - 1;
  const int width = first.width, line = second.width, last_row = second.height - 1;
  for (int x = 0; x < width; ++x, vectors += flow.channels) {
    const float across = x + vectors[0], down = y + (flow.channels == 2 ? vectors[1] : 0.f);
    if (!(across >= 0 && across <= right && down >= 0 && down <= bottom)) {
      warped[x] = own[x], inside[x] = 0;
      continue;
    }
    const int column = density * across, row = density * down, next = column < line - 1;
    const float a = density * across - column, b = density * down - row;
    const float *above = plane + int64_t{row} * line + column, *below = above + (row < last_row ? line : 0);
    const float upper = above[0] + a * (above[next] - above[0]), lower = below[0] + a * (below[next] - below[0]);
    warped[x] = upper + b * (lower - upper), inside[x] = 1;
  }
}

void AlignmentCues(const Call& call) {
  const Map first = call.in[0], out = call.out;
  const int64_t cell = call.Whole("cell"), width = first.width;
  Require(first.Fits(out, 1, cell) && out.channels == 10 + cell * cell && call.in[1].Fits(first, 1, call.in[1].height / first.height));
  Require(call.in[2].IsFlow() && call.in[2].Fits(first, call.in[2].channels));
  const Temporary warped(first, 1), inside(first, 1), moments(out, 5), around(out, 5);
  call.ForRows(first, [&](auto, int64_t image, int64_t y) {
    WarpRow(first, call.in[1], call.in[2], image, y, warped.At(image, y), inside.At(image, y));
  });
  call.ForRows(out, [&, cell, width](auto, int64_t image, int64_t row) {
    std::vector<float> scratch(7 * width + 2);
    float *strips = scratch.data(), *mismatch = strips + 5 * width, *sum = mismatch + width + 1;
    for (int64_t y = cell * row; y < cell * (row + 1); ++y) {
      const float *own = first.At(image, y), *other = warped.At(image, y), *counts = inside.At(image, y);
      const float* above[2] = {first.Near(image, y - 1), warped.Near(image, y - 1)};
      const float* below[2] = {first.Near(image, y + 1), warped.Near(image, y + 1)};
      std::transform(own, own + width, other, sum, std::plus<>());
      sum[-1] = sum[0], sum[width] = sum[width - 1];
IOFPL_INDEPENDENT
      for (int64_t x = 0; x < width; ++x) {
        const float dx = (sum[x + 1] - sum[x - 1]) / 4, dy = ((below[0][x] + below[1][x]) - (above[0][x] + above[1][x])) / 4;
        const float t = own[x] - other[x], weight = counts[x] / (1 + t * t), wx = weight * dx, wy = weight * dy;
        strips[x] += wx * dx, strips[width + x] += wx * dy, strips[2 * width + x] += wy * dy;
        strips[3 * width + x] += wx * t, strips[4 * width + x] += wy * t;
        mismatch[x] = std::fabs(t);
      }
      for (int64_t i = 0; i < cell; ++i) {
        float* to = out.At(image, row) + 10 + y % cell * cell + i;
        for (int64_t column = 0; column < out.width; ++column) to[column * out.channels] = mismatch[cell * column + i];
      }
    }
    float* means = moments.At(image, row);
    std::fill_n(means, moments.line(), 0.f);
    const float share = 1.f / (cell * cell);
    for (int64_t i = 0; i < cell; ++i) {
      for (int64_t column = 0; column < out.width; ++column) {
        for (int k = 0; k < 5; ++k) means[5 * column + k] += share * strips[k * width + cell * column + i];
      }
    }
  });
  Smooth(call, moments, around);
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    for (int64_t x = 0; x < out.width; ++x) {
      LucasKanade(moments.At(image, y, x), out.At(image, y, x));
      LucasKanade(around.At(image, y, x), out.At(image, y, x) + 5);
    }
  });
}

}  // namespace

IOFPL_KERNEL(relative_cues, RelativeCues)
IOFPL_KERNEL(alignment_cues, AlignmentCues)

}  // namespace iofpl
