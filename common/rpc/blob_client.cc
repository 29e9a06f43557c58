#include "common/rpc/blob_client.h"

#include <algorithm>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <cstdlib>
#include <map>
#include <utility>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/blob_connection.h"
#include "common/rules/formats.h"

namespace kestrelfs::rpc {

namespace {

bool MayShareMemory() {
  const char* const setting = std::getenv("KESTRELFS_SHARED_MEMORY");
  return setting == nullptr || std::string_view(setting) != "0";
}

}  // namespace

// An Asio context, with at most one connection to each data node. A caller takes it from idle_ for
// one Run, and drives it on its own thread.
class BlobClient::ConnectionSet {
 public:
  ConnectionSet(const security::ChannelCredentials& credentials, bool shares_memory)
      : credentials_(credentials), shares_memory_(shares_memory) {}

  Duration Run(BlobVerb verb, std::span<BlobJob* const> jobs, const v1::ClusterMap& map,
               Duration patience, bool drop_stragglers) {
    const Instant start = Now();
    // A data node is silent while a token with a limit waits for its turn.
    const bool paced = credentials_.claims.bytes_per_second() != 0 && CarriesData(verb);
    const Duration turn = paced ? kMaxTokenDelay : Duration::zero();
    drop_stragglers &= !paced;
    const double all_bytes = drop_stragglers ? BytesOf(jobs) : 0;
    cut_off_ = Instant::max();
    std::map<uint32_t, std::vector<BlobJob*>> by_store;
    for (BlobJob* job : jobs) by_store[job->store].push_back(job);
    for (const auto& [store, share] : by_store) {
      if (BlobConnection* connection = Find(store, map)) {
        auto done = [&, own = std::span(share)](const std::exception_ptr& error) {
          Rethrow(error);
          if (!drop_stragglers || !own.back()->status.ok()) return;
          // Twice as long as this data node would have taken for all of the jobs.
          const auto fair = (Now() - start) * (2 * all_bytes / BytesOf(own));
          cut_off_ = std::min(cut_off_, start + patience + std::chrono::ceil<Duration>(fair));
        };
        boost::asio::co_spawn(context_, connection->Run(verb, share), done);
        continue;
      }
      for (BlobJob* job : share) {
        job->status = Error(EHOSTUNREACH, Cat("the cluster map has no data node ", store));
        job->transient = true;
      }
    }
    // Sending a frame again has its cost, and a cache is silent while it waits for its bucket.
    const bool cached = !map.storage().empty() || CarriesLinks(verb);
    const Duration frame_patience =
        std::clamp<Duration>(patience / 3, kPingPatience, std::chrono::seconds(cached ? 10 : 5));
    return Drive(patience + turn, frame_patience + turn);
  }

 private:
  static double BytesOf(std::span<BlobJob* const> jobs) {
    size_t bytes = 0;
    for (const BlobJob* job : jobs) bytes += std::max<size_t>(job->length, kBlockBytes);
    return static_cast<double>(bytes);
  }

  Duration Drive(Duration patience, Duration frame_patience) {
    context_.restart();
    Duration longest_silence{0};
    Instant next_check = Now() + kInterruptPeriod;
    for (Instant moved = Now(); !context_.stopped() && !InterruptScope::Poll();) {
      if (Now() > next_check) {
        for (const auto& [store, connection] : connections_) connection->CheckAlive(frame_patience);
        next_check = Now() + kInterruptPeriod;
      }
      const Duration left = std::min(moved + patience, cut_off_) - Now();
      // When the time is up, it may be this thread that was held up.
      if (left <= Duration::zero() && context_.poll_one() == 0) break;
      if (left > Duration::zero() &&
          context_.run_one_for(std::min<Duration>(left, kInterruptPeriod)) == 0)
        continue;
      const Instant before = std::exchange(moved, Now());
      longest_silence = std::max(longest_silence, moved - before);
    }
    context_.poll();  // A transfer that has not started could not be timed out.
    if (context_.stopped()) return longest_silence;  // It ran out of work, not of time.
    for (const auto& [store, connection] : connections_) connection->TimeOut();
    context_.run();
    return longest_silence;
  }

  BlobConnection* Find(uint32_t store, const v1::ClusterMap& map) {
    for (const v1::ClusterMap::Store& candidate : map.stores()) {
      if (candidate.id() != store) continue;
      std::unique_ptr<BlobConnection>& connection = connections_[store];
      if (connection == nullptr || connection->address() != candidate.address()) {
        connection = std::make_unique<BlobConnection>(context_, credentials_, candidate.address(),
                                                      store, map.volume(), shares_memory_);
      }
      if (map.format() >= rules::kLabelFormat) connection->AllowLabel();
      return connection.get();
    }
    return nullptr;
  }

  const security::ChannelCredentials& credentials_;
  const bool shares_memory_;
  Instant cut_off_;  // For the stragglers of this Run.
  boost::asio::io_context context_{1};
  std::map<uint32_t, std::unique_ptr<BlobConnection>> connections_;
};

BlobClient::BlobClient(security::ChannelCredentialsPtr credentials)
    : credentials_(std::move(credentials)), shares_memory_(MayShareMemory()) {}
BlobClient::~BlobClient() = default;

Duration BlobClient::Run(BlobVerb verb, std::span<BlobJob* const> jobs, const v1::ClusterMap& map,
                         Duration patience, bool drop_stragglers) {
  Duration silence{0};
  if (jobs.empty()) return silence;
  std::unique_ptr<ConnectionSet> connections;
  MutexLock lock(mutex_);
  if (!idle_.empty()) {
    connections = std::move(idle_.back());
    idle_.pop_back();
  }
  lock.Unlock();
  try {
    if (connections == nullptr)
      connections = std::make_unique<ConnectionSet>(*credentials_, shares_memory_);
    silence = connections->Run(verb, jobs, map,
                               std::max<Duration>(patience, std::chrono::milliseconds(1)),
                               drop_stragglers);
  } catch (const boost::system::system_error& error) {
    // Asio throws when the process has no descriptors left for a new context.
    for (BlobJob* job : jobs) {
      job->status = Annotate(Error(error.code().value()), "cannot reach the data nodes");
      job->transient = false;
    }
    return silence;
  }
  lock.Lock();
  if (idle_.size() < kMaxIdleConnectionSets) idle_.push_back(std::move(connections));
  return silence;
}

}  // namespace kestrelfs::rpc
