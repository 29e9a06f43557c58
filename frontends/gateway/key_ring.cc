#include "frontends/gateway/key_ring.h"

#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::gateway {

namespace {

constexpr uint32_t kObjectUmask = 022;

bool ParseUser(std::span<const absl::string_view> words, Credentials& user) {
  if (words.size() < 2 || words.size() > 3 || !absl::SimpleAtoi(words[0], &user.uid) ||
      !absl::SimpleAtoi(words[1], &user.gid))
    return false;
  for (const absl::string_view group :
       absl::StrSplit(words.size() == 3 ? words[2] : "", ',', absl::SkipEmpty())) {
    if (!absl::SimpleAtoi(group, &user.groups.emplace_back())) return false;
  }
  return true;
}

}  // namespace

absl::StatusOr<std::vector<AccessKey>> ParseAccessKeys(std::string_view text) {
  if (text.find('\0') != std::string_view::npos)
    return Error(EINVAL, "it is not plain text; save it as UTF-8");
  absl::string_view rest = ToAbsl(text);
  absl::ConsumePrefix(&rest, "\xef\xbb\xbf");
  std::vector<AccessKey> keys;
  size_t number = 0;
  for (const absl::string_view line :
       absl::StrSplit(rest, rest.find('\n') == rest.npos ? '\r' : '\n')) {
    ++number;
    std::vector<absl::string_view> words =
        absl::StrSplit(line, absl::ByAnyChar(" \t\r"), absl::SkipEmpty());
    words.erase(
        std::ranges::find_if(words, [](absl::string_view word) { return word.front() == '#'; }),
        words.end());
    if (words.empty()) continue;
    AccessKey& key = keys.emplace_back(AccessKey{std::string(words[0])});
    if (words.size() == 1 ||
        (words.size() > 2 && !ParseUser(std::span(words).subspan(2), key.user.emplace())))
      return Error(EINVAL,
                   Cat("line ", number, " is not ACCESS_KEY SECRET_KEY [UID GID [GROUP,...]]"));
    key.secret = std::string(words[1]);
  }
  return keys;
}

absl::StatusOr<std::shared_ptr<const KeyRing>> KeyRing::Make(const Client& client,
                                                             const std::vector<AccessKey>& keys) {
  const std::optional<Credentials>& fixed = client.fixed_user();
  const auto ring = std::make_shared<KeyRing>();
  ring->own_client_ = client.At({}, fixed.value_or(Credentials()));
  for (const AccessKey& key : keys) {
    const std::string name = Cat("the access key ", Quote(key.id));
    if (key.id.find_first_of("/, ") != std::string::npos)
      return Error(EINVAL, Cat(name, " has a slash, a comma or a space"));
    if (fixed && key.user && (key.user->uid != fixed->uid || key.user->gid != fixed->gid))
      return Error(EPERM,
                   Cat(name, " is another user's, for which the gateway needs an admin token"));
    Account account{key.secret,
                    client.At({}, fixed ? *fixed : key.user.value_or(client.user()), kObjectUmask)};
    if (!ring->accounts_.emplace(key.id, std::move(account)).second)
      return Error(EINVAL, Cat(name, " is given twice"));
  }
  return ring;
}

}  // namespace kestrelfs::gateway
