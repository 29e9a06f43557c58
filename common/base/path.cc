#include "common/base/path.h"

#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs {

namespace {

std::string_view TrimSlashes(std::string_view path) {
  return path.substr(0, path.find_last_not_of('/') + 1);
}

}  // namespace

std::string KeyView::Encode() const {
  std::string encoded;
  encoded.reserve(sizeof parent + name.size());
  AppendU64(encoded, parent);
  encoded += name;
  return encoded;
}

KeyView KeyView::Decode(std::string_view encoded) {
  Decoder decoder(encoded);
  const uint64_t parent = decoder.U64();
  return {parent, decoder.rest()};
}

absl::Status CheckPath(std::string_view path) {
  if (path.empty()) return Error(ENOENT);
  if (path.size() >= kMaxPathBytes) return Error(ENAMETOOLONG);
  if (path.find('\0') != std::string_view::npos) return Error(EINVAL, "the path holds a NUL byte");
  return absl::OkStatus();
}

absl::Status CheckName(std::string_view name) {
  if (name.size() > kMaxNameBytes) return Error(ENAMETOOLONG);
  if (name.empty() || name == "." || name == ".." ||
      name.find_first_of(std::string_view("/\0", 2)) != std::string_view::npos) {
    return Error(EINVAL, Cat(Quote(name), " is not a file name"));
  }
  return absl::OkStatus();
}

std::string_view LastName(std::string_view path) {
  path = TrimSlashes(path);
  return path.substr(path.rfind('/') + 1);
}

std::string_view ParentPath(std::string_view path) {
  path = TrimSlashes(path);
  path = TrimSlashes(path.substr(0, path.rfind('/') + 1));
  return path.empty() ? "/" : path;
}

std::string JoinPath(std::string_view directory, std::string_view name) {
  return Cat(directory, directory.ends_with('/') ? "" : "/", name);
}

}  // namespace kestrelfs
