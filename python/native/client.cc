#include <pybind11/stl.h>

#include <algorithm>
#include <deque>
#include <optional>

#include "common/base/limits.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

Owned<Client> Connect(const std::string& address, double timeout_seconds, std::string token,
                      std::string token_file, std::string tls_ca, std::string cache_dir,
                      uint64_t cache_size, std::string job) {
  const ClientOptions options{.timeout = std::chrono::duration_cast<std::chrono::nanoseconds>(
                                  std::chrono::duration<double>(timeout_seconds)),
                              .token = std::move(token),
                              .token_file = std::move(token_file),
                              .tls_ca = std::move(tls_ca),
                              .cache_dir = std::move(cache_dir),
                              .cache_size = cache_size,
                              .job = std::move(job)};
  return Owned<Client>(
      Unwrap(WithoutGil([&] { return Client::Connect(address, options); }), py::none()).release());
}

uint64_t CacheSize(const std::string& text) {
  const absl::StatusOr<uint64_t> size = ParseCacheSize(text);
  if (!size.ok()) throw py::value_error(std::string(size.status().message()));
  return *size;
}

py::dict Stats(const Client& client, bool with_forks) {
  using pybind11::literals::operator""_a;
  const ClientStats stats = WithoutGil([&] { return client.Stats(with_forks); });
  return py::dict("files_read"_a = stats.files_read, "bytes_read"_a = stats.bytes_read,
                  "cache_hit_bytes"_a = stats.cache_hit_bytes,
                  "cache_miss_bytes"_a = stats.cache_miss_bytes,
                  "shared_memory_bytes"_a = stats.shared_memory_bytes, "retries"_a = stats.retries,
                  "hedged_reads"_a = stats.hedged_reads, "wait_seconds"_a = stats.wait_seconds);
}

// The batch calls give an OSError in place of each result that failed.

py::list WriteMany(const Client& client, const py::list& paths, const py::list& contents) {
  const std::vector<std::string> names = ToPaths(paths);
  std::deque<BorrowedBuffer> borrowed;
  std::vector<WriteItem> items;
  items.reserve(names.size());
  for (size_t i = 0; i < names.size(); ++i)
    items.push_back({names[i], borrowed.emplace_back(contents[i], /*writable=*/false).text()});
  const std::vector<absl::Status> statuses = WithoutGil([&] { return client.WriteMany(items); });
  py::list results(names.size());
  for (size_t i = 0; i < names.size(); ++i)
    results[i] = statuses[i].ok() ? py::int_(items[i].data.size()) : ToError(statuses[i], paths[i]);
  return results;
}

py::list StatMany(const Client& client, const py::list& paths, bool follow_symlinks,
                  bool exact_directories) {
  const std::vector<std::string> names = ToPaths(paths);
  const StatOptions options{follow_symlinks, exact_directories};
  const StatMaker make;
  py::list results;
  auto add = [&](std::span<const absl::StatusOr<FileInfo>> infos) {
    for (const absl::StatusOr<FileInfo>& info : infos)
      results.append(info.ok() ? make(*info) : ToError(info.status(), paths[results.size()]));
  };
  // A short call takes the GIL back only once.
  if (names.size() <= kBatchWindow) {
    add(WithoutGil([&] { return client.StatMany(names, options); }));
    return results;
  }
  Interruptible call;
  auto take = [&](std::span<absl::StatusOr<FileInfo>> infos) { call.Holding([&] { add(infos); }); };
  const absl::Status outage = call.Run([&] { return client.StatEach(names, take, options); });
  while (results.size() < names.size()) results.append(ToError(outage, paths[results.size()]));
  return results;
}

py::list UnlinkMany(const Client& client, const py::list& paths) {
  const std::vector<std::string> names = ToPaths(paths);
  const std::vector<absl::Status> statuses = WithoutGil([&] { return client.UnlinkMany(names); });
  py::list results(names.size());
  for (size_t i = 0; i < names.size(); ++i)
    results[i] = statuses[i].ok() ? py::none() : ToError(statuses[i], paths[i]);
  return results;
}

Owned<AtomicWriter> OpenAtomic(const Client& client, py::handle path) {
  const std::string name = ToPath(path);
  return Owned<AtomicWriter>(
      Unwrap(WithoutGil([&] { return client.OpenAtomic(name); }), path).release());
}

// Binds a call that takes a path, and then arguments that need no conversion.
template <typename... Arguments>
auto OnPath(absl::Status (Client::*call)(std::string_view, Arguments...) const) {
  return [call](const Client& client, py::handle path, Arguments... arguments) {
    const std::string name = ToPath(path);
    Check(WithoutGil([&] { return (client.*call)(name, arguments...); }), path);
  };
}

void SetAttributes(const Client& client, py::handle path, bool follow_symlinks,
                   std::optional<uint32_t> mode, std::optional<uint32_t> uid,
                   std::optional<uint32_t> gid, std::optional<int64_t> atime_ns,
                   std::optional<int64_t> mtime_ns, bool touch) {
  OnPath (&Client::SetAttributes)(client, path,
                                  {mode, uid, gid, atime_ns, mtime_ns, touch, follow_symlinks});
}

Owned<File> Open(const Client& client, py::handle path, int flags, uint32_t mode) {
  const std::string name = ToPath(path);
  return Owned<File>(
      Unwrap(WithoutGil([&] { return client.Open(name, flags, mode); }), path).release());
}

void Rename(const Client& client, py::handle from, py::handle to, bool no_replace) {
  const std::string source = ToPath(from);
  const std::string destination = ToPath(to);
  Check(WithoutGil([&] { return client.Rename(source, destination, {no_replace}); }), from);
}

void Symlink(const Client& client, py::handle target, py::handle path) {
  const std::string text = ToPath(target);
  const std::string name = ToPath(path);
  Check(WithoutGil([&] { return client.Symlink(text, name); }), path);
}

py::object ReadLink(const Client& client, py::handle path) {
  const std::string name = ToPath(path);
  return FromPath(Unwrap(WithoutGil([&] { return client.ReadLink(name); }), path), path);
}

}  // namespace

void BindClient(py::module_& module) {
  using pybind11::literals::operator""_a;
  module.def("cache_size", CacheSize);
  py::class_<Client, Owned<Client>> bound(module, "Client");
  BindListings(bound);
  BindNodes(bound);
  BindReads(bound);
  BindSnapshots(bound);
  BindTransfers(bound);
  bound.def(py::init(&Connect))
      .def("as_user",
           [](const Client& client, uint32_t uid, uint32_t gid, std::vector<uint32_t> groups) {
             return Owned<Client>(client.As({uid, gid, std::move(groups)}).release());
           })
      .def("address", &Client::address)
      .def("stats", Stats)
      .def("write_many", WriteMany)
      .def("stat_many", StatMany)
      .def("unlink_many", UnlinkMany)
      .def("open_atomic", OpenAtomic)
      .def("open", Open)
      .def("set_attributes", SetAttributes, "path"_a, "follow_symlinks"_a, "mode"_a = py::none(),
           "uid"_a = py::none(), "gid"_a = py::none(), "atime_ns"_a = py::none(),
           "mtime_ns"_a = py::none(), "touch"_a = false)
      .def("truncate", OnPath(&Client::Truncate))
      .def("mkdir", OnPath(&Client::Mkdir))
      .def("unlink", OnPath(&Client::Unlink))
      .def("rmdir", OnPath(&Client::Rmdir))
      .def("remove_tree", OnPath(&Client::RemoveTree))
      .def("rename", Rename)
      .def("symlink", Symlink)
      .def("read_link", ReadLink);
}

}  // namespace kestrelfs::python
