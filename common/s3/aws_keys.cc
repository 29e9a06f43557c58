#include "common/s3/aws_keys.h"

#include <algorithm>
#include <ctime>
#include <memory>
#include <nlohmann/json.hpp>
#include <pugixml.hpp>

#include "absl/strings/ascii.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::s3 {

namespace {

constexpr Duration kRenewalMargin = std::chrono::minutes(5);
constexpr Duration kRenewalPause = std::chrono::seconds(30);
// So that a crowd of callers does not ask a failing source once each.
constexpr Duration kFailureLifetime = std::chrono::seconds(1);

absl::StatusOr<AwsKeys> CheckedKeys(AwsKeys keys, std::string_view expiration) {
  if (keys.access_key.empty() || keys.secret_key.empty()) return Error(EACCES, "it gives no keys");
  if (expiration.empty()) return keys;
  keys.expires_ns = ParseIsoTime(expiration);
  if (!keys.expires_ns)
    return Error(EACCES, Cat("its keys expire at ", Quote(expiration), ", which is no time"));
  if (*keys.expires_ns <= WallNanos())
    return Error(EACCES, Cat("its keys expired at ", Printable(expiration)));
  return keys;
}

}  // namespace

std::optional<int64_t> ParseIsoTime(std::string_view text) {
  const std::string terminated(text);
  tm parts{};
  const char* rest = strptime(terminated.c_str(), "%Y-%m-%dT%H:%M:%S", &parts);
  if (rest == nullptr) return std::nullopt;
  int64_t nanoseconds = 0;
  if (*rest == '.') {
    for (int64_t unit = std::nano::den / 10; absl::ascii_isdigit(*++rest); unit /= 10)
      nanoseconds += unit * (*rest - '0');
  }
  tm zone{};
  if (*rest != '\0') rest = strptime(rest, "%z", &zone);
  if (rest == nullptr || *rest != '\0') return std::nullopt;
  constexpr int64_t kLatest = INT64_MAX / std::nano::den - 1;
  return std::clamp<int64_t>(timegm(&parts) - zone.tm_gmtoff, 0, kLatest) * std::nano::den +
         nanoseconds;
}

absl::StatusOr<AwsKeys> KeysFromJson(std::string_view text) {
  const nlohmann::json json = nlohmann::json::parse(text, nullptr, /*allow_exceptions=*/false);
  if (!json.is_object())
    return Error(EACCES, "it gives no keys, since its answer is no JSON object");
  if (json.contains("Version") && json["Version"] != 1)
    return Error(EACCES, "its answer has another Version than 1");
  auto field = [&](const char* name) {
    return json.contains(name) && json[name].is_string() ? json[name].get<std::string>() : "";
  };
  return CheckedKeys({field("AccessKeyId"), field("SecretAccessKey"),
                      field(json.contains("Token") ? "Token" : "SessionToken")},
                     field("Expiration"));
}

absl::StatusOr<AwsKeys> KeysFromSts(std::string_view text) {
  pugi::xml_document document;
  document.load_buffer(text.data(), text.size(), pugi::parse_default | pugi::parse_trim_pcdata);
  const pugi::xml_node keys = document.find_node(
      [](const pugi::xml_node& node) { return std::string_view(node.name()) == "Credentials"; });
  return CheckedKeys({keys.child_value("AccessKeyId"), keys.child_value("SecretAccessKey"),
                      keys.child_value("SessionToken")},
                     keys.child_value("Expiration"));
}

absl::StatusOr<AwsKeys> RenewedKeys::Get() {
  MutexLock lock(mutex_);
  if (std::exchange(generation_, ForkGeneration()) != ForkGeneration()) {
    std::construct_at(&keys_);  // The parent may have been changing them.
    renew_ns_ = 0;
  }
  if (WallNanos() < renew_ns_) return keys_;
  absl::StatusOr<AwsKeys> fresh;
  if (renew_ns_ != 0 && keys_.ok() && keys_->expires_ns.value_or(INT64_MAX) > WallNanos()) {
    // Others go on with the old keys, however long the source takes.
    renew_ns_ =
        std::min(keys_->expires_ns.value_or(INT64_MAX), WallNanos() + kRenewalPause.count());
    lock.Unlock();
    fresh = source_();
    lock.Lock();
  } else {
    fresh = source_();
  }
  if (ErrorNumber(fresh.status()) == EINTR) return fresh;
  const int64_t now = WallNanos();
  const bool keeps_old = !fresh.ok() && keys_.ok() && keys_->expires_ns.value_or(INT64_MAX) > now;
  if (!keeps_old) keys_ = std::move(fresh);
  if (!keys_.ok()) {
    renew_ns_ = now + kFailureLifetime.count();
    return keys_;
  }
  const int64_t life = keys_->expires_ns.value_or(INT64_MAX) - now;
  int64_t wait = life - std::min(kRenewalMargin.count(), life / 2);
  if (max_age_) wait = std::min(wait, max_age_->count());
  renew_ns_ = now + (keeps_old ? std::min(wait, kRenewalPause.count()) : wait);
  return keys_;
}

void RenewedKeys::Distrust(const AwsKeys& keys) {
  const MutexLock lock(mutex_);
  if (generation_ == ForkGeneration() && keys_.ok() && keys_->access_key == keys.access_key &&
      keys_->session_token == keys.session_token)
    renew_ns_ = 0;
}

}  // namespace kestrelfs::s3
