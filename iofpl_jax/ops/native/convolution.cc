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
    for (int64_t tap = 0; tap < c.size * c.taps_across(); ++tap) {
      const int64_t start = (tap / c.taps_across() * line_ + tap % c.taps_across() * c.channels) * c.dilation;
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
          pixels.push_back(i * lines_ * line_ + (y * line_ + x * c_.fold * c_.channels) * c_.stride);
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

void DirectConvolve(const Call& call, const Convolution& c, const float* image, const float* kernel,
                    float* output) {
  const Strips strips(c);
  const int64_t groups = std::min(c.panels(), CeilDiv(8, strips.count));
  const int64_t runs = std::min<int64_t>(strips.count, 64);
  const Scratch packed(c.panels() * c.depth() * kPanel);
  call.For(c.panels(), [&](auto simd, int64_t index) {
    const Panel panel(index, c.features);
    Pack<decltype(simd)>(kernel, c.depth(), c.features, panel, packed.get() + panel.begin * c.depth());
  });
  call.For(runs * groups, [&](auto simd, int64_t task) {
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

void DirectKernelGradient(const Call& call, const Convolution& c, const float* image,
                          const float* d_output, float* d_kernel) {
  const Strips strips(c);
  const int64_t block = 4 * kDepthBlock, tasks = CeilDiv(c.depth(), block) * c.panels();
  const int64_t parts = PartCount(strips.count, tasks);
  SumParts(call, parts, tasks, c.depth() * c.features, d_kernel, [&](auto simd, int64_t part, int64_t task, float* to) {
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

// Too few features leave a vector's lanes idle. So neighbouring pixels count as one pixel with all their features,
// which lie in memory just as before, and a wider kernel holds a shifted copy for each.
Convolution Folded(Convolution c) {
  while (c.size > 1 && c.dilation == 1 && 2 * c.features <= Lanes() && c.out_width % 2 == 0) {
    c.fold *= 2, c.features *= 2, c.out_width /= 2;
  }
  return c;
}

// Calls visit(i, j) for each value i of the kernel, with each of its places j in the folded one.
template <class Visit>
void ForCopies(const Convolution& folded, const Visit& visit) {
  const int64_t features = folded.features / folded.fold, row = folded.size * folded.channels;
  for (int64_t copy = 0; copy < folded.fold; ++copy) {
    for (int64_t k = 0; k < folded.size * row; ++k) {
      const int64_t place = (k / row * folded.taps_across() + copy * folded.stride) * folded.channels + k % row;
      for (int64_t f = 0; f < features; ++f) visit(k * features + f, place * folded.features + copy * features + f);
    }
  }
}

void FoldedConvolve(const Call& call, const Convolution& c, const float* image, const float* kernel, float* output) {
  const Convolution folded = Folded(c);
  if (folded.fold == 1) return DirectConvolve(call, c, image, kernel, output);
  std::vector<float> wide(folded.depth() * folded.features);
  ForCopies(folded, [&](int64_t i, int64_t j) { wide[j] = kernel[i]; });
  DirectConvolve(call, folded, image, wide.data(), output);
}

void FoldedKernelGradient(const Call& call, const Convolution& c, const float* image, const float* d_output, float* d_kernel) {
  const Convolution folded = Folded(c);
  if (folded.fold == 1) return DirectKernelGradient(call, c, image, d_output, d_kernel);
  std::vector<float> d_wide(folded.depth() * folded.features);
  DirectKernelGradient(call, folded, image, d_output, d_wide.data());
  std::fill_n(d_kernel, c.depth() * c.features, 0.f);
  ForCopies(folded, [&](int64_t i, int64_t j) { d_kernel[i] += d_wide[j]; });
}

// Winograd pays for transforming the kernel and both maps, which few tiles or channels do not earn back.
bool SuitsWinograd(const Convolution& c) {
  return c.size == 3 && c.stride == 1 && c.channels >= 16 && c.tiles() >= 8 &&
         6 * c.tiles() <= c.batch * c.out_height * c.out_width;
}

Convolution Checked(const Call& call, const Map& image, const Map& kernel, const Map& out) {
  const Convolution c{image.batch, image.height, image.width, image.channels, out.height, out.width, out.channels,
                      kernel.batch, call.Whole("stride"), call.Whole("dilation"), call.Whole("padding")};
  Require(kernel.height == c.size && kernel.width == c.channels && kernel.channels == c.features && out.batch == c.batch);
  Require(c.stride > 0 && c.dilation > 0 && c.padding >= 0);
  const auto fits = [&](int64_t side, int64_t result) {
    const int64_t room = side + 2 * c.padding - c.dilation * (c.size - 1) - 1;
    return room >= 0 && result == room / c.stride + 1;
  };
  Require(fits(c.height, c.out_height) && fits(c.width, c.out_width));
  return c;
}

// After the image and the kernel come `terms` vectors (none, a bias, or BatchNorm's four), and then any shortcut.
void Convolve(const Call& call) {
  Convolution c = Checked(call, call.in[0], call.in[1], call.out);
  const Epilogue epilogue(call, 2, call.Whole("terms"));
  c.epilogue = epilogue.changes_nothing ? nullptr : &epilogue;
  (SuitsWinograd(c) ? WinogradConvolve : FoldedConvolve)(call, c, call.in[0].data, call.in[1].data, call.out.data);
}

void KernelGradient(const Call& call) {
  const Convolution c = Checked(call, call.in[0], call.out, call.in[1]);
  (SuitsWinograd(c) ? WinogradKernelGradient : FoldedKernelGradient)(call, c, call.in[0].data, call.in[1].data, call.out.data);
}

// The kernel that gives the image's gradient: turned by half a circle, with inputs and outputs exchanged.
void Flip(const Call& call) {
  constexpr int64_t kBlock = 16;
  const Map from = call.in[0], to = call.out;
  Require(to.batch == from.batch && to.height == from.height && to.width == from.channels && to.channels == from.width);
  call.ForRows(to, [=](auto, int64_t y, int64_t x) {
    const float* __restrict source = from.At(from.batch - 1 - y, from.height - 1 - x);
    float* __restrict target = to.At(y, x);
    for (int64_t top = 0; top < to.width; top += kBlock) {
      for (int64_t left = 0; left < to.channels; left += kBlock) {
        for (int64_t i = top; i < std::min(top + kBlock, to.width); ++i) {
          for (int64_t j = left; j < std::min(left + kBlock, to.channels); ++j) target[i * to.channels + j] = source[j * to.width + i];
        }
      }
    }
  });
}

}  // namespace

IOFPL_KERNEL(convolve, Convolve)
IOFPL_KERNEL(kernel_gradient, KernelGradient)
IOFPL_KERNEL(flip, Flip)

}  // namespace iofpl
