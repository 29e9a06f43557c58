#include "common/base/version.h"
#include "python/native/convert.h"

PYBIND11_MODULE(_native, module) {
  module.doc() = "LibFS, as the kestrelfs package uses it.";
  module.attr("VERSION") = std::string(kestrelfs::kVersion);
  kestrelfs::python::BindFile(module);
  kestrelfs::python::BindClient(module);
  kestrelfs::python::BindAsync(module);
  kestrelfs::python::BindArchive(module);
  kestrelfs::python::BindWritableArchive(module);
  kestrelfs::python::BindShuffle(module);
}
