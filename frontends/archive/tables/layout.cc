#include "frontends/archive/tables/layout.h"

#include <charconv>

#include "absl/strings/str_format.h"
#include "common/base/status.h"

namespace kestrelfs::archive::live {

std::string LogPrefix(uint32_t writer) { return absl::StrFormat("%s%08x/", kLogsPrefix, writer); }

std::string StatePrefix(uint64_t directory) {
  return absl::StrFormat("%s%016x/", kStatesPrefix, directory);
}

std::string NumberedKey(const std::string& prefix, uint64_t number) {
  return absl::StrFormat("%s%016x", prefix, number);
}

absl::StatusOr<std::vector<uint64_t>> ListNumbers(s3::ObjectStore& store,
                                                  const std::string& prefix) {
  std::vector<uint64_t> numbers;
  KFS_RETURN_IF_ERROR(store.List(prefix, "", [&](const s3::ObjectInfo& info) {
    const std::string_view digits = std::string_view(info.key).substr(prefix.size());
    uint64_t number = 0;
    std::from_chars(digits.begin(), digits.end(), number, 16);
    if (info.key == NumberedKey(prefix, number)) numbers.push_back(number);
    return absl::OkStatus();
  }));
  return numbers;
}

}  // namespace kestrelfs::archive::live
