// Fused kernels that follow a flow: the relative flow cues, and the alignment cues.
#include "fused.h"

namespace iofpl {
namespace {

// Bit i of `wanted` asks for channel i of the six.
void RelativeCues(const Call& call) {
  const Map forward = call.in[0], backward = call.in[1], out = call.out;
  const int64_t wanted = call.Whole("wanted");
  const Temporary votes(out, 3);
  ParallelFor(call.pool, out.batch, [&](auto, int64_t image) {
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

void AlignmentCues(const Call& call) {
  const Map first = call.in[0], second = call.in[1], flow = call.in[2], out = call.out;
  const int64_t cell = first.height / out.height;
  const float density = second.height / first.height;
  const Map finer{nullptr, 1, second.height, second.width, 2};
  const Temporary blend(first, 1), mismatch(first, 1), moments(out, 5), around(out, 5);
  call.ForRows(first, [&](auto, int64_t image, int64_t y) {
    for (int64_t x = 0; x < first.width; ++x) {
      const Match match(flow, image, y, x);
      const float own = *first.At(image, y, x);
      float warped = match.inside() ? 0 : own;
      if (match.inside()) {
        const float place[2] = {density * match.x, density * match.y};
        Match(finer, 0, 0, place).ForCorners([&](int64_t row, int64_t column, float weight) { warped += weight * *second.At(image, row, column); });
      }
      *blend.At(image, y, x) = (own + warped) / 2, *mismatch.At(image, y, x) = own - warped;
    }
  });
  call.ForRows(out, [&](auto, int64_t image, int64_t row) {
    for (int64_t column = 0; column < out.width; ++column) {
      float sums[5] = {}, *mismatches = out.At(image, row, column) + 10;
      for (int64_t y = cell * row; y < cell * (row + 1); ++y) {
        const float *above = blend.Near(image, y - 1), *line = blend.At(image, y), *below = blend.Near(image, y + 1);
        for (int64_t x = cell * column; x < cell * (column + 1); ++x) {
          const float dx = (line[std::min(x + 1, first.width - 1)] - line[std::max<int64_t>(x - 1, 0)]) / 2;
          const float dy = (below[x] - above[x]) / 2, t = *mismatch.At(image, y, x);
          const float weight = Match(flow, image, y, x).inside() / (1 + t * t);
          sums[0] += weight * dx * dx, sums[1] += weight * dx * dy, sums[2] += weight * dy * dy;
          sums[3] += weight * dx * t, sums[4] += weight * dy * t;
          *mismatches++ = std::fabs(t);
        }
      }
      for (int i = 0; i < 5; ++i) moments.At(image, row, column)[i] = sums[i] / (cell * cell);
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

IOFPL_FUSED(relative_cues, RelativeCues)
IOFPL_FUSED(alignment_cues, AlignmentCues)

}  // namespace iofpl
