// The kernel of huge_pages.py.
#include "handler.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace iofpl {

static ffi::Error Advise(ffi::ResultBuffer<ffi::F32, 0> zero, ffi::ResultBuffer<ffi::F32, 1> room) {
  *zero->typed_data() = 0;
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 2 << 20;
  const auto start = reinterpret_cast<uintptr_t>(room->typed_data());
  const uintptr_t begin = CeilDiv(start, kPage) * kPage, end = (start + room->size_bytes()) / kPage * kPage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);  // A refusal does no harm.
#endif
  return ffi::Error::Success();
}

IOFPL_EXPORT XLA_FFI_Error* iofpl_advise_huge_pages(XLA_FFI_CallFrame* frame) {
  static const auto handler = ffi::Ffi::Bind().Ret<ffi::Buffer<ffi::F32, 0>>().Ret<ffi::Buffer<ffi::F32, 1>>().To(Advise);
  return handler->Call(frame);
}

}  // namespace iofpl
