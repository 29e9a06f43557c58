// Standard output. A failure to write it is reported once, when the program ends.
#ifndef KESTRELFS_TOOLS_CLI_OUTPUT_H_
#define KESTRELFS_TOOLS_CLI_OUTPUT_H_

#include <cstdint>
#include <nlohmann/json_fwd.hpp>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "kestrelfs/types.h"

namespace kestrelfs::cli {

using Json = nlohmann::ordered_json;

void PrintLine(std::string_view line);

// Prints rows in columns. The first row is the heading.
void PrintTable(const std::vector<std::vector<std::string>>& rows);

std::string ToText(const Json& json);
void PrintJson(const Json& json);

// Sets `key`. If the bytes are not UTF-8, that is lossy, so "<key>_hex" gets them as well.
void SetBytes(Json& object, const std::string& key, std::string_view bytes);

// The reverse.
absl::StatusOr<std::string> GetBytes(const Json& object, const std::string& key);
absl::StatusOr<Json> ParseJson(std::string_view text);

// Escaped on a terminal, and as it is in a pipe, where another program needs the true name.
std::string ForDisplay(std::string_view name);

std::string_view TypeName(uint32_t mode);
// Such as "drwxr-xr-x".
std::string ModeText(uint32_t mode);
// In the local time zone, to the second.
std::string TimeText(int64_t nanoseconds);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_OUTPUT_H_
