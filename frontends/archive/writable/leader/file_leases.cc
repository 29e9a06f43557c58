#include "frontends/archive/writable/leader/file_leases.h"

#include <algorithm>

#include "common/base/status.h"

namespace kestrelfs::archive::live {

namespace {

// A waiting call asks again more often than this.
constexpr std::chrono::milliseconds kTurnLength{500};
// Many times kStayOpenInterval.
constexpr std::chrono::minutes kSilentOpenLifetime{2};

}  // namespace

absl::Status FileLeases::Check(uint64_t inode, uint32_t writer, bool exclusive,
                               Holders& in_the_way) {
  const auto found = files_.find(inode);
  if (found == files_.end()) return absl::OkStatus();
  File& file = found->second;
  const Instant now = Now();
  const auto own = file.uses.find(writer);
  if (own != file.uses.end() && own->second.end > now && (own->second.exclusive || !exclusive))
    return absl::OkStatus();
  if (file.next != writer && file.next_until > now) {
    if (own != file.uses.end()) own->second = {};
    return Error(kNotYet, "another writer is about to use the file");
  }
  for (const auto& [other, use] : file.uses) {
    if (other != writer && use.end > now && (exclusive || use.exclusive))
      in_the_way.Add()->set_writer(other);
  }
  file.next = writer;
  file.next_until = in_the_way.empty() ? Instant() : now + kTurnLength;
  if (in_the_way.empty()) return absl::OkStatus();
  if (own != file.uses.end()) own->second = {};
  return Error(kLeaseInTheWay, "another writer keeps its lease on the file");
}

Duration FileLeases::Grant(uint64_t inode, uint32_t writer, bool exclusive, Instant end) {
  File& file = files_[inode];
  Use& use = file.uses[writer];
  const Instant now = Now();
  if (file.next_until > now) return Duration(0);
  use = {exclusive || (use.exclusive && use.end > now), std::max(use.end, end)};
  return end - now;
}

void FileLeases::Release(uint64_t inode, uint32_t writer, bool closed) {
  std::map<uint32_t, Use>& uses = files_[inode].uses;
  uses[writer] = {};
  if (closed) uses.erase(writer);
  if (uses.empty()) files_.erase(inode);
}

bool FileLeases::IsOpen(uint64_t inode) const { return files_.contains(inode); }

bool FileLeases::IsBeingWritten(uint64_t inode) const {
  const auto found = files_.find(inode);
  return found != files_.end() && std::ranges::any_of(found->second.uses, [](const auto& one) {
           return one.second.exclusive && one.second.end > Now();
         });
}

void FileLeases::Expire() {
  const Instant now = Now();
  for (auto next = files_.begin(); next != files_.end();) {
    std::erase_if(next->second.uses, [&](const auto& one) {
      return std::max(one.second.heard, one.second.end) + kSilentOpenLifetime < now;
    });
    next = next->second.uses.empty() ? files_.erase(next) : std::next(next);
  }
}

Instant FileLeases::LastEndBeside(uint32_t writer) const {
  Instant last;
  for (const auto& [inode, file] : files_) {
    for (const auto& [other, use] : file.uses) {
      if (other != writer) last = std::max(last, use.end);
    }
  }
  return last;
}

FileLeases::Holders FileLeases::Export() const {
  Holders holders;
  for (const auto& [inode, file] : files_) {
    for (const auto& [writer, use] : file.uses) {
      Holder& holder = *holders.Add();
      holder.set_inode(inode);
      holder.set_writer(writer);
      holder.set_exclusive(use.exclusive);
      holder.set_lease_ms(WholeMillis(use.end - Now() + std::chrono::milliseconds(1)));
    }
  }
  return holders;
}

void FileLeases::Import(const Holders& holders) {
  for (const Holder& holder : holders) {
    files_[holder.inode()].uses.try_emplace(
        holder.writer(),
        Use{holder.exclusive(), Now() + std::chrono::milliseconds(holder.lease_ms())});
  }
}

}  // namespace kestrelfs::archive::live
