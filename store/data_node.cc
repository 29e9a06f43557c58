#include "store/data_node.h"

#include <algorithm>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/steady_timer.hpp>
#include <filesystem>
#include <optional>
#include <thread>
#include <utility>
#include <vector>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/event_loop.h"
#include "store/bucket/cache.h"
#include "store/cache/links.h"
#include "store/compactor.h"
#include "store/connection.h"
#include "store/scrubber.h"

namespace kestrelfs::store {

namespace {

using Tcp = rpc::Socket::Tcp;

// More loops than cores, because a read that misses the page cache blocks its loop.
size_t LoopCount() { return std::clamp(2 * std::thread::hardware_concurrency(), 8U, 64U); }

size_t CacheSegmentBytes(const DataNode::Options& options) {
  return std::min(options.segment_bytes, BlobCache::SegmentBytesFor(options.cache_bytes));
}

// Owns a data node's parts. One loop accepts connections, and deals them to the others in turn. The
// destructor stops each thread before the parts that it uses go.
class RunningDataNode final : public DataNode {
 public:
  RunningDataNode(const Options& options, std::unique_ptr<Segments> segments,
                  std::unique_ptr<BlobIndex> index, std::unique_ptr<Disks> disks,
                  std::unique_ptr<Bucket> bucket)
      : segments_(std::move(segments)),
        index_(std::move(index)),
        disks_(std::move(disks)),
        backend_{*options.resources,
                 *options.scheduler,
                 options.home.volume,
                 options.id,
                 *segments_,
                 *index_,
                 *disks_,
                 std::filesystem::absolute(options.home.folder) / "drained",
                 DamagedBlobs(options.scheduler->RandomId())} {
    Scheduler& scheduler = *options.scheduler;
    options.resources->store.in_use = true;
    backend_.sealed = std::filesystem::exists(backend_.seal_file);
    if (backend_.sealed)
      Log(Cat("data node ", options.id, " has been drained, and takes no blobs"));
    if (bucket != nullptr) {
      blob_cache_.emplace(scheduler, *segments_, *index_, options.cache_bytes,
                          2 * kMaxPutFrameBytes);
      backend_.cache = &cache_.emplace(scheduler, std::move(bucket), *blob_cache_);
    } else {
      compactor_.emplace(scheduler, *segments_, *index_, options.faults);
    }
    backend_.links =
        &links_.emplace(scheduler, Links::Options{options.home, options.id, options.cache_bytes,
                                                  CacheSegmentBytes(options),
                                                  blob_cache_ ? &*blob_cache_ : nullptr});
    metrics_.emplace(backend_.resources.metrics,
                     [this](MetricsReport& report) { backend_.Report(report); });
    if (!cache_ && options.scrub_bytes_per_second > 0)
      scrubber_.emplace(scheduler, *segments_, *index_, backend_.damaged,
                        options.scrub_bytes_per_second);
  }

  ~RunningDataNode() override {
    metrics_.reset();
    scrubber_.reset();
    compactor_.reset();
    accept_loop_.Stop();
    for (rpc::EventLoop& loop : loops_) loop.Stop();
    cache_.reset();
    links_->Stop();
    index_->Stop();
    links_.reset();
  }

  absl::Status Listen(Address address) {
    boost::system::error_code error;
    const Tcp::endpoint endpoint(boost::asio::ip::make_address(address.host, error), address.port);
    if (!error) acceptor_.open(endpoint.protocol(), error);
    if (!error) acceptor_.set_option(Tcp::acceptor::reuse_address(true), error);
    if (!error) acceptor_.bind(endpoint, error);
    if (!error) acceptor_.listen(Tcp::socket::max_listen_connections, error);
    if (error)
      return Annotate(Error(error.value()),
                      Cat("cannot listen on ", Printable(address.ToString())));
    address.port = acceptor_.local_endpoint().port();
    address_ = address.ToString();
    Accept(0);
    return absl::OkStatus();
  }

  std::string address() const override { return address_; }

 private:
  void Accept(size_t turn) {
    boost::asio::io_context& context = loops_[turn % loops_.size()].context();
    acceptor_.async_accept(
        Tcp::socket::executor_type(context.get_executor()),
        [this, turn, &context](boost::system::error_code error, Tcp::socket socket) {
          if (!error) {
            boost::asio::co_spawn(
                context,
                Connection::Serve(std::make_shared<Connection>(backend_, std::move(socket))),
                rpc::Rethrow);
            return Accept(turn + 1);
          }
          // Most likely out of descriptors, which an immediate retry would not cure.
          pause_.expires_after(std::chrono::milliseconds(50));
          pause_.async_wait([this, turn](auto) { Accept(turn); });
        });
  }

  const std::unique_ptr<Segments> segments_;
  const std::unique_ptr<BlobIndex> index_;
  const std::unique_ptr<Disks> disks_;
  Backend backend_;
  std::optional<Compactor> compactor_;
  std::optional<Scrubber> scrubber_;
  std::optional<BlobCache> blob_cache_;
  std::optional<Cache> cache_;
  std::optional<Links> links_;
  std::vector<rpc::EventLoop> loops_{LoopCount()};
  // A pending accept holds a socket of one of loops_, so this loop must go before them.
  rpc::EventLoop accept_loop_;
  Tcp::acceptor acceptor_{accept_loop_.context()};
  boost::asio::steady_timer pause_{accept_loop_.context()};
  std::string address_;
  std::optional<Metrics::Source> metrics_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<DataNode>> DataNode::Start(const Options& options) {
  Scheduler& scheduler = *options.scheduler;
  kv::Home home = options.home;
  const std::string segment_folder = Cat(home.folder, "/segments");
  // A new index beside old segments would call all of them dead.
  home.may_create &= !std::filesystem::exists(segment_folder);
  const bool cached = !options.storage.empty();
  home.may_create |= cached;
  KFS_ASSIGN_OR_RETURN(auto index, BlobIndex::Open(scheduler, home, options.id));
  KFS_ASSIGN_OR_RETURN(auto bucket, cached ? Bucket::Open(scheduler, options.storage, home,
                                                          options.id, !options.alone)
                                           : nullptr);
  const size_t segment_bytes = cached ? CacheSegmentBytes(options) : options.segment_bytes;
  KFS_ASSIGN_OR_RETURN(const auto live, index->LiveBytes());
  KFS_ASSIGN_OR_RETURN(auto segments,
                       Segments::Open(scheduler, segment_folder, segment_bytes, live));
  KFS_ASSIGN_OR_RETURN(auto disks, Disks::Open(scheduler, {home, options.id, options.disks, cached},
                                               *segments, *index));
  auto node = std::make_unique<RunningDataNode>(options, std::move(segments), std::move(index),
                                                std::move(disks), std::move(bucket));
  KFS_RETURN_IF_ERROR(node->Listen(options.listen));
  return node;
}

}  // namespace kestrelfs::store
