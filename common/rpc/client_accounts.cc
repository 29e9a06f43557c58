#include "common/rpc/client_accounts.h"

#include <unistd.h>

#include <algorithm>
#include <array>

#include "common/base/limits.h"
#include "common/base/strings.h"

namespace kestrelfs::rpc {
namespace {

// What a token that has been idle may do at once.
constexpr std::chrono::milliseconds kBurst{50};
constexpr std::chrono::seconds kSweepInterval{5};

uint64_t CopyCounts(const Histogram& from, google::protobuf::RepeatedField<uint64_t>& to) {
  uint64_t total = 0;
  for (size_t i = 0; i < Histogram::kBuckets; ++i) {
    to.Add(from.count(i));
    total += to.Get(static_cast<int>(i));
  }
  while (!to.empty() && *to.rbegin() == 0) to.RemoveLast();
  return total;
}

template <typename Table>
void DropUnused(Table& table, Instant now, Duration lifetime) {
  for (auto next = table.begin(); next != table.end();) {
    const auto entry = next++;
    if (entry->second.value.use_count() > 1) entry->second.used = now;
    if (now - entry->second.used > lifetime) table.erase(entry);
  }
}

}  // namespace

std::string OwnLabel(std::string_view job) {
  std::array<char, kMaxLabelBytes + 1> host{};
  gethostname(host.data(), kMaxLabelBytes);
  v1::ClientLabel label;
  label.set_host(host.data());
  label.set_pid(getpid());
  label.set_uid(geteuid());
  label.set_job(std::string(job.substr(0, kMaxLabelBytes)));
  return label.SerializeAsString();
}

void Account::NoteCalls(uint64_t count, Duration time) {
  calls_.Observe(time, count);
  if (job_ != nullptr) job_->NoteCalls(count, time);
}

void Account::NoteBlobs(uint64_t count, Duration time) {
  blobs_.Observe(time, count);
  if (job_ != nullptr) job_->NoteBlobs(count, time);
}

void Account::NoteBytes(uint64_t read, uint64_t written) {
  if (read > 0) read_bytes_.fetch_add(read, std::memory_order_relaxed);
  if (written > 0) written_bytes_.fetch_add(written, std::memory_order_relaxed);
  if (job_ != nullptr) job_->NoteBytes(read, written);
}

void Account::NoteDelay(Duration time) {
  delayed_ns_ += time.count();
  if (job_ != nullptr) job_->NoteDelay(time);
}

v1::ClientUse Account::Describe() const {
  v1::ClientUse use = who_;
  use.set_calls(CopyCounts(calls_, *use.mutable_call_times()));
  use.set_blobs(CopyCounts(blobs_, *use.mutable_blob_times()));
  use.set_read_bytes(read_bytes_);
  use.set_written_bytes(written_bytes_);
  use.set_delayed_ns(delayed_ns_);
  return use;
}

std::optional<Duration> Pace::Book(uint64_t amount, Instant now, Duration longest) {
  const MutexLock lock(mutex_);
  free_ = std::max(free_, now - kBurst);
  const Duration wait = std::max<Duration>(free_ - now, Duration::zero());
  if (wait > longest) return std::nullopt;
  free_ += FromSeconds(static_cast<double>(amount) / per_second_);
  return wait;
}

std::shared_ptr<Account> ClientAccounts::Enter(Table<Account>& table, size_t limit,
                                               const v1::ClientLabel& label,
                                               const std::shared_ptr<Account>& job) {
  // The others have a key that no label has, and one for each job, whose sums thus stay whole.
  std::string key = label.SerializeAsString();
  v1::ClientUse who;
  *who.mutable_label() = label;
  if (table.size() >= limit && !table.contains(key)) {
    *who.mutable_label() = job == nullptr ? v1::ClientLabel() : job->Describe().label();
    key = '\0' + who.label().SerializeAsString();
    who.set_others(true);
  }
  Entry<Account>& entry = table[key];
  if (entry.value == nullptr) entry.value = std::make_shared<Account>(std::move(who), job);
  entry.used = Now();
  return entry.value;
}

std::shared_ptr<Pace> ClientAccounts::PaceOf(uint64_t token, char unit, uint64_t per_second) {
  if (per_second == 0) return nullptr;
  Entry<Pace>& entry = paces_[unit + Cat(token)];
  if (entry.value == nullptr) entry.value = std::make_shared<Pace>(per_second);
  entry.used = Now();
  return entry.value;
}

ClientAccounts::Admission ClientAccounts::Admit(const v1::Claims& claims, std::string_view label,
                                                std::string_view peer) {
  v1::ClientLabel said;
  if (!said.ParseFromArray(label.data(), static_cast<int>(label.size()))) said.Clear();
  v1::ClientLabel own;
  own.set_uid(claims.admin() ? said.uid() : claims.uid());
  own.set_job(said.job().substr(0, kMaxLabelBytes));
  const MutexLock lock(mutex_);
  Sweep();
  const std::shared_ptr<Account> job = Enter(jobs_, kMaxCountedJobs, own, nullptr);
  own.set_host((said.host().empty() ? std::string(peer) : said.host()).substr(0, kMaxLabelBytes));
  own.set_pid(said.pid());
  return {Enter(clients_, kMaxCountedClients, own, job),
          PaceOf(claims.id(), 'c', claims.calls_per_second()),
          PaceOf(claims.id(), 'b', claims.bytes_per_second())};
}

void ClientAccounts::Sweep() {
  const Instant now = Now();
  if (now - swept_ < kSweepInterval) return;
  swept_ = now;
  DropUnused(clients_, now, kClientCountLifetime);
  DropUnused(jobs_, now, kJobCountLifetime);
  DropUnused(paces_, now, kClientCountLifetime);
}

void ClientAccounts::Describe(v1::Process& process) {
  auto add = [](const Table<Account>& table, auto& uses) {
    for (const auto& [key, entry] : table) {
      v1::ClientUse use = entry.value->Describe();
      if (use.calls() + use.blobs() > 0) *uses.Add() = std::move(use);
    }
  };
  const MutexLock lock(mutex_);
  Sweep();
  add(clients_, *process.mutable_clients());
  add(jobs_, *process.mutable_jobs());
}

void ClientAccounts::Report(MetricsReport& report) {
  const MutexLock lock(mutex_);
  Sweep();
  for (const auto& [key, entry] : jobs_) {
    const v1::ClientUse use = entry.value->Describe();
    if (use.calls() + use.blobs() == 0) continue;
    // Prometheus has a label "job" of its own.
    const MetricsReport::Labels labels = {{"uid", use.others() ? "others" : Cat(use.label().uid())},
                                          {"client_job", Printable(use.label().job())}};
    report.Counter("job_calls_total", "Operations on metadata", labels, use.calls());
    report.Counter("job_blobs_total", "Blobs read or written", labels, use.blobs());
    report.Counter("job_read_bytes_total", "Sent to its clients", labels, use.read_bytes());
    report.Counter("job_written_bytes_total", "Taken from its clients", labels,
                   use.written_bytes());
    report.Counter("job_delayed_seconds_total", "By its tokens' limits", labels,
                   static_cast<double>(use.delayed_ns()) / std::nano::den);
  }
}

}  // namespace kestrelfs::rpc
