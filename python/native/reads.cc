// The batch reads. They give an OSError in place of each result that failed.
#include <pybind11/stl.h>

#include <algorithm>
#include <optional>

#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

using SlotFiller = std::function<void(std::span<ReadSlot>)>;

// The data lands in the bytes objects themselves, before Python can see them. With `max_bytes`, the
// list stops before the item that would pass that, unless it is the first.
py::list ReadAsBytes(const py::list& paths, std::optional<uint64_t> max_bytes,
                     absl::FunctionRef<std::vector<absl::Status>(const SlotFiller&)> read) {
  std::vector<py::object> contents(paths.size());
  size_t count = contents.size();
  uint64_t bytes = 0;
  auto allocate = [&](std::span<ReadSlot> slots) {
    for (ReadSlot& slot : slots) {
      bytes += slot.size;
      if (max_bytes && bytes > *max_bytes && slot.index > 0) count = std::min(count, slot.index);
      if (slot.index >= count) continue;
      PyObject* object = PyBytes_FromStringAndSize(nullptr, static_cast<Py_ssize_t>(slot.size));
      contents[slot.index] = py::reinterpret_steal<py::object>(object);
      if (object == nullptr) PyErr_Clear();
      slot.data = object == nullptr ? nullptr : PyBytes_AS_STRING(object);
    }
  };
  Interruptible call;
  const std::vector<absl::Status> statuses = call.Run([&] {
    return read([&](std::span<ReadSlot> slots) { call.Holding([&] { allocate(slots); }); });
  });
  py::list results(count);
  for (size_t i = 0; i < count; ++i)
    results[i] = statuses[i].ok() ? contents[i] : ToError(statuses[i], paths[i]);
  return results;
}

py::list ReadMany(const Client& client, const py::list& paths, std::optional<uint64_t> max_bytes) {
  const std::vector<std::string> names = ToPaths(paths);
  return ReadAsBytes(paths, max_bytes,
                     [&](const SlotFiller& fill) { return client.ReadManyInto(names, fill); });
}

py::list ReadRanges(const Client& client, const py::list& triples, py::handle out,
                    std::optional<uint64_t> max_bytes) {
  py::list paths;
  const std::vector<FileRange> ranges = ToRanges(triples, paths);
  if (out.is_none()) {
    return ReadAsBytes(paths, max_bytes,
                       [&](const SlotFiller& fill) { return client.ReadRangesInto(ranges, fill); });
  }
  const BorrowedBuffer into(out, /*writable=*/true);
  return ToList(WithoutGil([&] { return client.ReadRangesInto(ranges, into.bytes()); }), paths,
                [](size_t count) { return py::int_(count); });
}

}  // namespace

void BindReads(py::class_<Client, Owned<Client>>& client) {
  using pybind11::literals::operator""_a;
  client.def("read_many", ReadMany, "paths"_a, "max_bytes"_a = py::none())
      .def("read_ranges", ReadRanges, "ranges"_a, "out"_a, "max_bytes"_a = py::none());
}

}  // namespace kestrelfs::python
