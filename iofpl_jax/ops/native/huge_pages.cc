// The kernel of huge_pages.py.
#include "huge_pages.h"

#include "handler.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace iofpl {

void AdviseHugePages(const void* data, int64_t bytes) {
#ifdef MADV_HUGEPAGE
  const auto start = reinterpret_cast<intptr_t>(data);
  const intptr_t begin = start / kHugePage * kHugePage, end = CeilDiv(start + bytes, kHugePage) * kHugePage;
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

static ffi::Error Advise(ffi::ResultBuffer<ffi::F32, 0> zero, ffi::ResultBuffer<ffi::F32, 1> room) {
  *zero->typed_data() = 0;
  AdviseHugePages(room->typed_data(), room->size_bytes());
  return ffi::Error::Success();
}

IOFPL_EXPORT XLA_FFI_Error* iofpl_advise_huge_pages(XLA_FFI_CallFrame* frame) {
  static const auto handler = ffi::Ffi::Bind().Ret<ffi::Buffer<ffi::F32, 0>>().Ret<ffi::Buffer<ffi::F32, 1>>().To(Advise);
  return handler->Call(frame);
}

}  // namespace iofpl
