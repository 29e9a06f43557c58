// Hard links, special files, extended attributes and space.
#include <string>

#include "kestrelfs/client.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

void Link(const Client& client, py::handle from, py::handle to, bool follow) {
  const std::string source = ToPath(from);
  const std::string destination = ToPath(to);
  Check(WithoutGil([&] { return client.Link(source, destination, {follow}).status(); }), from);
}

void Mknod(const Client& client, py::handle path, uint32_t mode, uint64_t device) {
  const std::string name = ToPath(path);
  Check(WithoutGil([&] { return client.MakeNode(name, {mode, device}).status(); }), path);
}

py::tuple Space(const Client& client) {
  const SpaceInfo space = Unwrap(WithoutGil([&] { return client.StatFs(); }), py::none());
  return py::make_tuple(space.used_bytes, space.free_bytes, space.inodes);
}

py::bytes GetXattr(const Client& client, py::handle path, py::handle attribute, bool follow) {
  const std::string file = ToPath(path);
  const std::string name = ToPath(attribute);
  return Unwrap(WithoutGil([&] { return client.GetXattr(file, name, follow); }), path);
}

py::list ListXattrs(const Client& client, py::handle path, bool follow) {
  const std::string file = ToPath(path);
  py::list names;
  for (const auto& name : Unwrap(WithoutGil([&] { return client.ListXattrs(file, follow); }), path))
    names.append(FromPath(name, py::none()));
  return names;
}

void SetXattr(const Client& client, py::handle path, py::handle attribute, py::handle value,
              int flags, bool follow) {
  const std::string file = ToPath(path);
  const std::string name = ToPath(attribute);
  const BorrowedBuffer bytes(value, /*writable=*/false);
  Check(WithoutGil([&] { return client.SetXattr(file, name, bytes.text(), flags, follow); }), path);
}

void RemoveXattr(const Client& client, py::handle path, py::handle attribute, bool follow) {
  const std::string file = ToPath(path);
  const std::string name = ToPath(attribute);
  Check(WithoutGil([&] { return client.RemoveXattr(file, name, follow); }), path);
}

}  // namespace

void BindNodes(py::class_<Client, Owned<Client>>& client) {
  client.def("link", Link)
      .def("mknod", Mknod)
      .def("space", Space)
      .def("get_xattr", GetXattr)
      .def("list_xattrs", ListXattrs)
      .def("set_xattr", SetXattr)
      .def("remove_xattr", RemoveXattr);
}

}  // namespace kestrelfs::python
