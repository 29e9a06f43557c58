#include "frontends/archive/archive.h"

#include "common/base/path.h"
#include "common/base/status.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

using archive::Archive;

Archive::Found FindIn(Archive& archive, py::handle path, bool follow_symlinks) {
  const std::string full = archive.inner_path() + '/' + ToPath(path);
  return Unwrap(WithoutGil([&] { return archive.Find(full, follow_symlinks); }), path);
}

py::list ListIn(Archive& archive, py::handle path) {
  const Archive::Found found = FindIn(archive, path, /*follow_symlinks=*/true);
  if (!S_ISDIR(found.entry.mode())) Check(Error(ENOTDIR), path);
  const Archive::TablePtr table =
      Unwrap(WithoutGil([&] { return archive.List(found.path); }), path);
  py::list entries;
  for (const archive::Entry& entry : table->entries()) {
    if (!entry.name().empty())
      entries.append(py::make_tuple(FromPath(entry.name(), path), entry.mode()));
  }
  return entries;
}

size_t ReadFrom(Archive& archive, const Archive::Found& file, uint64_t offset, py::handle buffer) {
  const BorrowedBuffer into(buffer, /*writable=*/true);
  return Unwrap(WithoutGil([&] { return archive.Read(file.entry, offset, into.bytes()); }),
                FromPath(file.path, py::none()));
}

py::dict XattrsOf(const Archive::Found& found) {
  py::dict xattrs;
  for (const archive::Entry::Xattr& xattr : found.entry.xattrs())
    xattrs[FromPath(xattr.name(), py::none())] = py::bytes(xattr.value());
  return xattrs;
}

}  // namespace

void BindArchive(py::module_& module) {
  py::class_<Archive::Found>(module, "ArchiveEntry")
      .def("stat",
           [](const Archive::Found& found) {
             return StatMaker()(archive::InfoOf(found.path, found.entry));
           })
      .def("link_target",
           [](const Archive::Found& found) { return py::bytes(found.entry.link_target()); })
      .def("xattrs", XattrsOf);
  py::class_<Archive>(module, "Archive")
      .def(py::init([](const std::string& url) {
        return Unwrap(WithoutGil([&] { return Archive::Open(url); }), py::none());
      }))
      .def("find", FindIn)
      .def("list", ListIn)
      .def("readinto", ReadFrom)
      .def("requests", [](const Archive& archive) { return archive.store().requests(); });
}

}  // namespace kestrelfs::python
