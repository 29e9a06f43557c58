#include "frontends/gateway/part_table.h"

#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "common/base/limits.h"
#include "common/base/strings.h"

namespace kestrelfs::gateway {

namespace {

constexpr uint32_t kPartTableFormat = 1;

}  // namespace

absl::StatusOr<std::optional<PartTable>> PartTable::Parse(std::string_view text) {
  const std::vector<absl::string_view> words = absl::StrSplit(ToAbsl(text), ' ');
  uint32_t format = 0;
  if (words.empty() || !absl::SimpleAtoi(words[0], &format)) return std::nullopt;
  if (format > kPartTableFormat)
    return InvalidRequest("the list of the object's parts needs a newer KestrelFS");
  if (words.size() < 3) return std::nullopt;
  PartTable table{std::string(words[1]), std::string(words[2])};
  uint64_t room = kMaxFileBytes;
  for (size_t i = 3; i < words.size(); ++i) {
    const std::pair<absl::string_view, absl::string_view> run = absl::StrSplit(words[i], '*');
    uint64_t size = 0;
    uint64_t count = 1;
    if (!absl::SimpleAtoi(run.first, &size) ||
        (!run.second.empty() && !absl::SimpleAtoi(run.second, &count)) || count == 0 ||
        count > kMaxParts - table.sizes.size() || size > room / count)
      return std::nullopt;
    room -= size * count;
    table.sizes.insert(table.sizes.end(), count, size);
  }
  return table;
}

std::string PartTable::Encode() const {
  const std::string head = Cat(kPartTableFormat, " ", upload_id, " ", etag);
  std::string text = head;
  for (size_t first = 0, end = 0; first < sizes.size(); first = end) {
    while (end < sizes.size() && sizes[end] == sizes[first]) ++end;
    absl::StrAppend(&text, " ", sizes[first], end - first > 1 ? Cat("*", end - first) : "");
  }
  return text.size() <= kMaxXattrValueBytes ? text : head;
}

}  // namespace kestrelfs::gateway
