// Kernels for ops.affine_fit and ops.proposals.
#include "kernel.h"
#include "softmax.h"

namespace iofpl {
namespace {

constexpr float kRidge = 0.1f, kLogLimit = 4, kLeastLogit = -40;
constexpr int64_t kTrust = 0, kNear = 1, kEmbedding = 2;  // The channels of the traits.
constexpr int64_t kPadding = 32;  // Two of the widest vectors.
constexpr int64_t kTile = 4, kWindow = 24;

// Along one axis: a tile's pixels, and its anchors.
struct Span {
  static int64_t Tiles(int64_t size, int64_t spacing) { return CeilDiv(size, kTile * spacing); }

  Span(int64_t tile, int64_t size, int64_t spacing) : begin(tile * kTile * spacing), end(std::min(begin + kTile * spacing, size)) {
    const int64_t all = CeilDiv(size - spacing / 2, spacing);
    anchors = std::min(kWindow, all), first = std::clamp<int64_t>(tile * kTile - (kWindow - kTile) / 2, 0, all - anchors);
  }

  int64_t begin, end, first, anchors;
};

// One tile's anchors, a row of `padded` values for each quantity. Lengths are in anchor spacings.
struct Anchors {
  static int64_t Tiles(const Map& flow, int64_t spacing) { return Span::Tiles(flow.height, spacing) * Span::Tiles(flow.width, spacing); }

  Anchors(const Map& flow, const Map& traits, int64_t image, int64_t tile, int64_t spacing)
      : rows(tile / Span::Tiles(flow.width, spacing), flow.height, spacing), columns(tile % Span::Tiles(flow.width, spacing), flow.width, spacing),
        spacing(spacing), count(rows.anchors * columns.anchors), padded(CeilDiv(count, kPadding) * kPadding),
        depth(traits.channels - kEmbedding), values((5 + depth) * padded) {
    std::fill_n(values.begin() + 4 * padded, padded, -1e30f);
    for (int64_t j = 0; j < count; ++j) {
      const int64_t row = Row(j), column = Column(j);
      const float *vector = flow.At(image, row, column), *own = traits.At(image, row, column);
      const float lengths[4] = {float(column), float(row), vector[0], flow.channels == 2 ? vector[1] : 0};
      for (int i = 0; i < 4; ++i) values[i * padded + j] = lengths[i] / spacing;
      float bias = own[kTrust];
      for (int64_t c = 0; c < depth; ++c) {
        const float value = values[(5 + c) * padded + j] = own[kEmbedding + c];
        bias -= value * value;
      }
      values[4 * padded + j] = bias;
    }
  }

  int64_t Row(int64_t j) const { return (rows.first + j / columns.anchors) * spacing + spacing / 2; }
  int64_t Column(int64_t j) const { return (columns.first + j % columns.anchors) * spacing + spacing / 2; }
  // x, y, u, v, the logit's own term, then the embedding.
  const float* Of(int64_t quantity) const { return values.data() + quantity * padded; }

  Span rows, columns;
  int64_t spacing, count, padded, depth;
  std::vector<float> values;
};

// One pixel's fit. Positions and flow are taken relative to its own, which keeps the sums small.
template <class S>
struct Fit {
  using Vec = typename S::Vec;
  static constexpr int N = S::kLanes;

  IOFPL_INLINE Fit(const Anchors& anchors, const Map& flow, const Map& traits, int64_t image, int64_t row, int64_t column, float* weights)
      : anchors(anchors), traits(traits.At(image, row, column)), weights(weights) {
    const float* vector = flow.At(image, row, column);
    const float scale = 1.f / anchors.spacing;
    own[0] = scale * column, own[1] = scale * row, own[2] = scale * vector[0], own[3] = flow.channels == 2 ? scale * vector[1] : 0;
    near = std::exp(std::min(this->traits[kNear], kLogLimit));
    Weigh();
    Solve();
  }

  struct Offsets { Vec x, y, u, v; };
  Offsets At(int64_t j) const {
    return {S::Read(anchors.Of(0) + j) - own[0], S::Read(anchors.Of(1) + j) - own[1], S::Read(anchors.Of(2) + j) - own[2],
            S::Read(anchors.Of(3) + j) - own[3]};
  }

  void Weigh() {
    const int64_t padded = anchors.padded;
    for (int64_t j = 0; j < padded; j += kPadding) {
      Vec likeness[kPadding / N] = {};
      for (int64_t c = 0; c < anchors.depth; ++c) {
        for (int k = 0; k < kPadding / N; ++k) likeness[k] += traits[kEmbedding + c] * S::Read(anchors.Of(5 + c) + j + k * N);
      }
      for (int k = 0; k < kPadding / N; ++k) {
        const auto [x, y, u, v] = At(j + k * N);
        *S::At(weights + j + k * N) = S::Read(anchors.Of(4) + j + k * N) + 2 * likeness[k] - near * (x * x + y * y);
      }
    }
    const float top = Largest<S>(weights, padded);
    float* __restrict terms = weights;
    for (int64_t j = 0; j < padded; ++j) terms[j] = Exp(std::max(terms[j] - top, kLeastLogit));
    std::fill(weights + anchors.count, weights + padded, 0.f);
  }

  void Solve() {
    Vec sums[13] = {};
    for (int64_t j = 0; j < anchors.padded; j += N) {
      const auto [x, y, u, v] = At(j);
      const Vec w = S::Read(weights + j), wx = w * x, wy = w * y;
      sums[0] += w, sums[1] += wx, sums[2] += wy, sums[3] += wx * x, sums[4] += wx * y, sums[5] += wy * y;
      sums[6] += w * (u * u + v * v);
      sums[7] += w * u, sums[8] += wx * u, sums[9] += wy * u, sums[10] += w * v, sums[11] += wx * v, sums[12] += wy * v;
    }
    float means[13];
    share = 1 / S::Sum(sums[0]);
    for (int i = 1; i < 13; ++i) means[i] = share * S::Sum(sums[i]);
    x = means[1], y = means[2];
    const float xx = means[3] - x * x + kRidge, xy = means[4] - x * y, yy = means[5] - y * y + kRidge;
    const float inverse = 1 / (xx * yy - xy * xy);
    lever_x = (xy * y - yy * x) * inverse, lever_y = (xy * x - xx * y) * inverse;
    unexplained = means[6];
    for (int c = 0; c < 2; ++c) {
      const float f = means[7 + 3 * c], xf = means[8 + 3 * c] - x * f, yf = means[9 + 3 * c] - y * f;
      along_x[c] = (yy * xf - xy * yf) * inverse, along_y[c] = (xx * yf - xy * xf) * inverse;
      value[c] = f - along_x[c] * x - along_y[c] * y;
      unexplained -= f * f + along_x[c] * xf + along_y[c] * yf;
    }
  }

  const Anchors& anchors;
  const float* traits;
  float* weights;  // `share` normalises them.
  float own[4], near, share, x, y, value[2], along_x[2], along_y[2], unexplained;
  float lever_x, lever_y;  // The inverse covariance times the way from the neighbours' centre to the pixel.
};

int64_t CheckedSpacing(const Call& call, const Map& fitted) {
  const Map flow = call.in[0], traits = call.in[1];
  const int64_t spacing = call.Whole("spacing");
  Require(flow.IsFlow() && traits.Fits(flow, std::max(traits.channels, kEmbedding)) && fitted.Fits(flow, flow.channels + 1));
  Require(spacing > 0 && spacing / 2 < std::min(flow.height, flow.width));
  return spacing;
}

void FitToNeighbours(const Call& call) {
  const Map flow = call.in[0], traits = call.in[1], out = call.out;
  const int64_t spacing = CheckedSpacing(call, out), tiles = Anchors::Tiles(flow, spacing);
  call.For(out.batch * tiles, [&](auto simd, int64_t task) {
    const int64_t image = task / tiles;
    const Anchors anchors(flow, traits, image, task % tiles, spacing);
    const Scratch weights(anchors.padded);
    for (int64_t y = anchors.rows.begin; y < anchors.rows.end; ++y) {
      for (int64_t x = anchors.columns.begin; x < anchors.columns.end; ++x) {
        const Fit<decltype(simd)> fit(anchors, flow, traits, image, y, x, weights.get());
        float* to = out.At(image, y, x);
        for (int64_t c = 0; c < flow.channels; ++c) to[c] = spacing * (fit.own[2 + c] + fit.value[c]);
        to[flow.channels] = spacing * std::sqrt(std::max(fit.unexplained, 0.f) + 1e-4f);
      }
    }
  });
}

// An anchor's logit pulls the value by its weight × (its leverage × its residual − the ridge's part), and its flow by weight × leverage.
// What is unexplained is a minimum over the fit, so there the fit's own change does not count.
template <class S>
void AddTileGradients(const Call& call, int64_t image, const Anchors& anchors) {
  const Map flow = call.in[0], traits = call.in[1], d_fitted = call.in[2], d_flow = call.out, out = call.results[1];
  using Vec = typename S::Vec;
  const int64_t spacing = anchors.spacing, padded = anchors.padded, depth = anchors.depth;
  std::vector<float> scratch(padded), d_anchors((1 + depth) * padded), d_us(padded), d_vs(padded);
  float* pulls = scratch.data();
  for (int64_t y = anchors.rows.begin; y < anchors.rows.end; ++y) {
    for (int64_t x = anchors.columns.begin; x < anchors.columns.end; ++x) {
      const Fit<S> fit(anchors, flow, traits, image, y, x, pulls);
      const float scale = spacing * fit.share, *cotangent = d_fitted.At(image, y, x);
      const float du = scale * cotangent[0], dv = flow.channels == 2 ? scale * cotangent[1] : 0;
      const float along_x = du * fit.along_x[0] + dv * fit.along_x[1], along_y = du * fit.along_y[0] + dv * fit.along_y[1];
      const float ridge = kRidge * (fit.lever_x * along_x + fit.lever_y * along_y);
      const float d_unexplained = fit.unexplained > 0 ? scale * cotangent[flow.channels] / (2 * std::sqrt(fit.unexplained + 1e-4f)) : 0;
      float mean_square = fit.unexplained;
      for (int c = 0; c < 2; ++c) mean_square -= kRidge * (fit.along_x[c] * fit.along_x[c] + fit.along_y[c] * fit.along_y[c]);
      Vec d_near{};
      for (int64_t j = 0; j < padded; j += S::kLanes) {
        const auto [px, py, u, v] = fit.At(j);
        const Vec ru = u - fit.value[0] - fit.along_x[0] * px - fit.along_y[0] * py;
        const Vec rv = v - fit.value[1] - fit.along_x[1] * px - fit.along_y[1] * py;
        const Vec leverage = 1 + fit.lever_x * (px - fit.x) + fit.lever_y * (py - fit.y);
        const Vec weight = S::Read(pulls + j);
        *S::At(d_us.data() + j) += weight * (du * leverage + 2 * d_unexplained * ru);
        *S::At(d_vs.data() + j) += weight * (dv * leverage + 2 * d_unexplained * rv);
        const Vec pull = weight * (leverage * (du * ru + dv * rv) - ridge + d_unexplained * (ru * ru + rv * rv - mean_square));
        *S::At(pulls + j) = pull;
        d_near -= pull * (px * px + py * py);
        *S::At(d_anchors.data() + j) += pull;
      }
      float* to = out.At(image, y, x);
      to[kNear] = fit.traits[kNear] < kLogLimit ? fit.near * S::Sum(d_near) : 0;
      for (int64_t c = 0; c < depth; ++c) {
        const float own = fit.traits[kEmbedding + c], *theirs = anchors.Of(5 + c);
        float* d_theirs = d_anchors.data() + (1 + c) * padded;
        Vec sums[2] = {};
        for (int64_t j = 0; j < padded; j += 2 * S::kLanes) {
          for (int k = 0; k < 2; ++k) {
            const Vec pull = S::Read(pulls + j + k * S::kLanes);
            sums[k] += pull * S::Read(theirs + j + k * S::kLanes), *S::At(d_theirs + j + k * S::kLanes) += own * pull;
          }
        }
        to[kEmbedding + c] += 2 * S::Sum(sums[0] + sums[1]);
      }
    }
  }
  for (int64_t j = 0; j < anchors.count; ++j) {
    float* to = out.At(image, anchors.Row(j), anchors.Column(j));
    to[kTrust] += d_anchors[j];
    for (int64_t c = 0; c < flow.channels; ++c) d_flow.At(image, anchors.Row(j), anchors.Column(j))[c] += (c ? d_vs : d_us)[j] / spacing;
    for (int64_t c = 0; c < depth; ++c) to[kEmbedding + c] += 2 * (d_anchors[(1 + c) * padded + j] - d_anchors[j] * anchors.Of(5 + c)[j]);
  }
}

void NeighbourGradients(const Call& call) {
  const Map flow = call.in[0];
  const int64_t spacing = CheckedSpacing(call, call.in[2]);
  Require(call.out.Fits(flow) && call.results[1].Fits(call.in[1]));
  call.For(flow.batch, [&](auto simd, int64_t image) {  // Tiles share anchors.
    for (const Map& out : {call.out, call.results[1]}) std::fill_n(out.At(image, 0), out.height * out.line(), 0.f);
    for (int64_t tile = 0; tile < Anchors::Tiles(flow, spacing); ++tile) {
      AddTileGradients<decltype(simd)>(call, image, Anchors(flow, call.in[1], image, tile, spacing));
    }
  });
}

void ProposalEvidence(const Call& call) {
  const Map first = call.in[0], second = call.in[1], flow = call.in[2], fitted = call.in[3], out = call.out;
  const int64_t channels = first.channels, components = flow.channels;
  Require(second.Fits(first) && flow.IsFlow() && flow.Fits(first, components) && fitted.Fits(first, components + 1) && out.Fits(first, 6));
  const Temporary scales(first, 2);  // To unit length, for each frame.
  call.ForRows(out, [&](auto simd, int64_t image, int64_t y) {
    for (int64_t x = 0; x < out.width; ++x) {
      for (int i = 0; i < 2; ++i) scales.At(image, y, x)[i] = UnitScale<decltype(simd)>((i ? second : first).At(image, y, x), channels);
    }
  });
  call.ForRows(out, [&](auto simd, int64_t image, int64_t y) {
    using S = decltype(simd);
    std::vector<float> scratch(CeilDiv(channels, S::kLanes) * S::kLanes);
    float* __restrict difference = scratch.data();
    for (int64_t x = 0; x < out.width; ++x) {
      const float *own = flow.At(image, y, x), *proposal = fitted.At(image, y, x), zero[2] = {};
      float* to = out.At(image, y, x);
      for (const float* vector : {own, proposal, zero}) {
        const float *feature = first.At(image, y, x), scale = scales.At(image, y, x)[0];
        for (int64_t c = 0; c < channels; ++c) difference[c] = scale * feature[c];
        Match(flow, y, x, vector).ForCorners([&](int64_t row, int64_t column, float weight) {
          const float* corner = second.At(image, row, column);
          weight *= scales.At(image, row, column)[1];
          for (int64_t c = 0; c < channels; ++c) difference[c] -= weight * corner[c];
        });
        typename S::Vec total{};
        for (int64_t c = 0; c < channels; c += S::kLanes) total += S::Read(difference + c) < 0 ? -S::Read(difference + c) : S::Read(difference + c);
        *to++ = 4 * S::Sum(total) / channels;
      }
      float lengths[3] = {0, 0, std::fabs(proposal[components])};
      for (int64_t c = 0; c < components; ++c) lengths[0] += std::fabs(proposal[c] - own[c]), lengths[1] += std::fabs(own[c]);
      for (const float length : lengths) *to++ = std::log(0.05f + length);
    }
  });
}

void TakeProposals(const Call& call) {
  const Map flow = call.in[0], fitted = call.in[1], logits = call.in[2], out = call.out;
  Require(out.Fits(flow) && fitted.Fits(flow, flow.channels + 1) && logits.Fits(flow, 2));
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    for (int64_t x = 0; x < out.width; ++x) {
      const float *own = flow.At(image, y, x), *proposal = fitted.At(image, y, x), *gates = logits.At(image, y, x);
      const float taken = 1 / (1 + std::exp(-gates[0])), moving = 1 / (1 + std::exp(gates[1]));
      for (int64_t c = 0; c < out.channels; ++c) out.At(image, y, x)[c] = moving * (own[c] + taken * (proposal[c] - own[c]));
    }
  });
}

void ProposalGradients(const Call& call) {
  const Map flow = call.in[0], fitted = call.in[1], logits = call.in[2], d_out = call.in[3];
  const Map d_flow = call.results[0], d_fitted = call.results[1], d_logits = call.results[2];
  Require(d_out.Fits(flow) && fitted.Fits(flow, flow.channels + 1) && logits.Fits(flow, 2));
  Require(d_flow.Fits(flow) && d_fitted.Fits(fitted) && d_logits.Fits(logits));
  call.ForRows(flow, [&](auto, int64_t image, int64_t y) {
    for (int64_t x = 0; x < flow.width; ++x) {
      const float *own = flow.At(image, y, x), *proposal = fitted.At(image, y, x), *gates = logits.At(image, y, x);
      const float taken = 1 / (1 + std::exp(-gates[0])), moving = 1 / (1 + std::exp(gates[1]));
      float* d_gates = d_logits.At(image, y, x);
      d_gates[0] = d_gates[1] = d_fitted.At(image, y, x)[flow.channels] = 0;
      for (int64_t c = 0; c < flow.channels; ++c) {
        const float d = moving * d_out.At(image, y, x)[c], step = taken * (proposal[c] - own[c]);
        d_flow.At(image, y, x)[c] = d * (1 - taken), d_fitted.At(image, y, x)[c] = d * taken;
        d_gates[0] += d * step * (1 - taken), d_gates[1] -= d * (own[c] + step) * (1 - moving);
      }
    }
  });
}

}  // namespace

IOFPL_KERNEL(fit_to_neighbours, FitToNeighbours)
IOFPL_KERNEL(neighbour_gradients, NeighbourGradients)
IOFPL_KERNEL(proposal_evidence, ProposalEvidence)
IOFPL_KERNEL(take_proposals, TakeProposals)
IOFPL_KERNEL(proposal_gradients, ProposalGradients)

}  // namespace iofpl
