#include "tools/cli/admin/trace_file.h"

#include <fcntl.h>

#include <nlohmann/json.hpp>

#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

constexpr int kTraceFormat = 1;
constexpr size_t kMaxTraceLineBytes = 128 * kKiB;
// In the order of TraceEvent::Kind.
constexpr std::array<std::string_view, 10> kEventNames = {
    "stat", "read", "miss", "list", "write", "setattr", "mkdir", "unlink", "rmdir", "rename"};

absl::StatusOr<std::string> TracedPath(const Json& json, const std::string& key) {
  KFS_ASSIGN_OR_RETURN(std::string path, GetBytes(json, key));
  KFS_RETURN_IF_ERROR(Annotate(CheckPath(path), key));
  if (!path.starts_with('/') || Cat(path, "/").find("/../") != std::string::npos)
    return Error(EINVAL, Cat("the path ", Quote(path), " must start with '/' and have no '..'"));
  return path;
}

absl::Status CheckTraceHeading(const Json& json) {
  if (!json.contains("kestrelfs_trace") || !json["kestrelfs_trace"].is_number_unsigned())
    return Error(EINVAL,
                 Cat("a trace starts with the line ", ToText({{"kestrelfs_trace", kTraceFormat}})));
  return json["kestrelfs_trace"] <= kTraceFormat
             ? absl::OkStatus()
             : Error(ENOTSUP,
                     Cat("it has a newer format than ", kTraceFormat, "; upgrade KestrelFS"));
}

absl::StatusOr<TraceEvent> ParseTraceEvent(const Json& json) {
  KFS_ASSIGN_OR_RETURN(const std::string op, GetBytes(json, "op"));
  const auto* const name = std::ranges::find(kEventNames, op);
  if (name == kEventNames.end()) return Error(EINVAL, Cat("there is no op ", Quote(op)));
  TraceEvent event{static_cast<TraceEvent::Kind>(name - kEventNames.begin())};
  KFS_ASSIGN_OR_RETURN(event.path, TracedPath(json, "path"));
  if (event.kind == TraceEvent::Kind::kRename) {
    KFS_ASSIGN_OR_RETURN(event.new_path, TracedPath(json, "to"));
  }
  return event;
}

}  // namespace

std::string TraceHeading() { return ToText({{"kestrelfs_trace", kTraceFormat}}) + '\n'; }

std::string TraceLine(const TraceEvent& event) {
  Json json = {{"time_ns", event.time_ns}, {"op", kEventNames[static_cast<size_t>(event.kind)]}};
  SetBytes(json, "path", event.path);
  if (event.kind == TraceEvent::Kind::kRename) SetBytes(json, "to", event.new_path);
  return ToText(json) + '\n';
}

absl::Status ReadTrace(const std::string& file,
                       const std::function<absl::Status(const TraceEvent&)>& visit) {
  KFS_ASSIGN_OR_RETURN(const LocalFile in, LocalFile::Open(file, O_RDONLY));
  bool headed = false;
  auto take = [&](std::string_view line) {
    if (line.size() > kMaxTraceLineBytes) return Error(EINVAL, "it is too long");
    if (line.find_first_not_of(" \t\r") == std::string_view::npos) return absl::OkStatus();
    KFS_ASSIGN_OR_RETURN(const Json json, ParseJson(line));
    if (!std::exchange(headed, true)) return CheckTraceHeading(json);
    KFS_ASSIGN_OR_RETURN(const TraceEvent event, ParseTraceEvent(json));
    return visit(event);
  };
  std::string text;
  std::string block(kMaxTraceLineBytes, '\0');
  for (size_t count = 1, number = 0; count > 0;) {
    KFS_ASSIGN_OR_RETURN(count, in.Read(block));
    text.append(block, 0, count);
    if (count == 0 || (text.size() > kMaxTraceLineBytes && text.find('\n') == std::string::npos))
      text += '\n';
    size_t start = 0;
    for (size_t end = 0; (end = text.find('\n', start)) != std::string::npos; start = end + 1) {
      ++number;
      if (const absl::Status taken = take(std::string_view(text).substr(start, end - start));
          !taken.ok())
        return Annotate(taken, Cat(Quote(file), ", line ", number));
    }
    text.erase(0, start);
  }
  return headed ? absl::OkStatus() : Error(EINVAL, Cat(Quote(file), " is empty"));
}

}  // namespace kestrelfs::cli
