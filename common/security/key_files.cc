#include "common/security/key_files.h"

#include <pwd.h>
#include <unistd.h>

#include <array>
#include <cstdlib>

#include "absl/strings/ascii.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/token.h"

namespace kestrelfs::security {

namespace {

std::string Variable(const char* name) {
  const char* const value = std::getenv(name);
  return value == nullptr ? "" : value;
}

std::string ConfigFolder() {
  if (std::string configured = Variable("XDG_CONFIG_HOME"); !configured.empty()) return configured;
  std::string home = Variable("HOME");
  std::array<char, 4096> strings;
  passwd entry;
  passwd* found = nullptr;
  if (home.empty() && getpwuid_r(geteuid(), &entry, strings.data(), strings.size(), &found) == 0 &&
      found != nullptr)
    home = found->pw_dir;
  return Cat(home, "/.config");
}

// Editors and shells add these.
std::string Trimmed(std::string_view text) {
  if (text.starts_with("\xef\xbb\xbf")) text.remove_prefix(3);
  return std::string(absl::StripAsciiWhitespace(ToAbsl(text)));
}

absl::StatusOr<std::string> ReadSecret(const std::string& path) {
  const absl::StatusOr<std::string> text = ReadSmallFile(path, 2 * kMaxTokenBytes);
  // The path may be a token in the wrong place.
  if (!text.ok())
    return Error(ErrorNumber(text.status()), WithoutSecrets(FromAbsl(text.status().message())));
  if (text->starts_with("\xff\xfe") || text->starts_with("\xfe\xff"))
    return Error(EACCES, Cat(Quote(path), " is UTF-16; save it as UTF-8"));
  if (Trimmed(*text).empty())
    return Error(EACCES, Cat(Quote(path), " is empty, and holds no token"));
  return Trimmed(*text);
}

}  // namespace

std::string SettingsFolder() { return Cat(ConfigFolder(), "/kestrelfs"); }

std::string SavedKeyPath(uint64_t volume) {
  return Cat(SettingsFolder(), "/", IdText(volume), ".key");
}

absl::StatusOr<v1::ClusterKey> LoadKey(const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const std::string text, ReadSecret(path));
  absl::StatusOr<v1::ClusterKey> key = ParseKey(text);
  KFS_RETURN_IF_ERROR(Annotate(key.status(), Quote(path)));
  return key;
}

absl::Status SaveKey(const v1::ClusterKey& key, const std::string& path) {
  const std::string text = KeyText(key);
  if (ReadSecret(path).value_or("") == text) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(CreateFolder(FolderOf(path)));
  return ReplaceFile(path, text + '\n', 0600);
}

absl::StatusOr<std::string> GivenToken(const std::string& token, const std::string& token_file) {
  if (!token.empty()) return Trimmed(token);
  if (!token_file.empty()) return ReadSecret(token_file);
  if (std::string given = Trimmed(Variable("KESTRELFS_TOKEN")); !given.empty()) return given;
  const std::string file = Variable("KESTRELFS_TOKEN_FILE");
  return file.empty() ? "" : ReadSecret(file);
}

}  // namespace kestrelfs::security
