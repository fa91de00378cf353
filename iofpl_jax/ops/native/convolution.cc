// Convolution and its kernel gradient as direct matrix products, and the choice between that and Winograd.
#include "convolution.h"

#include <vector>

namespace iofpl {
namespace {

// Output pixels are cut into strips of about 200: some rows of one image, or several whole small images.
struct Strips {
  explicit Strips(const Convolution& c)
      : rows(std::clamp<int64_t>(192 / c.out_width, 1, c.out_height)),
        images(std::max<int64_t>(1, 192 / (c.out_height * c.out_width))),
        per_image(CeilDiv(c.out_height, rows)), count(CeilDiv(c.batch, images) * per_image) {}
  int64_t rows, images, per_image, count;
};

// The zero-padded input of one strip, in which pixels[i] + taps[k] addresses patch i's value k.
class Patches {
 public:
  Patches(const Convolution& c, const Strips& strips)
      : c_(c), strips_(strips), line_((c.width + 2 * c.padding) * c.channels),
        lines_((strips.rows - 1) * c.stride + (c.size - 1) * c.dilation + 1),
        padded_(strips.images * lines_ * line_) {
    for (int64_t tap = 0; tap < c.size * c.size; ++tap) {
      const int64_t start = (tap / c.size * line_ + tap % c.size * c.channels) * c.dilation;
      for (int64_t channel = 0; channel < c.channels; ++channel) taps.push_back(start + channel);
    }
  }

  void Read(const float* input, int64_t strip) {
    const int64_t first_image = strip / strips_.per_image * strips_.images;
    const int64_t top = strip % strips_.per_image * strips_.rows;
    const int64_t margin = c_.padding * c_.channels, values = c_.width * c_.channels;
    first_pixel = (first_image * c_.out_height + top) * c_.out_width;
    pixels.clear();
    for (int64_t i = 0; i < std::min(strips_.images, c_.batch - first_image); ++i) {
      for (int64_t line = 0; line < lines_; ++line) {
        float* to = padded_.get() + (i * lines_ + line) * line_;
        const int64_t y = top * c_.stride - c_.padding + line;
        if (y < 0 || y >= c_.height) {
          std::fill_n(to, line_, 0.f);
        } else {
          std::fill_n(to, margin, 0.f);
          std::copy_n(input + ((first_image + i) * c_.height + y) * values, values, to + margin);
          std::fill_n(to + margin + values, margin, 0.f);
        }
      }
      for (int64_t y = 0; y < std::min(strips_.rows, c_.out_height - top); ++y) {
        for (int64_t x = 0; x < c_.out_width; ++x) {
          pixels.push_back(i * lines_ * line_ + (y * line_ + x * c_.channels) * c_.stride);
        }
      }
    }
  }

  const float* values() const { return padded_.get(); }
  std::vector<int64_t> pixels, taps;
  int64_t first_pixel = 0;

 private:
  const Convolution c_;
  const Strips strips_;
  const int64_t line_, lines_;
  const Scratch padded_;
};

constexpr int64_t kDepthBlock = 20 * kRowGroup;  // A panel of this depth stays in the second-level cache.

void DirectConvolve(ffi::ThreadPool& pool, const Convolution& c, const float* image, const float* kernel,
                    float* output) {
  const Strips strips(c);
  const int64_t groups = std::min(c.panels(), CeilDiv(8, strips.count));
  const int64_t runs = std::min<int64_t>(strips.count, 64);
  const Scratch packed(c.panels() * c.depth() * kPanel);
  ParallelFor(pool, c.panels(), [&](auto simd, int64_t index) {
    const Panel panel(index, c.features);
    Pack<decltype(simd)>(kernel, c.depth(), c.features, panel, packed.get() + panel.begin * c.depth());
  });
  ParallelFor(pool, runs * groups, [&](auto simd, int64_t task) {
    using S = decltype(simd);
    Patches patches(c, strips);
    const Scratch sums(RoundUp(strips.images * strips.rows * c.out_width, kRowGroup) * kPanel);
    const int64_t run = task / groups;
    for (int64_t strip = run * strips.count / runs; strip < (run + 1) * strips.count / runs; ++strip) {
      patches.Read(image, strip);
      const int64_t count = patches.pixels.size();
      for (int64_t index = task % groups; index < c.panels(); index += groups) {
        const Panel panel(index, c.features);
        for (int64_t k = 0; k < c.depth(); k += kDepthBlock) {
          Multiply<S>(patches.values(), Listed(patches.pixels.data()), Listed(patches.taps.data() + k), count,
                      std::min(kDepthBlock, c.depth() - k),
                      packed.get() + panel.begin * c.depth() + k * panel.width, panel.width, sums.get(), k > 0);
        }
        Unpack<S>(sums.get(), count, c.features, panel, output + patches.first_pixel * c.features);
        c.Finish(output, patches.first_pixel * c.features, count, panel);
      }
    }
  });
}

void DirectKernelGradient(ffi::ThreadPool& pool, const Convolution& c, const float* image,
                          const float* d_output, float* d_kernel) {
  const Strips strips(c);
  const int64_t block = 4 * kDepthBlock, tasks = CeilDiv(c.depth(), block) * c.panels();
  const int64_t parts = PartCount(strips.count, tasks);
  SumParts(pool, parts, tasks, c.depth() * c.features, d_kernel, [&](auto simd, int64_t part, int64_t task, float* to) {
    using S = decltype(simd);
    const Panel panel(task % c.panels(), c.features);
    const int64_t k = task / c.panels() * block, rows = std::min(block, c.depth() - k);
    Patches patches(c, strips);
    const Scratch sums(RoundUp(rows, kRowGroup) * kPanel), packed(strips.images * strips.rows * c.out_width * kPanel);
    const int64_t first = part * strips.count / parts;
    for (int64_t strip = first; strip < (part + 1) * strips.count / parts; ++strip) {
      patches.Read(image, strip);
      const int64_t count = patches.pixels.size();
      Pack<S>(d_output + patches.first_pixel * c.features, count, c.features, panel, packed.get());
      Multiply<S>(patches.values(), Listed(patches.taps.data() + k), Listed(patches.pixels.data()), rows, count,
                  packed.get(), panel.width, sums.get(), strip > first);
    }
    Unpack<S>(sums.get(), rows, c.features, panel, to + k * c.features);
  });
}

// Winograd pays for transforming the kernel and both maps, which few tiles or channels do not earn back.
bool SuitsWinograd(const Convolution& c) {
  return c.size == 3 && c.stride == 1 && c.dilation == 1 && c.channels >= 16 && c.tiles() >= 48;
}

Convolution Describe(Input::Dimensions image, Input::Dimensions kernel, Input::Dimensions output,
                     int64_t stride, int64_t dilation, int64_t padding) {
  return {image[0], image[1], image[2], image[3], output[1], output[2], output[3], kernel[0], stride, dilation, padding};
}

ffi::Error Convolve(ffi::ThreadPool pool, Input image, Input kernel, Output output, int64_t stride,
                    int64_t dilation, int64_t padding) {
  const auto c = Describe(image.dimensions(), kernel.dimensions(), output->dimensions(), stride, dilation, padding);
  if (output->element_count() > 0) {
    (SuitsWinograd(c) ? WinogradConvolve : DirectConvolve)(pool, c, image.typed_data(), kernel.typed_data(),
                                                          output->typed_data());
  }
  return ffi::Error::Success();
}

ffi::Error KernelGradient(ffi::ThreadPool pool, Input image, Input d_output, Output d_kernel, int64_t stride,
                          int64_t dilation, int64_t padding) {
  const auto c = Describe(image.dimensions(), d_kernel->dimensions(), d_output.dimensions(), stride, dilation, padding);
  if (d_output.element_count() > 0) {
    (SuitsWinograd(c) ? WinogradKernelGradient : DirectKernelGradient)(pool, c, image.typed_data(),
                                                                      d_output.typed_data(), d_kernel->typed_data());
  } else {
    std::fill_n(d_kernel->typed_data(), d_kernel->element_count(), 0.f);
  }
  return ffi::Error::Success();
}

void Layer(const Call& call) {
  const Map image = call.in[0], kernel = call.in[1], out = call.out;
  const Convolution c{image.batch, image.height, image.width, image.channels, out.height, out.width, out.channels,
                      kernel.batch, call.Whole("stride"), call.Whole("dilation"), call.Whole("padding"),
                      call.in[2].data, call.in.size() > 3 ? call.in[3].data : nullptr, call.Real("slope")};
  (SuitsWinograd(c) ? WinogradConvolve : DirectConvolve)(call.pool, c, image.data, kernel.data, out.data);
}

auto Signature() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Input>().Arg<Input>().Ret<Input>()
      .Attr<int64_t>("stride").Attr<int64_t>("dilation").Attr<int64_t>("padding");
}

}  // namespace

IOFPL_FUSED(layer, Layer)

IOFPL_EXPORT XLA_FFI_Error* iofpl_convolve(XLA_FFI_CallFrame* frame) {
  static const auto handler = Signature().To(Convolve);
  return Guarded(handler, frame);
}

IOFPL_EXPORT XLA_FFI_Error* iofpl_kernel_gradient(XLA_FFI_CallFrame* frame) {
  static const auto handler = Signature().To(KernelGradient);
  return Guarded(handler, frame);
}

}  // namespace iofpl
