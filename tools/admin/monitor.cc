// Admin::NewMonitor.

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <numeric>
#include <set>
#include <tuple>

#include "common/base/metrics.h"
#include "common/base/strings.h"
#include "kestrelfs/admin.h"
#include "libfs/namespace/context.h"
#include "tools/admin/subtree_watch.h"

namespace kestrelfs {
namespace {

using Times = std::array<uint64_t, Histogram::kBuckets>;
using Uses = google::protobuf::RepeatedPtrField<v1::ClientUse>;

// A row, while the servers' parts of it are added up.
struct Tally {
  ClientLoad load;
  Times call_times{};
  Times blob_times{};
};
using Tallies = std::map<std::tuple<bool, uint32_t, std::string, std::string, uint32_t>, Tally>;

void AddAmounts(const v1::ClientUse& use, double weight, ClientLoad::Amounts& sum) {
  sum.calls += weight * static_cast<double>(use.calls());
  sum.blobs += weight * static_cast<double>(use.blobs());
  sum.read_bytes += weight * static_cast<double>(use.read_bytes());
  sum.written_bytes += weight * static_cast<double>(use.written_bytes());
  sum.delayed_seconds += weight * static_cast<double>(use.delayed_ns()) / std::nano::den;
}

void AddTimes(const google::protobuf::RepeatedField<uint64_t>& now,
              const google::protobuf::RepeatedField<uint64_t>& then, Times& sum) {
  for (int i = 0; i < std::min<int>(now.size(), sum.size()); ++i)
    sum[i] += now.Get(i) - std::min(now.Get(i), i < then.size() ? then.Get(i) : 0);
}

void AddUse(const v1::ClientUse& now, const v1::ClientUse& then, double seconds, bool by_user,
            Tallies& tallies) {
  const v1::ClientLabel& label = now.label();
  const std::string job = by_user ? "" : label.job();
  Tally& tally = tallies[{now.others(), label.uid(), job, label.host(), label.pid()}];
  ClientLoad& load = tally.load;
  std::tie(load.others, load.uid, load.job, load.host, load.pid) =
      std::tuple(now.others(), label.uid(), job, label.host(), label.pid());
  AddAmounts(now, 1, load.total);
  v1::ClientUse added;
  added.set_calls(now.calls() - then.calls());
  added.set_blobs(now.blobs() - then.blobs());
  added.set_read_bytes(now.read_bytes() - then.read_bytes());
  added.set_written_bytes(now.written_bytes() - then.written_bytes());
  added.set_delayed_ns(now.delayed_ns() - then.delayed_ns());
  AddAmounts(added, 1 / seconds, load.per_second);
  AddTimes(now.call_times(), then.call_times(), tally.call_times);
  AddTimes(now.blob_times(), then.blob_times(), tally.blob_times);
}

void AddUses(const Uses& now, const Uses& then, double seconds, bool by_user, Tallies& tallies) {
  auto key_of = [](const v1::ClientUse& use) {
    return std::pair(use.others(), use.label().SerializeAsString());
  };
  std::map<std::pair<bool, std::string>, const v1::ClientUse*> earlier;
  for (const v1::ClientUse& use : then) earlier[key_of(use)] = &use;
  for (const v1::ClientUse& use : now) {
    const v1::ClientUse* const own = earlier[key_of(use)];
    // A server may have forgotten it in between.
    const bool continues = own != nullptr && own->calls() <= use.calls() &&
                           own->blobs() <= use.blobs() && own->read_bytes() <= use.read_bytes() &&
                           own->written_bytes() <= use.written_bytes() &&
                           own->delayed_ns() <= use.delayed_ns();
    AddUse(use, continues ? *own : v1::ClientUse::default_instance(), seconds, by_user, tallies);
  }
}

std::optional<ClientLoad::Latency> LatencyOf(const Times& times) {
  const auto count = static_cast<double>(std::accumulate(times.begin(), times.end(), uint64_t{0}));
  if (count == 0) return std::nullopt;
  auto at = [&](double quantile) {
    double left = quantile * count;
    int bucket = 0;
    for (; static_cast<double>(times[bucket]) < left; ++bucket)
      left -= static_cast<double>(times[bucket]);
    return std::ldexp(0.5e-6, bucket) * (1 + left / static_cast<double>(times[bucket]));
  };
  return ClientLoad::Latency{at(0.5), at(0.99)};
}

std::vector<ClientLoad> Rank(Tallies& tallies) {
  std::vector<ClientLoad> rows;
  for (auto& [key, tally] : tallies) {
    tally.load.call_latency = LatencyOf(tally.call_times);
    tally.load.blob_latency = LatencyOf(tally.blob_times);
    rows.push_back(std::move(tally.load));
  }
  // A call costs the servers about as much as these many bytes do.
  auto cost = [](const ClientLoad::Amounts& amounts) {
    return amounts.calls + amounts.blobs +
           (amounts.read_bytes + amounts.written_bytes) / (16 * kKiB);
  };
  std::ranges::stable_sort(rows, std::greater(), [&](const ClientLoad& row) {
    return std::pair(cost(row.per_second), cost(row.total));
  });
  return rows;
}

// Keeps each process's last answer, from which the next gives rates.
class ClusterMonitor final : public Monitor {
 public:
  ClusterMonitor(std::shared_ptr<const libfs::Context> context, libfs::Transport& transport)
      : context_(std::move(context)), transport_(transport) {}

  absl::StatusOr<LoadView> Next() override {
    KFS_RETURN_IF_ERROR(transport_.maps().Fetch(Now() + transport_.timeout()));
    const rpc::ViewPtr cluster = transport_.known_view();
    const std::optional<Instant> before = std::exchange(asked_, Now());
    LoadView view{.seconds =
                      std::chrono::duration<double>(*asked_ - before.value_or(*asked_)).count()};
    Tallies jobs, users, clients;
    std::map<uint64_t, v1::Process> answers;
    for (rpc::Respondent& server :
         census_->Take(cluster->map(), transport_.maps().Coordinator(*cluster).address(),
                       /*with_clients=*/true, std::chrono::seconds(1))) {
      const uint64_t id = server.process.id();
      if (id == 0) {
        view.missing.push_back(
            Cat(server.Name(), ": ",
                server.status.ok() ? "its release keeps no counts" : server.status.message()));
      }
      if (id == 0 || answers.contains(id)) continue;
      const v1::Process& now = answers[id] = std::move(server.process);
      if (!before) continue;
      // What one that is new or back has counted so far is of an unknown time.
      const v1::Process& then = last_.contains(id) ? last_[id] : now;
      AddUses(now.jobs(), then.jobs(), view.seconds, /*by_user=*/false, jobs);
      AddUses(now.jobs(), then.jobs(), view.seconds, /*by_user=*/true, users);
      AddUses(now.clients(), then.clients(), view.seconds, /*by_user=*/false, clients);
    }
    last_ = std::move(answers);
    for (auto& [key, tally] : clients) {
      tally.load.clients = 1;
      auto count = [&own = tally.load](Tallies& in, const std::string& job) {
        if (const auto found = in.find({false, own.uid, job, "", 0}); found != in.end())
          ++found->second.load.clients;
      };
      count(jobs, tally.load.job);
      count(users, "");
    }
    view.jobs = Rank(jobs);
    view.users = Rank(users);
    view.clients = Rank(clients);
    absl::StatusOr<std::vector<SubtreeLoad>> subtrees = subtrees_.Next(view.seconds);
    if (subtrees.ok()) {
      view.subtrees = *std::move(subtrees);
    } else {
      view.missing.push_back(Cat("the subtrees: ", subtrees.status().message()));
    }
    return view;
  }

 private:
  const std::shared_ptr<const libfs::Context> context_;
  libfs::Transport& transport_;
  const std::unique_ptr<rpc::Census> census_ = transport_.maps().NewCensus();
  libfs::SubtreeWatch subtrees_{*context_};
  std::optional<Instant> asked_;
  std::map<uint64_t, v1::Process> last_;  // By id.
};

}  // namespace

absl::StatusOr<std::unique_ptr<Monitor>> Admin::NewMonitor() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  if (!session->transport().is_admin()) return Error(EPERM, "this needs an admin token");
  auto monitor = std::make_unique<ClusterMonitor>(context_, session->transport());
  KFS_RETURN_IF_ERROR(monitor->Next().status());
  return monitor;
}

}  // namespace kestrelfs
