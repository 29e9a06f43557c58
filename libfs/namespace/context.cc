#include "libfs/namespace/context.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <vector>

#include "common/base/local_file.h"
#include "libfs/namespace/file_info.h"

namespace kestrelfs::libfs {

// umask(2) can only be read by changing it, which other threads would notice.
uint32_t ProcessUmask() {
  constexpr std::string_view kField = "\nUmask:\t";
  uint32_t mask = 022;
  std::array<char, 128> start;  // The field is on the second line.
  const absl::StatusOr<LocalFile> file = LocalFile::Open("/proc/thread-self/status", O_RDONLY);
  const std::string_view text(start.data(), file.ok() ? file->Read(start).value_or(0) : 0);
  if (const size_t at = text.find(kField); at != std::string_view::npos) {
    std::from_chars(text.data() + at + kField.size(), text.data() + text.size(), mask, 8);
  }
  return mask;
}

std::shared_ptr<const Context> Context::As(Credentials credentials) const {
  ClientOptions options = options_;
  options.credentials = std::move(credentials);
  return std::make_shared<Context>(address_, sessions_, std::move(options), base_);
}

std::shared_ptr<const Context> Context::At(NodeRef base, Credentials credentials,
                                           uint32_t umask) const {
  ClientOptions options = options_;
  options.credentials = std::move(credentials);
  options.umask = umask;
  return std::make_shared<Context>(address_, sessions_, std::move(options), std::move(base));
}

std::shared_ptr<const Context> Context::Via(std::span<const NodeRef> directories) const {
  const auto routed = std::make_shared<Context>(address_, sessions_, options_, base_);
  v1::Route& route = routed->route_.emplace();
  for (const NodeRef& directory : directories) SetHandle(directory, *route.add_directories());
  return routed;
}

void Context::GetCredentials(v1::Credentials& credentials) const {
  if (const std::optional<Credentials>& fixed =
          options_.credentials ? options_.credentials : fixed_user()) {
    credentials.set_uid(fixed->uid);
    credentials.set_gid(fixed->gid);
    credentials.mutable_groups()->Assign(fixed->groups.begin(), fixed->groups.end());
    return;
  }
  credentials.set_uid(geteuid());
  credentials.set_gid(getegid());
  auto& groups = *credentials.mutable_groups();
  groups.Resize(std::max(getgroups(0, nullptr), 0), 0);
  if (!groups.empty())
    groups.Truncate(std::max(getgroups(groups.size(), groups.mutable_data()), 0));
}

uint32_t Context::Umask() const { return options_.umask ? *options_.umask : ProcessUmask(); }

}  // namespace kestrelfs::libfs
