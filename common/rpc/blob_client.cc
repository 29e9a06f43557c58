#include "common/rpc/blob_client.h"

#include <algorithm>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <map>
#include <utility>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/blob_connection.h"

namespace kestrelfs::rpc {

// An Asio context, with at most one connection to each data node. A caller takes it from idle_ for
// one Run, and drives it on its own thread.
class BlobClient::ConnectionSet {
 public:
  explicit ConnectionSet(const security::ChannelCredentials& credentials)
      : credentials_(credentials) {}

  void Run(BlobVerb verb, std::span<BlobJob* const> jobs, const v1::ClusterMap& map,
           Duration patience) {
    std::map<uint32_t, std::vector<BlobJob*>> by_store;
    for (BlobJob* job : jobs) by_store[job->store].push_back(job);
    for (const auto& [store, share] : by_store) {
      if (BlobConnection* connection = Find(store, map)) {
        boost::asio::co_spawn(context_, connection->Run(verb, share), Rethrow);
        continue;
      }
      for (BlobJob* job : share) {
        job->status = Error(EHOSTUNREACH, Cat("the cluster map has no data node ", store));
        job->transient = true;
      }
    }
    context_.restart();
    // Sending a frame again has its cost, and a cache is silent while it waits for its bucket.
    const Duration frame_patience = std::clamp<Duration>(
        patience / 3, kPingPatience, std::chrono::seconds(map.storage().empty() ? 5 : 10));
    Instant next_check = Now() + kInterruptPeriod;
    for (Instant limit = Now() + patience; !context_.stopped() && Now() < limit;) {
      if (InterruptScope::Poll()) break;
      if (Now() > next_check) {
        for (const auto& [store, connection] : connections_) connection->CheckAlive(frame_patience);
        next_check = Now() + kInterruptPeriod;
      }
      if (context_.run_one_for(kInterruptPeriod) > 0) limit = Now() + patience;
    }
    context_.poll();                 // A transfer that has not started could not be timed out.
    if (context_.stopped()) return;  // It ran out of work, not of time.
    for (const auto& [store, connection] : connections_) connection->TimeOut();
    context_.run();
  }

 private:
  BlobConnection* Find(uint32_t store, const v1::ClusterMap& map) {
    for (const v1::ClusterMap::Store& candidate : map.stores()) {
      if (candidate.id() != store) continue;
      std::unique_ptr<BlobConnection>& connection = connections_[store];
      if (connection == nullptr || connection->address() != candidate.address()) {
        connection = std::make_unique<BlobConnection>(context_, credentials_, candidate.address(),
                                                      store, map.volume());
      }
      return connection.get();
    }
    return nullptr;
  }

  const security::ChannelCredentials& credentials_;
  boost::asio::io_context context_{1};
  std::map<uint32_t, std::unique_ptr<BlobConnection>> connections_;
};

BlobClient::BlobClient(security::ChannelCredentialsPtr credentials)
    : credentials_(std::move(credentials)) {}
BlobClient::~BlobClient() = default;

void BlobClient::Run(BlobVerb verb, std::span<BlobJob* const> jobs, const v1::ClusterMap& map,
                     Duration patience) {
  if (jobs.empty()) return;
  std::unique_ptr<ConnectionSet> connections;
  MutexLock lock(mutex_);
  if (!idle_.empty()) {
    connections = std::move(idle_.back());
    idle_.pop_back();
  }
  lock.Unlock();
  try {
    if (connections == nullptr) connections = std::make_unique<ConnectionSet>(*credentials_);
    connections->Run(verb, jobs, map, std::max<Duration>(patience, std::chrono::milliseconds(1)));
  } catch (const boost::system::system_error& error) {
    // Asio throws when the process has no descriptors left for a new context.
    for (BlobJob* job : jobs) {
      job->status = Annotate(Error(error.code().value()), "cannot reach the data nodes");
      job->transient = false;
    }
    return;
  }
  lock.Lock();
  if (idle_.size() < kMaxIdleConnectionSets) idle_.push_back(std::move(connections));
}

}  // namespace kestrelfs::rpc
