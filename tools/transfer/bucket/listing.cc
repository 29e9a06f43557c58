#include "tools/transfer/bucket/listing.h"

#include <sys/stat.h>

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_split.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/transfer/entry.h"

namespace kestrelfs::transfer {

namespace {

// A share costs a store such as MinIO a walk of the keys beyond it too, which can halve its rate.
// So one lister goes alone, unless it falls this far behind this pace.
constexpr std::chrono::milliseconds kQuickPage{100};
constexpr std::chrono::milliseconds kListingSlack{400};

}  // namespace

absl::Status CheckKeyIsPath(std::string_view name) {
  if (name.ends_with('/')) name.remove_suffix(1);
  for (const absl::string_view part : absl::StrSplit(ToAbsl(name), '/')) {
    if (part.empty()) return Error(EINVAL, "it has two slashes in a row, or starts with one");
    if (part == "." || part == "..") return Error(EINVAL, "it has '.' or '..' for a name");
    if (part.find('\0') != part.npos) return Error(EINVAL, "it has a NUL");
    if (part.size() > kMaxNameBytes)
      return Error(ENAMETOOLONG,
                   Cat("a name in it is too long, with over ", kMaxNameBytes, " bytes"));
  }
  return absl::OkStatus();
}

// Holds each object of a range back until the keys have passed those that would lie below it.
class Listing::Children {
 public:
  explicit Children(size_t prefix_bytes) : prefix_bytes_(prefix_bytes) {}

  void Add(s3::ListedObject object, std::vector<Found>& out) {
    const bool is_path = CheckKeyIsPath(std::string_view(object.key).substr(prefix_bytes_)).ok();
    if (is_path) Pass(object.key, out);
    (is_path && !object.key.ends_with('/') ? held_ : out).push_back({std::move(object)});
  }

  void Pass(const std::string& key, std::vector<Found>& out) {
    for (; !held_.empty(); held_.pop_back()) {
      const std::string& above = held_.back().object.key;
      const int next = key.size() > above.size() && key.starts_with(above)
                           ? static_cast<unsigned char>(key[above.size()])
                           : UINT8_MAX;
      if (next < '/') return;
      out.push_back({std::move(held_.back().object), next == '/'});
    }
  }

  std::vector<Found> TakeHeld() { return std::exchange(held_, {}); }

 private:
  const size_t prefix_bytes_;
  std::vector<Found> held_;  // Each one's key starts with that of the one before it.
};

Listing::Listing(Lister lister, std::string prefix, size_t listers, bool at_once)
    : lister_(std::move(lister)), prefix_(std::move(prefix)), listers_(listers), at_once_(at_once) {
  const MutexLock lock(mutex_);
  Start({});
}

Listing::Listing(s3::BucketClient& bucket, std::string prefix, size_t listers)
    : Listing(std::bind_front(&s3::BucketClient::List, &bucket), std::move(prefix), listers,
              /*at_once=*/false) {}

Listing::~Listing() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  changed_.NotifyAll();
}

void Listing::Start(Range range) {
  ++running_;
  workers_.Run([this, range = std::move(range)] {
    const InterruptScope scope([this] { return stopping_.load(); });
    const absl::Status status = List(range);
    const MutexLock lock(mutex_);
    failure_.Update(status);
    --running_;
    changed_.NotifyAll();
  });
}

absl::Status Listing::NoteDisorder() {
  const MutexLock lock(mutex_);
  unordered_ = true;
  if (!split_) return absl::OkStatus();
  return Error(EPROTO, "the store does not list keys in their order; use one job, with --jobs 1");
}

void Listing::Share(const std::string& first, const std::string& reached, Range& range) {
  const MutexLock lock(mutex_);
  if (running_ == listers_ || unordered_ || stopping_) return;
  // Beyond what a whole page has in common, the shares would be smaller than a page.
  const size_t common = std::ranges::mismatch(first, reached).in1 - first.begin();
  for (size_t at = prefix_.size(); at < common; ++at) {
    if (!absl::ascii_isalnum(reached[at])) continue;
    std::string cut = reached.substr(0, at) + static_cast<char>(reached[at] + 1);
    if (range.last && cut >= *range.last) continue;
    split_ = true;
    Start({cut, range.last});
    range.last = std::move(cut);
    return;
  }
}

absl::Status Listing::List(Range range) {
  Children children(prefix_.size());
  std::string reached = range.after;
  std::string token;
  bool shares = at_once_ || !range.after.empty();
  Duration behind{};
  // A share is often empty, and a whole page of the keys beyond it would be listed in vain.
  for (size_t limit = range.after.empty() ? 0 : 1;; limit = 0) {
    const Instant start = Now();
    KFS_ASSIGN_OR_RETURN(s3::ObjectPage page, lister_(prefix_, range.after, token, limit));
    behind += Now() - start - kQuickPage;
    shares = shares || behind > kListingSlack;
    const std::string first = page.objects.empty() ? "" : page.objects.front().key;
    std::vector<Found> found;
    bool beyond = false;
    for (s3::ListedObject& object : page.objects) {
      if (object.key <= std::exchange(reached, object.key)) KFS_RETURN_IF_ERROR(NoteDisorder());
      beyond = range.last && object.key > *range.last;
      beyond ? children.Pass(object.key, found) : children.Add(std::move(object), found);
    }
    token = std::move(page.token);
    if (!beyond && !token.empty()) {
      if (shares && limit == 0) Share(first, reached, range);
      KFS_RETURN_IF_ERROR(Deliver(std::move(found)));
      continue;
    }
    for (Found& held : children.TakeHeld()) {
      if (!token.empty()) {
        KFS_ASSIGN_OR_RETURN(const auto below, lister_(held.object.key + '/', "", "", 1));
        held.has_children = !below.objects.empty();
      }
      found.push_back(std::move(held));
    }
    return Deliver(std::move(found));
  }
}

absl::Status Listing::Deliver(std::vector<Found> found) {
  const MutexLock lock(mutex_);
  while (pages_.size() >= kMaxListedPages && !stopping_) changed_.Wait(mutex_);
  if (stopping_ || !failure_.ok()) return Error(EINTR);
  for (const Found& one : found) {
    if (!one.object.key.ends_with('/')) Count(S_IFREG, one.object.size, totals_);
  }
  if (!found.empty()) pages_.push_back(std::move(found));
  changed_.NotifyAll();
  return absl::OkStatus();
}

absl::StatusOr<std::vector<Listing::Found>> Listing::Next() {
  for (;;) {
    if (InterruptScope::Poll()) return Error(EINTR);
    const MutexLock lock(mutex_);
    KFS_RETURN_IF_ERROR(failure_);
    if (!pages_.empty()) {
      std::vector<Found> page = std::move(pages_.front());
      pages_.pop_front();
      changed_.NotifyAll();
      return page;
    }
    if (running_ == 0) return std::vector<Found>();
    changed_.WaitUntil(mutex_, Now() + kInterruptPeriod);
  }
}

std::optional<TransferCounts> Listing::totals() {
  const MutexLock lock(mutex_);
  return running_ == 0 ? std::optional(totals_) : std::nullopt;
}

}  // namespace kestrelfs::transfer
