#include <pybind11/stl.h>

#include <string>
#include <vector>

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

TransferCounts RunTransfer(Interruptible& call, TransferOptions& options,
                           const py::object& progress, const py::object& warn,
                           absl::FunctionRef<absl::StatusOr<TransferCounts>()> run) {
  options.on_warning = [&](const std::string& line) { call.Holding([&] { warn(line); }); };
  if (!progress.is_none()) {
    options.on_progress = [&](const TransferProgress& now) {
      call.Holding([&] { progress(ToDict(now.done), now.fraction); });
    };
  }
  const absl::StatusOr<TransferCounts> counts = call.Run(run);
  // Only an error of the cluster has a path apart from its message.
  Check(counts.status(), PathOf(counts.status()).empty() ? py::object(py::none()) : py::str(""));
  return *counts;
}

py::dict ImportTree(const Client& client, const std::vector<py::bytes>& sources,
                    py::handle destination, const py::dict& settings, const py::object& progress,
                    const py::object& warn, const py::object& on_delete) {
  std::vector<std::string> from;
  from.reserve(sources.size());
  for (const py::bytes& source : sources) from.push_back(ToPath(source));
  const std::string to = ToPath(destination);
  ImportOptions options{.encoding = settings["encoding"].cast<std::string>(),
                        .compare = settings["compare"].cast<bool>(),
                        .extract = settings["extract"].cast<bool>(),
                        .link = settings["link"].cast<bool>(),
                        .mirror = settings["delete"].cast<bool>(),
                        .dry_run = settings["dry_run"].cast<bool>(),
                        .jobs = settings["jobs"].cast<size_t>()};
  Interruptible call;
  if (!on_delete.is_none()) {
    options.on_delete = [&](const std::string& path) {
      call.Holding([&] { on_delete(py::bytes(path)); });
    };
  }
  const TransferCounts counts = RunTransfer(call, options, progress, warn,
                                            [&] { return ImportMany(client, from, to, options); });
  py::dict report = ToDict(counts);
  if (options.mirror) report["deleted"] = counts.deleted;
  return report;
}

py::dict ExportTree(const Client& client, py::handle source, py::handle destination, bool force,
                    size_t jobs, const py::object& progress, const py::object& warn) {
  const std::string from = ToPath(source);
  const std::string to = ToPath(destination);
  BucketExportOptions options{.force = force, .jobs = jobs};
  Interruptible call;
  return ToDict(RunTransfer(call, options, progress, warn, [&] {
    return to.starts_with("s3://") ? ExportToBucket(client, from, to, options)
                                   : Export(client, from, to, options);
  }));
}

}  // namespace

void BindTransfers(py::class_<Client, Owned<Client>>& client) {
  client.def("import_tree", ImportTree).def("export_tree", ExportTree);
}

}  // namespace kestrelfs::python
