// Snapshots and clones.
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

py::object TakeSnapshot(const Client& client, py::handle path, py::handle name) {
  const std::string directory = ToPath(path);
  const std::string label = ToPath(name);
  return FromPath(Unwrap(WithoutGil([&] { return client.Snapshot(directory, label); }), path),
                  py::none());
}

py::list ListSnapshots(const Client& client) {
  py::list rows;
  for (const SnapshotInfo& one :
       Unwrap(WithoutGil([&] { return client.Snapshots(); }), py::none())) {
    rows.append(py::make_tuple(FromPath(one.name, py::none()), FromPath(one.path, py::none()),
                               one.number, one.time_ns, one.uid, one.scheduled, one.held_bytes));
  }
  return rows;
}

void DeleteSnapshot(const Client& client, py::handle name) {
  const std::string label = ToPath(name);
  Check(WithoutGil([&] { return client.DeleteSnapshot(label); }), name);
}

py::list DiffSnapshot(const Client& client, py::handle name, py::handle other) {
  const std::string first = ToPath(name);
  const std::optional<std::string> second =
      other.is_none() ? std::nullopt : std::optional(ToPath(other));
  std::vector<Difference> differences;
  auto keep = [&](const Difference& difference) {
    differences.push_back(difference);
    return absl::OkStatus();
  };
  Check(WithoutGil([&] { return client.DiffSnapshot(first, second, keep); }), name);
  py::list rows;
  for (const auto& [kind, path, type] : differences)
    rows.append(py::make_tuple(static_cast<int>(kind), FromPath(path, py::none()), S_ISDIR(type)));
  return rows;
}

// With 0 seconds, it ends the schedule.
void Schedule(const Client& client, py::handle path, int64_t seconds, uint32_t keep) {
  const std::string directory = ToPath(path);
  Check(WithoutGil([&] {
          return seconds == 0
                     ? client.EndSchedule(directory)
                     : client.ScheduleSnapshots(directory, std::chrono::seconds(seconds), keep);
        }),
        path);
}

void Clone(const Client& client, py::handle from, py::handle to) {
  const std::string source = ToPath(from);
  const std::string destination = ToPath(to);
  Check(WithoutGil([&] { return client.Clone(source, destination); }), from);
}

// From an array of inode numbers to one of times.
py::bytes LastChanges(const Client& client, py::handle inodes) {
  const BorrowedBuffer given(inodes, /*writable=*/false);
  std::vector<uint64_t> directories(given.bytes().size() / sizeof(uint64_t));
  std::ranges::copy(std::as_bytes(given.bytes()).first(directories.size() * sizeof(uint64_t)),
                    std::as_writable_bytes(std::span(directories)).begin());
  const std::vector<int64_t> times =
      Unwrap(WithoutGil([&] { return client.LastChanges(directories); }), py::none());
  return {reinterpret_cast<const char*>(times.data()), times.size() * sizeof(int64_t)};
}

}  // namespace

void BindSnapshots(py::class_<Client, Owned<Client>>& client) {
  client.def("snapshot", TakeSnapshot)
      .def("snapshots", ListSnapshots)
      .def("delete_snapshot", DeleteSnapshot)
      .def("diff_snapshot", DiffSnapshot)
      .def("schedule", Schedule)
      .def("clone", Clone)
      .def("last_changes", LastChanges);
}

}  // namespace kestrelfs::python
