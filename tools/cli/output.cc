#include "tools/cli/output.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <ctime>
#include <nlohmann/json.hpp>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::cli {

void PrintLine(std::string_view line) {
  std::fwrite(line.data(), 1, line.size(), stdout);
  std::fputc('\n', stdout);
}

void PrintTable(const std::vector<std::vector<std::string>>& rows) {
  std::vector<size_t> widths(rows.front().size());
  for (const auto& row : rows) {
    for (size_t i = 0; i + 1 < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  for (const auto& row : rows) {
    std::string line;
    for (size_t i = 0; i + 1 < row.size(); ++i)
      line += row[i] + std::string(widths[i] - row[i].size() + 2, ' ');
    PrintLine(line + row.back());
  }
}

std::string ToText(const Json& json) {
  return json.dump(-1, ' ', false, Json::error_handler_t::replace);
}

void PrintJson(const Json& json) {
  PrintLine(json.dump(2, ' ', false, Json::error_handler_t::replace));
}

void SetBytes(Json& object, const std::string& key, std::string_view bytes) {
  const Json& value = object[key] = bytes;
  if (ToText(value) != value.dump(-1, ' ', false, Json::error_handler_t::ignore)) {
    object[key + "_hex"] = absl::BytesToHexString(ToAbsl(bytes));
  }
}

absl::StatusOr<std::string> GetBytes(const Json& object, const std::string& key) {
  const bool hex = object.contains(key + "_hex");
  const auto found = object.find(hex ? key + "_hex" : key);
  if (found == object.end() || !found->is_string())
    return Error(EINVAL, Cat("it has no string \"", key, "\""));
  const auto& text = found->get_ref<const std::string&>();
  if (hex && (text.size() % 2 != 0 || !std::ranges::all_of(text, absl::ascii_isxdigit)))
    return Error(EINVAL, Cat("\"", key, "_hex\" is not hexadecimal"));
  return hex ? absl::HexStringToBytes(text) : text;
}

absl::StatusOr<Json> ParseJson(std::string_view text) {
  constexpr int kDeepest = 16;
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff"))
    return Error(EINVAL, "it is UTF-16; save it as UTF-8");
  try {
    return Json::parse(text,
                       [](int depth, Json::parse_event_t, Json&) { return depth < kDeepest; });
  } catch (const Json::parse_error& error) {
    return Error(EINVAL, Cat("it is not JSON in UTF-8, from byte ", error.byte));
  } catch (const Json::exception&) {
    return Error(EINVAL, "it has a number that is out of range");
  }
}

std::string ForDisplay(std::string_view name) {
  static const bool terminal = isatty(STDOUT_FILENO) != 0;
  return terminal ? Printable(name) : std::string(name);
}

std::string_view TypeName(uint32_t mode) {
  return S_ISREG(mode)    ? "file"
         : S_ISDIR(mode)  ? "directory"
         : S_ISLNK(mode)  ? "symlink"
         : S_ISFIFO(mode) ? "fifo"
         : S_ISSOCK(mode) ? "socket"
         : S_ISCHR(mode)  ? "character device"
         : S_ISBLK(mode)  ? "block device"
                          : "unknown";
}

std::string ModeText(uint32_t mode) {
  std::string text(1, "?pc?d?b?-?l?s???"[(mode & S_IFMT) >> 12]);
  for (int bit = 0; bit < 9; ++bit) text += (mode & (0400U >> bit)) != 0 ? "rwx"[bit % 3] : '-';
  if ((mode & S_ISUID) != 0) text[3] = text[3] == 'x' ? 's' : 'S';
  if ((mode & S_ISGID) != 0) text[6] = text[6] == 'x' ? 's' : 'S';
  if ((mode & S_ISVTX) != 0) text[9] = text[9] == 'x' ? 't' : 'T';
  return text;
}

std::string TimeText(int64_t nanoseconds) {
  const std::time_t seconds =
      std::chrono::floor<std::chrono::seconds>(std::chrono::nanoseconds(nanoseconds)).count();
  std::tm parts{};
  std::array<char, 32> text{};
  return {text.data(),
          std::strftime(text.data(), text.size(), "%F %T", localtime_r(&seconds, &parts))};
}

}  // namespace kestrelfs::cli
