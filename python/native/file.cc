#include <pybind11/stl.h>

#include <algorithm>
#include <deque>

#include "common/base/status.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

// Errors name the path as text.
py::str TextPath() { return {""}; }

size_t ReadInto(File& file, py::handle buffer, const py::object& offset) {
  const BorrowedBuffer into(buffer, /*writable=*/true);
  if (offset.is_none())
    return Unwrap(WithoutGil([&] { return file.Read(into.bytes()); }), TextPath());
  const auto at = offset.cast<uint64_t>();
  return Unwrap(WithoutGil([&] { return file.Pread(into.bytes(), at); }), TextPath());
}

size_t ReadRangesOfFile(File& file, const std::vector<std::pair<uint64_t, py::object>>& wanted) {
  std::deque<BorrowedBuffer> borrowed;
  std::vector<File::Range> ranges;
  ranges.reserve(wanted.size());
  for (const auto& [offset, buffer] : wanted)
    ranges.push_back({offset, borrowed.emplace_back(buffer, /*writable=*/true).bytes()});
  return Unwrap(WithoutGil([&] { return file.ReadRanges(ranges); }), TextPath());
}

// Reads into a bytes object of the right size, so that a large file is not copied.
py::object ReadRest(File& file) {
  const uint64_t remaining =
      Unwrap(WithoutGil([&]() -> absl::StatusOr<uint64_t> {
               KFS_ASSIGN_OR_RETURN(const uint64_t size, file.Size());
               KFS_ASSIGN_OR_RETURN(const uint64_t position, file.Seek(0, SEEK_CUR));
               return size - std::min(size, position);
             }),
             TextPath());
  const py::bytes rest =
      Steal(PyBytes_FromStringAndSize(nullptr, static_cast<Py_ssize_t>(remaining)));
  const std::span<char> buffer(PyBytes_AS_STRING(rest.ptr()), remaining);
  const size_t count = Unwrap(WithoutGil([&] { return file.Read(buffer); }), TextPath());
  return count == remaining ? rest : py::bytes(buffer.data(), count);
}

size_t Write(File& file, py::handle data, const py::object& offset) {
  const BorrowedBuffer from(data, /*writable=*/false);
  const bool positioned = !offset.is_none();
  const uint64_t at = positioned ? offset.cast<uint64_t>() : 0;
  Check(WithoutGil(
            [&] { return positioned ? file.Pwrite(from.text(), at) : file.Write(from.text()); }),
        TextPath());
  return from.text().size();
}

}  // namespace

void BindFile(py::module_& module) {
  py::class_<AtomicWriter, Owned<AtomicWriter>>(module, "AtomicWriter")
      .def("write",
           [](AtomicWriter& writer, py::handle data) {
             const BorrowedBuffer from(data, /*writable=*/false);
             Check(WithoutGil([&] { return writer.Write(from.text()); }), TextPath());
             return from.text().size();
           })
      .def("commit", [](AtomicWriter& writer) {
        Check(WithoutGil([&] { return writer.Commit(); }), TextPath());
      });
  py::class_<File, Owned<File>>(module, "File")
      .def("readinto", ReadInto)
      .def("read_ranges", ReadRangesOfFile)
      .def("read_rest", ReadRest)
      .def("write", Write)
      .def("seek",
           [](File& file, int64_t offset, int whence) {
             return Unwrap(WithoutGil([&] { return file.Seek(offset, whence); }), TextPath());
           })
      .def("truncate",
           [](File& file, uint64_t size) {
             Check(WithoutGil([&] { return file.Truncate(size); }), TextPath());
           })
      .def("stat",
           [](File& file) {
             return StatMaker()(Unwrap(WithoutGil([&] { return file.Stat(); }), TextPath()));
           })
      .def("opened_as", [](const File& file) { return StatMaker()(file.opened_as()); })
      .def("sync", [](File& file) { Check(WithoutGil([&] { return file.Sync(); }), TextPath()); })
      .def("close",
           [](File& file) { Check(WithoutGil([&] { return file.Close(); }), TextPath()); });
}

}  // namespace kestrelfs::python
