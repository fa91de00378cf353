// Portable vectors, and the choice of instruction set at run time.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

// Before a loop whose turns touch different memory. Clang checks that as it runs.
#ifdef __clang__
#define IOFPL_INDEPENDENT
#else
#define IOFPL_INDEPENDENT _Pragma("GCC ivdep")
#endif

// Clang's `flatten` reaches only one call deep. What it leaves out of line would get no wide vectors.
#define IOFPL_INLINE __attribute__((always_inline)) inline
#define IOFPL_FLATTEN __attribute__((flatten))

namespace iofpl {

template <int N> struct Vector;
template <> struct Vector<4> { typedef float Type __attribute__((vector_size(16))); };
template <> struct Vector<8> { typedef float Type __attribute__((vector_size(32))); };
template <> struct Vector<16> { typedef float Type __attribute__((vector_size(64))); };

template <int N>
struct Simd {
  static constexpr int kLanes = N;
  using Vec = typename Vector<N>::Type;
  using Bits = decltype(Vec{} < Vec{});

  // Anywhere in an array. These must be pointers: through a reference, Clang assumes a vector's full alignment.
  typedef Vec Unaligned __attribute__((aligned(4), may_alias));
  static Unaligned* At(float* address) { return reinterpret_cast<Unaligned*>(address); }
  static Vec Read(const float* address) { return *reinterpret_cast<const Unaligned*>(address); }

  // Of anything but −0. The bits of 2 and of −2 are also each other's negative as integers, for which AVX2 has an instruction.
  static Vec TwiceTheSign(const Vec& vector) {
    const Vec two = 2.f - Vec{};
#if defined(__x86_64__) && !defined(__clang__) && defined(__OPTIMIZE__)
    if constexpr (N == 8) {
      Vec result;
      asm("vpsignd %2, %1, %0" : "=x"(result) : "x"(two), "x"(vector));
      return result;
    }
#endif
    return (vector > 0 ? two : Vec{}) - (vector < 0 ? two : Vec{});
  }

  using Four = Vector<4>::Type;

  // Four lanes with the same sum.
  static Four Folded(const Vec& vector) {
    if constexpr (N == 4) {
      return vector;
    } else {
      typename Simd<N / 2>::Vec halves[2];
      std::memcpy(halves, &vector, sizeof halves);
      return Simd<N / 2>::Folded(halves[0] + halves[1]);
    }
  }

  static float Sum(const Vec& vector) {
    const Four a = Folded(vector);
    return (a[0] + a[2]) + (a[1] + a[3]);
  }

  // Those of four vectors, at the cost of two.
  static Four Sums(const Vec* vectors) {
    const Four a = Folded(vectors[0]), b = Folded(vectors[1]), c = Folded(vectors[2]), d = Folded(vectors[3]);
    const Four p = Four{a[0], a[1], b[0], b[1]} + Four{a[2], a[3], b[2], b[3]}, q = Four{c[0], c[1], d[0], d[1]} + Four{c[2], c[3], d[2], d[3]};
    return Four{p[0], p[2], q[0], q[2]} + Four{p[1], p[3], q[1], q[3]};
  }
};

// Fewer floats than a vector has. Without masks, they pass through the stack.
template <class S>
void LoadFirst(S, typename S::Vec& vector, const float* from, int count) {
  float lanes[S::kLanes] = {};
  std::copy_n(from, count, lanes);
  vector = S::Read(lanes);
}

template <class S>
void StoreFirst(S, const typename S::Vec& vector, float* to, int count) {
  float lanes[S::kLanes];
  *S::At(lanes) = vector;
  std::copy_n(lanes, count, to);
}

#if defined(__x86_64__)
__attribute__((target("avx512f"))) inline void LoadFirst(Simd<16>, Simd<16>::Vec& vector, const float* from, int count) {
  vector = _mm512_maskz_loadu_ps((1 << count) - 1, from);
}
__attribute__((target("avx512f"))) inline void StoreFirst(Simd<16>, const Simd<16>::Vec& vector, float* to, int count) {
  _mm512_mask_storeu_ps(to, (1 << count) - 1, vector);
}
__attribute__((target("avx2"))) inline void LoadFirst(Simd<8>, Simd<8>::Vec& vector, const float* from, int count) {
  vector = _mm256_maskload_ps(from, _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7)));
}
#endif

// Into the second-level cache. The empty statement keeps GCC from deleting a loop that does nothing else.
inline void Prefetch(const float* address) {
  __builtin_prefetch(address, 0, 2);
  asm volatile("");
}

// Floats per vector on this processor. IOFPL_MAX_LANES lets one machine test the narrower forms.
inline int Lanes() {
  static const int lanes = [] {
    int widest = 4;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) widest = 8;
    if (__builtin_cpu_supports("avx512f")) widest = 16;
#endif
    const char* limit = std::getenv("IOFPL_MAX_LANES");
    while (limit && widest > 4 && widest > std::atoi(limit)) widest /= 2;
    return widest;
  }();
  return lanes;
}

// `flatten` inlines the whole body, which is thereby compiled once for each instruction set.
#if defined(__x86_64__)
template <class Body>
__attribute__((target("avx512f,fma"), flatten)) void WithAvx512(const Body& body) { body(Simd<16>{}); }
template <class Body>
__attribute__((target("avx2,fma"), flatten)) void WithAvx2(const Body& body) { body(Simd<8>{}); }
#endif
template <class Body>
__attribute__((flatten)) void WithBaseline(const Body& body) { body(Simd<4>{}); }

// Calls body(Simd<N>{}) for the widest N that this processor has.
template <class Body>
void Vectorised(const Body& body) {
#if defined(__x86_64__)
  if (Lanes() == 16) return WithAvx512(body);
  if (Lanes() == 8) return WithAvx2(body);
#endif
  WithBaseline(body);
}

// Fresh memory in small pages costs more in faults than many kernels take. This changes no content, and a refusal does no harm.
void AdviseHugePages(const void* data, int64_t bytes);

// Uninitialised floats on a cache-line boundary.
class Scratch {
 public:
  explicit Scratch(int64_t count) : data_(static_cast<float*>(::operator new(4 * count, kAlignment))) {
    AdviseHugePages(data_, 4 * count);
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() { ::operator delete(data_, kAlignment); }
  float* get() const { return data_; }

 private:
  static constexpr std::align_val_t kAlignment{64};
  float* data_;
};

inline int64_t CeilDiv(int64_t a, int64_t b) { return (a + b - 1) / b; }

}  // namespace iofpl
