#include <string>
#include <vector>

#include "common/base/path.h"
#include "common/base/status.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/tree_client.h"
#include "python/native/convert.h"

namespace kestrelfs::python {

namespace {

// Gives a name, an inode number and a type for each entry.
py::list ToRows(const std::vector<DirEntry>& entries, py::handle path) {
  const py::object like = FromPath("", path);
  py::list results;
  for (const DirEntry& entry : entries) {
    results.append(py::make_tuple(FromPath(entry.name, like), entry.inode, entry.type));
  }
  return results;
}

py::list ReadDir(const Client& client, py::handle path) {
  const std::string name = ToPath(path);
  return ToRows(Unwrap(WithoutGil([&] { return client.ReadDir(name); }), path), path);
}

// The cursor is the last name and the directory's inode. Gives rows, and the next cursor or None.
py::tuple ReadDirPage(const Client& client, py::handle path, const py::bytes& after,
                      uint64_t directory, size_t page_size) {
  const std::string name = ToPath(path);
  DirCursor cursor{after, directory};
  const std::vector<DirEntry> entries = Unwrap(
      WithoutGil([&] { return client.ReadDirPage(name, cursor, {.page_size = page_size}); }), path);
  return py::make_tuple(ToRows(entries, path),
                        cursor.done ? py::object(py::none())
                                    : py::make_tuple(py::bytes(cursor.after), cursor.directory));
}

// For a walk from `top`, in which `path` may be of any length.
py::list ReadDirBelow(const Client& client, py::handle top, py::handle path) {
  const libfs::TreeClient tree(client, ToPath(top));
  const std::string name = ToPath(path);
  return ToRows(Unwrap(WithoutGil([&] { return tree.ReadDir(name); }), path), path);
}

using PageVisitor = absl::FunctionRef<void(const std::string&, std::span<const DirEntry>)>;

void VisitTree(const Client& client, py::handle root, const ListOptions& options,
               PageVisitor visit) {
  const std::string name = ToPath(root);
  Interruptible call;
  auto with_gil = [&](const std::string& directory, std::span<const DirEntry> entries) {
    return call.Holding([&] { visit(directory, entries); }) ? absl::OkStatus() : Error(EINTR);
  };
  Check(call.Run([&] { return client.Walk(name, with_gil, options); }), root);
}

// Gives pages of a directory, its files, its subdirectories and its symlinks. The files' names are
// in one bytes object, each followed by a slash, since an object for each would take ten times
// more.
py::list ListTree(const Client& client, py::handle root) {
  py::list pages;
  VisitTree(client, root, {}, [&](const std::string& directory, std::span<const DirEntry> entries) {
    std::string files;
    py::list subdirectories;
    py::list symlinks;
    for (const DirEntry& entry : entries) {
      if (S_ISDIR(entry.type) || S_ISLNK(entry.type)) {
        (S_ISDIR(entry.type) ? subdirectories : symlinks).append(FromPath(entry.name, py::none()));
      } else {
        files.append(entry.name) += '/';
      }
    }
    pages.append(py::make_tuple(FromPath(directory, py::none()), py::bytes(files), subdirectories,
                                symlinks));
  });
  return pages;
}

// Gives a path and an lstat for each entry.
py::list ListStats(const Client& client, py::handle root, bool recursive) {
  py::list results;
  const StatMaker make;
  auto add = [&](const std::string& directory, std::span<const DirEntry> entries) {
    for (const DirEntry& entry : entries) {
      results.append(py::make_tuple(FromPath(JoinPath(directory, entry.name), py::none()),
                                    make(entry.info.value_or(FileInfo{}))));
    }
  };
  const ListOptions options{.with_info = true};
  if (recursive) {
    VisitTree(client, root, options, add);
  } else {
    const std::string name = ToPath(root);
    add(name, Unwrap(WithoutGil([&] { return client.ReadDir(name, options); }), root));
  }
  return results;
}

}  // namespace

void BindListings(py::class_<Client, Owned<Client>>& client) {
  client.def("read_dir", ReadDir)
      .def("read_dir_page", ReadDirPage)
      .def("read_dir_below", ReadDirBelow)
      .def("list_tree", ListTree)
      .def("list_stats", ListStats);
}

}  // namespace kestrelfs::python
