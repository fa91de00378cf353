// The kernel for ops.patches. A row of a patch is one vector of eight, whatever the processor's own width.
#include "kernel.h"

namespace iofpl {
namespace {

using Row = Simd<8>;
using Vec = Row::Vec;

constexpr int kSide = 8;
constexpr float kDamping = 0.01f, kLeastGap = 0.75f;
constexpr float kTaper[kSide] = {0.3f / 6, 0.7f / 6, 1.f / 6, 1.f / 6, 1.f / 6, 1.f / 6, 0.7f / 6, 0.3f / 6};

// A plane with a margin of zeros. Its lines start in different cache sets, which those of 1,024 pixels would not.
struct Padded {
  static constexpr int64_t kMargin = kSide + 1;

  Padded(const Call& call, const Map& plane)
      : rows(plane.height + 2 * kMargin), line(16 * (CeilDiv(plane.width + 2 * kMargin, 16) | 1)), values(plane.batch * rows * line) {
    call.For(plane.batch * rows, [&](auto, int64_t row) {
      float* to = values.get() + row * line;
      std::fill_n(to, line, 0.f);
      const int64_t y = row % rows - kMargin;
      if (y >= 0 && y < plane.height) std::copy_n(plane.At(row / rows, y), plane.width, to + kMargin);
    });
  }

  const float* At(int64_t image, int64_t y, int64_t x) const { return values.get() + (image * rows + y + kMargin) * line + x + kMargin; }

  const int64_t rows, line;
  const Scratch values;
};

struct Frames {
  const Padded first, second;
  const int64_t height, width, cell;
};

// The tapered mean of a patch, whose rows add(sum, y, weight) supplies.
template <class Add>
float Tapered(const Add& add) {
  Vec sums[2] = {};
#pragma GCC unroll 8
  for (int y = 0; y < kSide; ++y) add(sums[y % 2], y, kTaper[y]);
  return Row::Sum((sums[0] + sums[1]) * Row::Read(kTaper));
}

struct Patch {
  float Dot(const Patch& other) const {
    return Tapered([&](Vec& sum, int y, float weight) { sum += weight * rows[y] * other.rows[y]; });
  }
  float Cost() const {
    return Tapered([&](Vec& sum, int y, float weight) { sum += weight * (rows[y] > -rows[y] ? rows[y] : -rows[y]); });
  }

  Vec rows[kSide];
};

// One cell's own patch.
struct Template {
  Template(const Frames& frames, int64_t image, int64_t row, int64_t column)
      : frames(frames), image(image), top(frames.cell * row + (frames.cell - kSide) / 2),
        left(frames.cell * column + (frames.cell - kSide) / 2), own(frames.first.At(image, top, left)) {}

  void Derivatives(Patch& x, Patch& y) const {
    const int64_t line = frames.first.line;
    for (int i = 0; i < kSide; ++i) {
      const float* at = own + i * line;
      x.rows[i] = 0.5f * (Row::Read(at + 1) - Row::Read(at - 1)), y.rows[i] = 0.5f * (Row::Read(at + line) - Row::Read(at - line));
    }
  }

  void Mismatch(const float* vector, Patch& mismatch) const {
    float across = left + frames.cell * vector[0], down = top + frames.cell * vector[1];
    if (!(across > -kSide && across < frames.width && down > -kSide && down < frames.height)) across = down = -kSide;
    const float column = std::floor(across), row = std::floor(down), a = across - column, b = down - row;
    const float *other = frames.second.At(image, row, column), *from = own;
    const int64_t line = frames.second.line;
    Vec upper = Row::Read(other) + a * (Row::Read(other + 1) - Row::Read(other));
#pragma GCC unroll 8
    for (int i = 0; i < kSide; ++i, from += line) {
      other += line;
      const Vec lower = Row::Read(other) + a * (Row::Read(other + 1) - Row::Read(other));
      mismatch.rows[i] = Row::Read(from) - (upper + b * (lower - upper)), upper = lower;
    }
  }

  const Frames& frames;
  const int64_t image, top, left;
  const float* own;
};

// The first round notes each cell's own cost and its structure tensor, in the channels where they will stay.
void SearchRound(const Call& call, const Frames& frames, const Map flow, const Map better, int64_t across, int64_t down, bool is_first) {
  const int64_t neighbours[4][2] = {{across, down}, {-down, across}, {-across, -down}, {down, -across}};
  call.ForRows(flow, [&](auto, int64_t image, int64_t row) {
    for (int64_t column = 0; column < flow.width; ++column) {
      const Template patch(frames, image, row, column);
      const float *own = flow.At(image, row, column), *best = own;
      float *to = better.At(image, row, column), *notes = call.out.At(image, row, column);
      Patch patches[2], *mismatch = patches, *other = patches + 1, x, y;
      patch.Mismatch(own, *mismatch), patch.Derivatives(x, y);
      float least = mismatch->Cost();
      if (is_first) notes[2] = least, notes[4] = x.Dot(x) + kDamping, notes[5] = x.Dot(y), notes[6] = y.Dot(y) + kDamping;
      for (const auto& [right, below] : neighbours) {
        const float* candidate = flow.Near(image, row + below, column + right);
        if (!(frames.cell * (std::fabs(candidate[0] - own[0]) + std::fabs(candidate[1] - own[1])) >= kLeastGap)) continue;
        patch.Mismatch(candidate, *other);
        if (const float cost = other->Cost(); cost < least) best = candidate, least = cost, std::swap(mismatch, other);
      }
      const float xx = notes[4], xy = notes[5], yy = notes[6], xt = x.Dot(*mismatch), yt = y.Dot(*mismatch);
      const float scale = 1 / (frames.cell * (xx * yy - xy * xy));
      to[0] = best[0] + scale * (yy * xt - xy * yt), to[1] = best[1] + scale * (xx * yt - xy * xt);
    }
  });
}

void SearchPatches(const Call& call) {
  const Map first = call.in[0], out = call.out;
  Require(first.Fits(out, 1, first.height / out.height) && call.in[1].Fits(first) && call.in[2].Fits(out, 2) && out.channels == 23);
  Require(first.height / out.height % 2 == 0 && first.height / out.height <= kSide);
  const Frames frames{{call, first}, {call, call.in[1]}, first.height, first.width, first.height / out.height};
  const Temporary between(out, 2);
  SearchRound(call, frames, call.in[2], out, 4, 0, true);
  SearchRound(call, frames, out, between, 2, 2, false);
  SearchRound(call, frames, between, out, 1, 0, false);
  call.ForRows(out, [&](auto, int64_t image, int64_t row) {
    for (int64_t column = 0; column < out.width; ++column) {
      float* to = out.At(image, row, column);
      Patch mismatch;
      Template(frames, image, row, column).Mismatch(to, mismatch);
      to[3] = mismatch.Cost(), to[4] = std::sqrt(to[4]), to[6] = std::sqrt(to[6]), to[5] /= to[4] * to[6];
      for (int i = 0; i < 16; ++i) to[7 + i] = std::fabs(mismatch.rows[2 + i / 4][2 + i % 4]);
    }
  });
}

}  // namespace

IOFPL_KERNEL(search_patches, SearchPatches)

}  // namespace iofpl
