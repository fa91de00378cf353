// Kernels for ops.normalization, and the gradient of a bias and an activation.
#include "epilogue.h"

namespace iofpl {
namespace {

// Two sums for each channel. add(begin, end, first, second) adds some pixels' terms, in parts that the shape alone fixes.
template <class Add>
std::vector<double> ChannelSums(const Call& call, const Map& map, const Add& add) {
  constexpr int64_t kRun = 64;  // Longer sums would lose too much in float32.
  const int64_t parts = std::clamp<int64_t>(map.size() >> 15, 1, 32), count = 2 * map.channels;
  std::vector<double> totals(parts * count);
  call.For(parts, [&](auto, int64_t part) {
    std::vector<float> sums(count);
    const int64_t end = (part + 1) * map.pixels() / parts;
    for (int64_t begin = part * map.pixels() / parts; begin < end; begin += kRun) {
      add(begin, std::min(begin + kRun, end), sums.data(), sums.data() + map.channels);
      for (int64_t i = 0; i < count; ++i) totals[part * count + i] += sums[i], sums[i] = 0;
    }
  });
  for (int64_t i = count; i < parts * count; ++i) totals[i % count] += totals[i];
  return totals;
}

void Moments(const Call& call) {
  const Map x = call.in[0], mean = call.results[0], variance = call.results[1];
  Require(mean.IsVector(x.channels) && variance.IsVector(x.channels));
  // Around the first pixel's values, so that a large mean does not drown the variance.
  const auto sums = ChannelSums(call, x, [=](int64_t begin, int64_t end, float* first, float* second) {
    for (const float* pixel = x.data + begin * x.channels; pixel < x.data + end * x.channels; pixel += x.channels) {
#pragma GCC ivdep
      for (int64_t c = 0; c < x.channels; ++c) {
        const float value = pixel[c] - x.data[c];
        first[c] += value, second[c] += value * value;
      }
    }
  });
  for (int64_t c = 0; c < x.channels; ++c) {
    const double shift = sums[c] / x.pixels();
    mean.data[c] = x.data[c] + shift, variance.data[c] = std::max(sums[x.channels + c] / x.pixels() - shift * shift, 0.0);
  }
}

void Normalize(const Call& call) {
  const Map x = call.in[0], out = call.out;
  Require(x.Fits(out));
  const Epilogue epilogue(call, 1, 4);
  call.ForRows(out, [&](auto, int64_t image, int64_t y) {
    epilogue.Apply(x.data, out.data, x.At(image, y) - x.data, x.width, 0, x.channels);
  });
}

// From the cotangent, the output, x and a normalisation, to the gradients of x, of those four, and of any shortcut.
// With `own_moments`, the mean and variance are those of x, whose gradient then includes theirs.
void NormalizationGradients(const Call& call) {
  const Map d_out = call.in[0], out = call.in[1], x = call.in[2], d_x = call.out;
  const int64_t channels = x.channels;
  const Normalization norm(call, 3, channels);
  const float slope = call.Real("slope"), *mean = norm.mean;
  float* d_shortcut = call.results.size() > 5 ? call.results[5].data : nullptr;
  Require(d_out.Fits(x) && out.Fits(x) && d_x.Fits(x) && (!d_shortcut || call.results[5].Fits(x)));
  for (int i = 1; i < 5; ++i) Require(call.results[i].IsVector(channels));

  float* passed = d_shortcut ? d_shortcut : d_x.data;
  const auto sums = ChannelSums(call, x, [=](int64_t begin, int64_t end, float* first, float* second) {
    for (int64_t at = begin * channels; at < end * channels; at += channels) {
#pragma GCC ivdep
      for (int64_t c = 0; c < channels; ++c) {
        const float gradient = passed[at + c] = d_out.data[at + c] * LeakySlope(out.data[at + c], slope);
        first[c] += gradient, second[c] += gradient * (x.data[at + c] - mean[c]);
      }
    }
  });
  std::vector<float> factors(3 * channels);
  float *factor = factors.data(), *by_mean = factor + channels, *by_variance = by_mean + channels;
  const float share = call.Whole("own_moments") ? 1.f / x.pixels() : 0;
  for (int64_t c = 0; c < channels; ++c) {
    const float inverse = norm.InverseDeviation(c);
    factor[c] = norm.scale[c] * inverse;
    call.results[1].data[c] = inverse * sums[channels + c], call.results[2].data[c] = sums[c];
    by_mean[c] = share * (call.results[3].data[c] = -factor[c] * sums[c]);
    by_variance[c] = 2 * share * (call.results[4].data[c] = -0.5f * factor[c] * inverse * inverse * sums[channels + c]);
  }
  call.ForRows(x, [=](auto, int64_t image, int64_t y) {
    const int64_t start = x.At(image, y) - x.data;
    for (int64_t at = start; at < start + x.line(); at += channels) {
#pragma GCC ivdep
      for (int64_t c = 0; c < channels; ++c) d_x.data[at + c] = factor[c] * passed[at + c] + by_mean[c] + by_variance[c] * (x.data[at + c] - mean[c]);
    }
  });
}

// From the cotangent and the output, to the gradient before the activation, and its sum over the pixels.
void ActivationGradients(const Call& call) {
  const Map d_out = call.in[0], out = call.in[1], passed = call.out, d_bias = call.results[1];
  Require(d_out.Fits(out) && passed.Fits(out) && d_bias.IsVector(out.channels));
  const float slope = call.Real("slope");
  const auto sums = ChannelSums(call, out, [=](int64_t begin, int64_t end, float* total, float*) {
    for (int64_t at = begin * out.channels; at < end * out.channels; at += out.channels) {
#pragma GCC ivdep
      for (int64_t c = 0; c < out.channels; ++c) total[c] += passed.data[at + c] = d_out.data[at + c] * LeakySlope(out.data[at + c], slope);
    }
  });
  std::copy_n(sums.begin(), out.channels, d_bias.data);
}

}  // namespace

IOFPL_KERNEL(moments, Moments)
IOFPL_KERNEL(normalize, Normalize)
IOFPL_KERNEL(normalization_gradients, NormalizationGradients)
IOFPL_KERNEL(activation_gradients, ActivationGradients)

}  // namespace iofpl
