#include <fcntl.h>
#include <pybind11/stl.h>
#include <unistd.h>

#include <memory>
#include <optional>
#include <vector>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/threads/fork.h"
#include "frontends/archive/writable/paths.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

namespace live = archive::live;
using User = live::Paths::User;

const absl::Status& StatusIn(const absl::Status& status) { return status; }

template <typename Value>
const absl::Status& StatusIn(const absl::StatusOr<Value>& result) {
  return result.status();
}

// A writer, which its open files share. Closing it waits for the calls that are running.
class Writer {
 public:
  Writer(std::unique_ptr<live::FileSystem> system, Duration cache_time)
      : system(std::move(system)), paths(*this->system, cache_time) {}

  bool inherited() const { return generation_ != ForkGeneration(); }

  // Makes a call as this process's user, without the GIL.
  template <typename Call>
  auto Run(Call call, uint32_t umask = 0) {
    return WithoutGil([&]() -> decltype(call(User())) {
      if (inherited()) return Error(EBADF, "a forked child needs a WritableArchive of its own");
      const ReaderLock lock(mutex_);
      if (closed_) return Error(EBADF, "the archive is closed");
      std::vector<uint32_t> groups(std::max(getgroups(0, nullptr), 0));
      groups.resize(std::max(getgroups(static_cast<int>(groups.size()), groups.data()), 0));
      return call(User{{geteuid(), getegid(), groups}, umask});
    });
  }

  // The same for a call by path, which is made again if another has replaced the file under it.
  template <typename Call>
  auto RunOnPath(Call call, uint32_t umask = 0) {
    constexpr int kTries = 16;
    for (int tries = 1;; ++tries) {
      auto result = Run(call, umask);
      if (tries == kTries || ErrorNumber(StatusIn(result)) != ESTALE) return result;
    }
  }

  absl::Status Close() {
    if (inherited()) return absl::OkStatus();
    const MutexLock lock(mutex_);
    return std::exchange(closed_, true) ? absl::OkStatus() : system->Close();
  }

  const std::unique_ptr<live::FileSystem> system;
  live::Paths paths;

 private:
  const uint32_t generation_ = ForkGeneration();
  SharedMutex mutex_;
  bool closed_ ABSL_GUARDED_BY(mutex_) = false;
};

// One open of a file or a directory.
struct WriterFile {
  std::shared_ptr<Writer> writer;
  live::Place place;
  std::shared_ptr<live::OpenFile> file;
  bool for_writing = false;

  template <typename Call>
  auto Run(Call call, bool writes = false) const {
    return writer->Run([&](const User& user) -> decltype(call(*file)) {
      if (file == nullptr) return Error(EISDIR);
      if (writes) KFS_RETURN_IF_ERROR(writer->paths.PrepareToWrite(user, file->place()));
      return call(*file);
    });
  }
};

// A forked child has none of the threads that a destructor would wait for, and may find a lock
// held.
struct DeleteUnlessInherited {
  void operator()(Writer* writer) const {
    if (!writer->inherited()) delete writer;
  }
  void operator()(WriterFile* file) const {
    if (!file->writer->inherited()) delete file;
  }
};

using WriterFilePtr = std::unique_ptr<WriterFile, DeleteUnlessInherited>;

std::shared_ptr<Writer> OpenWriter(const std::string& url, const std::string& listen,
                                   const std::string& advertise, double lease, double timeout,
                                   bool sync, double cache_time) {
  live::WriterOptions options{.listen = Unwrap(Address::Parse(listen), py::none()),
                              .advertise = advertise,
                              .lease = FromSeconds(lease),
                              .timeout = FromSeconds(timeout),
                              .sync = sync,
                              .log = [](const std::string& line) { Log(line); }};
  auto system = Unwrap(WithoutGil([&] { return live::FileSystem::Open(url, std::move(options)); }),
                       py::none());
  return {new Writer(std::move(system), FromSeconds(cache_time)), DeleteUnlessInherited()};
}

// The attributes, the link's target and the names of the extended attributes.
py::tuple DescribePath(Writer& writer, py::handle path, bool follow_symlinks) {
  const std::string name = ToPath(path);
  const live::Found found = Unwrap(writer.RunOnPath([&](const User& user) {
    return writer.paths.Stat(user, name, follow_symlinks);
  }),
                                   path);
  py::list xattrs;
  for (const archive::Entry::Xattr& xattr : found.entry().xattrs()) {
    if (geteuid() == 0 || !xattr.name().starts_with("trusted."))
      xattrs.append(FromPath(xattr.name(), py::none()));
  }
  return py::make_tuple(StatMaker()(live::InfoOf(found)), py::bytes(found.entry().link_target()),
                        xattrs);
}

py::list ListPath(Writer& writer, py::handle path) {
  const std::string name = ToPath(path);
  py::list entries;
  for (const live::Found& found : Unwrap(
           writer.RunOnPath([&](const User& user) { return writer.paths.List(user, name); }), path))
    entries.append(py::make_tuple(FromPath(found.name(), path), found.type()));
  return entries;
}

void MakePath(Writer& writer, py::handle path, uint32_t mode, uint32_t umask, uint64_t device,
              py::handle target) {
  const std::string name = ToPath(path);
  archive::Entry entry;
  entry.set_mode(mode);
  entry.set_rdev(device);
  entry.set_link_target(ToPath(target));
  Check(writer.RunOnPath([&](const User& user) { return writer.paths.Make(user, name, entry); },
                         umask),
        path);
}

template <auto kCall>
void OnTwoPaths(Writer& writer, py::handle from, py::handle to, bool flag) {
  const std::string source = ToPath(from);
  const std::string destination = ToPath(to);
  Check(writer.RunOnPath([&](const User& user) {
    return (writer.paths.*kCall)(user, source, destination, flag);
  }),
        from);
}

void RemovePath(Writer& writer, py::handle path, bool is_directory) {
  const std::string name = ToPath(path);
  Check(writer.RunOnPath(
            [&](const User& user) { return writer.paths.Remove(user, name, is_directory); }),
        path);
}

void SetOnPath(Writer& writer, py::handle path, bool follow_symlinks, const live::Request::Set& set,
               bool touch) {
  const std::string name = ToPath(path);
  Check(writer.RunOnPath([&](const User& user) {
    return writer.paths.Set(user, name, follow_symlinks, set, touch);
  }),
        path);
}

// `values` has a key for each field that is to be set.
void SetAttributesOfPath(Writer& writer, py::handle path, bool follow_symlinks,
                         const py::kwargs& values) {
  auto has = [&](const char* key) { return values.contains(key) && !values[key].is_none(); };
  live::Request::Set set;
  if (has("mode")) set.set_mode(values["mode"].cast<uint32_t>());
  if (has("uid")) set.set_uid(values["uid"].cast<uint32_t>());
  if (has("gid")) set.set_gid(values["gid"].cast<uint32_t>());
  if (has("size")) set.set_size(values["size"].cast<uint64_t>());
  if (has("atime_ns")) set.set_atime_ns(values["atime_ns"].cast<int64_t>());
  if (has("mtime_ns")) set.set_mtime_ns(values["mtime_ns"].cast<int64_t>());
  SetOnPath(writer, path, follow_symlinks, set, has("touch"));
}

// A value of None removes it.
void SetXattrOfPath(Writer& writer, py::handle path, bool follow_symlinks, py::handle name,
                    py::handle value, bool must_be_new, bool must_exist) {
  live::Request::Set set;
  live::Request::Set::Xattr& xattr = *set.mutable_xattr();
  xattr.set_name(ToPath(name));
  xattr.set_remove(value.is_none());
  if (!value.is_none())
    xattr.set_value(std::string(BorrowedBuffer(value, /*writable=*/false).text()));
  xattr.set_must_be_new(must_be_new);
  xattr.set_must_exist(must_exist);
  SetOnPath(writer, path, follow_symlinks, set, /*touch=*/false);
}

py::bytes GetXattrOfPath(Writer& writer, py::handle path, bool follow_symlinks,
                         py::handle attribute) {
  const std::string name = ToPath(path);
  const std::string key = ToPath(attribute);
  return Unwrap(writer.RunOnPath([&](const User& user) {
    return writer.paths.GetXattr(user, name, follow_symlinks, key);
  }),
                path);
}

WriterFilePtr OpenPath(const std::shared_ptr<Writer>& writer, py::handle path, int flags,
                       uint32_t mode, uint32_t umask) {
  const std::string name = ToPath(path);
  auto [found, file] = Unwrap(
      writer->RunOnPath(
          [&](const User& user) { return writer->paths.Open(user, name, flags, mode); }, umask),
      path);
  return WriterFilePtr(new WriterFile{writer, live::PlaceOf(found), std::move(file),
                                      (flags & O_ACCMODE) != O_RDONLY});
}

live::Place PlaceNow(const WriterFile& open) {
  return open.file == nullptr ? open.place : open.file->place();
}

void BindWriterFile(py::module_& module) {
  py::class_<WriterFile, WriterFilePtr>(module, "WriterFile")
      .def("read",
           [](const WriterFile& open, uint64_t offset, py::handle buffer) {
             const BorrowedBuffer into(buffer, /*writable=*/true);
             return Unwrap(
                 open.Run([&](live::OpenFile& file) { return file.Read(offset, into.bytes()); }),
                 py::none());
           })
      .def("write",
           [](const WriterFile& open, std::optional<uint64_t> offset, py::handle data) {
             const BorrowedBuffer from(data, /*writable=*/false);
             return Unwrap(
                 open.Run([&](live::OpenFile& file) { return file.Write(offset, from.text()); },
                          /*writes=*/!from.text().empty()),
                 py::none());
           })
      .def("truncate",
           [](const WriterFile& open, uint64_t size) {
             live::Request::Set set;
             set.set_size(size);
             Check(open.Run(
                       [&](live::OpenFile& file) {
                         return open.writer->system->Set(file.place(), set).status();
                       },
                       /*writes=*/true),
                   py::none());
           })
      .def("stat",
           [](const WriterFile& open) {
             auto get = [&](const User&) { return open.writer->system->Get(PlaceNow(open)); };
             return StatMaker()(live::InfoOf(Unwrap(open.writer->Run(get), py::none())));
           })
      .def("sync",
           [](const WriterFile& open) {
             Check(open.writer->Run(
                       [&](const User&) { return open.writer->system->Sync(PlaceNow(open)); }),
                   py::none());
           })
      .def("close", [](const WriterFile& open) {
        // The writer's own end has flushed it, and a child's copy is the parent's to flush.
        const absl::Status closed =
            open.Run([&](live::OpenFile& file) { return file.Close(open.for_writing); });
        if (open.file != nullptr && ErrorNumber(closed) != EBADF) Check(closed, py::none());
      });
}

}  // namespace

void BindWritableArchive(py::module_& module) {
  BindWriterFile(module);
  py::class_<Writer, std::shared_ptr<Writer>>(module, "Writer")
      .def(py::init(&OpenWriter))
      .def("describe", DescribePath)
      .def("list", ListPath)
      .def("make", MakePath)
      .def("link", OnTwoPaths<&live::Paths::Link>)
      .def("rename", OnTwoPaths<&live::Paths::Rename>)
      .def("remove", RemovePath)
      .def("set_attributes", SetAttributesOfPath)
      .def("set_xattr", SetXattrOfPath)
      .def("get_xattr", GetXattrOfPath)
      .def("open", OpenPath)
      .def("inherited", &Writer::inherited)
      .def("requests", [](const Writer& writer) { return writer.system->requests(); })
      .def("sync",
           [](Writer& writer) {
             Check(writer.Run([&](const User&) { return writer.system->SyncAll(); }), py::none());
           })
      .def("close",
           [](Writer& writer) { Check(WithoutGil([&] { return writer.Close(); }), py::none()); });
}

}  // namespace kestrelfs::python
