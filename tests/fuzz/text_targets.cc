// Names, addresses, ACLs and tokens.
#include <sys/stat.h>

#include "common/base/address.h"
#include "common/rules/acl.h"
#include "common/rules/walk.h"
#include "common/security/channel_credentials.h"
#include "common/security/token.h"
#include "tests/fuzz/targets.h"

namespace kestrelfs::fuzz {

namespace {

using Seeds = std::vector<std::string>;

const Registration kText(
    "text", {[](std::string_view input) {
               const std::string printable = Printable(input);
               Require(IsUtf8(printable) && printable.find('\n') == std::string::npos,
                       "Printable is not");
               if (const absl::StatusOr<Address> address = Address::Parse(input); address.ok())
                 Require(OrDie(Address::Parse(address->ToString())).port == address->port,
                         "an address does not survive printing");
             },
             [] {
               return Seeds{"127.0.0.1:7410", "[::1]:0", "caf\xc3\xa9 \xf0\x9f\x90\xa6\x1b"};
             }});

// A name that starts with 'l' is a symlink to the rest of it, with '-' for '/'.
class FakeTree final : public DirectorySource {
  absl::Status Find(KeyView key, Found& found) override {
    found.link_target = KnownLink(key);
    found.node = {key.parent + 1, found.link_target.empty() ? S_IFDIR | 0755U : S_IFLNK};
    return key.name.starts_with('x') ? Error(ENOENT) : absl::OkStatus();
  }

  std::string_view KnownLink(KeyView key) override {
    if (!key.name.starts_with('l')) return {};
    std::string& target = targets_[std::string(key.name)] = key.name.substr(1);
    std::ranges::replace(target, '-', '/');
    return target;
  }

  std::map<std::string, std::string> targets_;
};

const Registration kPath(
    "path",
    {[](std::string_view input) {
       Require(LastName(input).find('/') == std::string_view::npos && !ParentPath(input).empty(),
               "a path is split wrongly");
       for (const Follow follow : {Follow::kNever, Follow::kAlways, Follow::kEnter}) {
         FakeTree tree;
         Walked walked;
         if (WalkPath(input, {}, follow, tree, walked).ok())
           Require(walked.chain.front().node.id == kRootId, "a walk has left the root");
       }
     },
     [] {
       return Seeds{"/a/b/../c/", "la-b/./lll-..//x"};
     }});

const Registration kAcl(
    "acl", {[](std::string_view input) {
              if (!CheckAcl(input).ok()) return;
              const std::string changed = AclWithMode(input, 0640);
              Require(CheckAcl(changed).ok() && ModeOfAcl(changed) == 0640 &&
                          IsMinimalAcl(changed) == IsMinimalAcl(input),
                      "chmod breaks an ACL");
              Require(!AclAllows(changed, {7, 7}, 8, W_OK), "an ACL grants more than its mask");
            },
            [] {
              std::string acl("\2\0\0\0", 4);
              for (const char tag : {1, 2, 4, 8, 16, 32})
                acl += std::string{tag, 0, 7, 0, 7, 0, 0, 0};
              return Seeds{acl};
            }});

v1::ClusterKey FixedKey(char fill) {
  v1::ClusterKey key;
  key.set_volume(1);
  key.set_secret(std::string(32, fill));
  return key;
}

const Registration kToken(
    "token",
    {[](std::string_view input) {
       Require(!security::VerifyToken(FixedKey('a'), input).ok(), "a token was forged");
       security::ChannelCredentials::From(std::string(input)).IgnoreError();
       Require(security::WithoutSecrets(input).size() <= input.size(), "hiding secrets adds text");
     },
     [] {
       return Seeds{security::SignToken(FixedKey('b'), {}), security::KeyText(FixedKey('b'))};
     }});

}  // namespace

}  // namespace kestrelfs::fuzz
