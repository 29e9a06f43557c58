#include <pybind11/stl.h>

#include <string>

#include "kestrelfs/transfer.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

py::dict ToDict(const TransferCounts& counts) {
  using pybind11::literals::operator""_a;
  return py::dict("files"_a = counts.files, "directories"_a = counts.directories,
                  "symlinks"_a = counts.symlinks, "bytes"_a = counts.bytes,
                  "unchanged"_a = counts.unchanged, "skipped"_a = counts.skipped);
}

py::dict RunTransfer(TransferOptions& options, const py::object& progress, const py::object& warn,
                     absl::FunctionRef<absl::StatusOr<TransferCounts>()> run) {
  Interruptible call;
  options.on_warning = [&](const std::string& line) { call.Holding([&] { warn(line); }); };
  if (!progress.is_none()) {
    options.on_progress = [&](const TransferProgress& now) {
      call.Holding([&] { progress(ToDict(now.done), now.fraction); });
    };
  }
  const absl::StatusOr<TransferCounts> counts = call.Run(run);
  // Only an error of the cluster has a path apart from its message.
  Check(counts.status(), PathOf(counts.status()).empty() ? py::object(py::none()) : py::str(""));
  return ToDict(*counts);
}

py::dict ImportTree(const Client& client, py::handle source, py::handle destination,
                    const std::string& encoding, bool compare, const py::object& progress,
                    const py::object& warn) {
  const std::string from = ToPath(source);
  const std::string to = ToPath(destination);
  ImportOptions options{.encoding = encoding, .compare = compare};
  return RunTransfer(options, progress, warn, [&] { return Import(client, from, to, options); });
}

py::dict ExportTree(const Client& client, py::handle source, py::handle destination,
                    const py::object& progress, const py::object& warn) {
  const std::string from = ToPath(source);
  const std::string to = ToPath(destination);
  TransferOptions options;
  return RunTransfer(options, progress, warn, [&] { return Export(client, from, to, options); });
}

}  // namespace

void BindTransfers(py::class_<Client, Owned<Client>>& client) {
  client.def("import_tree", ImportTree).def("export_tree", ExportTree);
}

}  // namespace kestrelfs::python
