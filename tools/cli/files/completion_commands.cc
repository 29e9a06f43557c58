#include <sys/stat.h>

#include <string>

#include "absl/strings/ascii.h"
#include "common/base/strings.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

// The shell puts it on the line as it is.
std::string ForShell(std::string_view path) {
  std::string word;
  for (const char letter : path) {
    if (absl::ascii_isascii(letter) && !absl::ascii_isalnum(letter) &&
        std::string_view("/._-+,%").find(letter) == std::string_view::npos)
      word += '\\';
    word += letter;
  }
  return word;
}

}  // namespace

absl::Status PrintCompletionScript(Invocation& invocation) {
  if (invocation.arguments().change == "zsh")
    PrintLine("autoload -U +X bashcompinit && bashcompinit");
  PrintLine("complete -o default -o nospace -C 'kestrelfs __complete' kestrelfs");
  return absl::OkStatus();
}

// It is quick and silent whatever goes wrong, since someone is waiting at a prompt.
absl::Status CompletePath(Invocation& invocation) {
  constexpr size_t kMostChoices = 1000;
  std::string typed = invocation.arguments().paths.front();
  if (typed.empty()) typed = "/";
  if (!typed.starts_with('/')) return absl::OkStatus();
  ClientOptions options = ClientOptionsFrom(invocation.arguments());
  options.timeout = std::chrono::seconds(2);
  const auto client = Client::Connect(invocation.arguments().address, options);
  if (!client.ok()) return absl::OkStatus();
  const std::string directory = typed.substr(0, typed.rfind('/') + 1);
  const std::string start = typed.substr(directory.size());
  // The listing starts just before the first name that could match.
  DirCursor cursor{.after = start};
  if (!start.empty()) {
    --cursor.after.back();
    cursor.after += "\xff\xff\xff\xff";
  }
  const auto entries = (*client)->ReadDirPage(directory, cursor, {.page_size = kMostChoices});
  for (const DirEntry& entry : entries.value_or(std::vector<DirEntry>())) {
    if (entry.name.starts_with(start) && std::ranges::none_of(entry.name, absl::ascii_iscntrl))
      PrintLine(Cat(ForShell(directory + entry.name), S_ISDIR(entry.type) ? "/" : " "));
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
