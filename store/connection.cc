#include "store/connection.h"

#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/sendfile.h>

#include <boost/asio/post.hpp>
#include <boost/asio/use_awaitable.hpp>

#include "common/log.h"
#include "common/path.h"
#include "common/status.h"
#include "common/strings.h"
#include "store/put_stream.h"

namespace kestrelfs::store {

namespace {

void Cork(int fd, int on) { setsockopt(fd, IPPROTO_TCP, TCP_CORK, &on, sizeof on); }

}  // namespace

Connection::Connection(Backend& backend, rpc::Socket::Tcp::socket socket)
    : backend_(backend), socket_(std::move(socket)) {
  ++backend_.connections;
}

rpc::Task<void> Connection::Serve(std::shared_ptr<Connection> connection) {
  for (int error = 0; error == 0;) error = co_await connection->ServeFrame();
}

int Connection::CheckHeader(const rpc::FrameHeader& header) const {
  if (header.magic != rpc::kBlobMagic) return EPROTONOSUPPORT;
  if (header.volume != backend_.volume || header.store != backend_.id) return ESTALE;
  if (header.count > kMaxBlobsPerFrame) return EMSGSIZE;
  if (header.verb < rpc::BlobVerb::kGet || header.verb > rpc::BlobVerb::kSeal) return ENOSYS;
  return backend_.connections > kMaxStoreConnections ? EBUSY : 0;
}

rpc::Task<int> Connection::ServeFrame() {
  std::string bytes(rpc::FrameHeader::kBytes, '\0');
  // Waiting first gives the loop's other connections their turn.
  int error = co_await socket_.Wait(rpc::Socket::Tcp::socket::wait_read);
  if (error == 0) error = co_await socket_.Receive(bytes);
  if (error != 0) co_return error;
  Decoder header_bytes(bytes);
  const rpc::FrameHeader header = rpc::FrameHeader::Read(header_bytes);
  const int refusal = CheckHeader(header);
  reply_.clear();
  AppendU32(reply_, refusal);
  if (refusal != 0) {
    co_await socket_.Send(reply_);
    co_return refusal;
  }

  bytes.resize(header.count * rpc::FrameItem::kBytes);
  error = co_await socket_.Receive(bytes);
  if (error != 0) co_return error;
  Decoder item_bytes(bytes);
  items_.resize(header.count);
  for (rpc::FrameItem& item : items_) item = rpc::FrameItem::Read(item_bytes);

  if (header.verb == rpc::BlobVerb::kGet) co_return co_await Get();
  if (header.verb == rpc::BlobVerb::kPut) co_return co_await Put();
  if (header.verb == rpc::BlobVerb::kDelete) co_return co_await Delete();
  if (header.verb == rpc::BlobVerb::kProbe) co_return co_await Probe();
  if (header.verb == rpc::BlobVerb::kSeal) co_return co_await Seal();
  co_return co_await Usage();
}

void Connection::Answer(const absl::Status& status, uint32_t size) {
  AppendU32(reply_, ErrorNumber(status));
  AppendU32(reply_, size);
}

std::vector<BlobId> Connection::Ids() const {
  std::vector<BlobId> ids;
  ids.reserve(items_.size());
  for (const rpc::FrameItem& item : items_) ids.push_back(item.id);
  return ids;
}

absl::StatusOr<Connection::Source> Connection::Locate(const rpc::FrameItem& item,
                                                      absl::StatusOr<Placed> place) {
  for (uint64_t vanished = 0;;) {
    KFS_RETURN_IF_ERROR(place.status());
    const uint64_t end = uint64_t{item.first_block} * kBlockBytes + item.length;
    if (end > place->size || (end < place->size && end % kBlockBytes != 0)) return Error(EIO);
    auto file = backend_.segments.OpenForReading(place->segment);
    if (file.ok()) {
      return Source{*std::move(file),
                    place->offset + kRecordHeaderBytes + item.first_block * kStoredBlockBytes,
                    StoredSize(item.length)};
    }
    if (ErrorNumber(file.status()) != ENOENT) return file.status();
    // Compaction has moved the blob since the lookup, unless the index insists on the same place.
    if (std::exchange(vanished, place->segment) == place->segment) return Error(EIO);
    place = backend_.index.Find({&item.id, 1}).front();
  }
}

// sendfile would wait for the disk one piece at a time. Asking for all of a batch at once keeps the
// disk's queue full, but costs too much when the data is in memory, so a few samples decide.
void Connection::PrefetchIfCold(const std::vector<Source>& sources) {
  constexpr size_t kSampleEvery = 8;
  bool cold = false;
  for (size_t i = 0; i < sources.size() && !cold; i += kSampleEvery) {
    char byte = 0;
    const iovec into{&byte, 1};
    const auto middle = static_cast<off_t>(sources[i].offset + sources[i].bytes / 2);
    cold = preadv2(sources[i].file->fd(), &into, 1, middle, RWF_NOWAIT) < 0;
  }
  if (!cold) return;
  for (const Source& source : sources) {
    posix_fadvise(source.file->fd(), static_cast<off_t>(source.offset),
                  static_cast<off_t>(source.bytes), POSIX_FADV_WILLNEED);
  }
}

rpc::Task<int> Connection::Get() {
  std::vector<absl::StatusOr<Placed>> places = backend_.index.Find(Ids());
  std::vector<Source> sources;
  sources.reserve(items_.size());
  for (size_t i = 0; i < items_.size(); ++i) {
    absl::StatusOr<Source> source = Locate(items_[i], std::move(places[i]));
    Answer(source.status());
    if (source.ok() && source->bytes > 0) sources.push_back(*std::move(source));
  }
  PrefetchIfCold(sources);
  // Without the cork, each small blob would leave in a packet of its own.
  if (sources.size() > 1) Cork(socket_.fd(), 1);
  int error = co_await socket_.Send(reply_, /*more=*/!sources.empty());
  for (size_t i = 0; error == 0 && i < sources.size(); ++i) error = co_await SendFile(sources[i]);
  if (sources.size() > 1) Cork(socket_.fd(), 0);
  co_return error;
}

rpc::Task<int> Connection::SendFile(const Source& source) {
  auto offset = static_cast<off_t>(source.offset);
  for (size_t left = source.bytes; left > 0;) {
    const ssize_t count = sendfile(socket_.fd(), source.file->fd(), &offset, left);
    if (count > 0) {
      left -= count;
    } else if (count == 0 || errno == EIO) {
      // The bytes were promised. Zeros keep the frame whole, and fail the client's checksum.
      const std::string zeros(left, '\0');
      co_return co_await socket_.Send(zeros);
    } else if (errno != EAGAIN) {
      co_return errno;
    } else if (const int error = co_await socket_.Wait(rpc::Socket::Tcp::socket::wait_write);
               error != 0) {
      co_return error;
    }
  }
  co_return 0;
}

rpc::Task<int> Connection::Put() {
  PutStream stream(backend_.segments, items_);
  if (!stream.acceptable()) co_return EMSGSIZE;
  for (std::span<char> room = stream.Next(); !room.empty(); room = stream.Next()) {
    if (const int error = co_await socket_.Receive(room); error != 0) co_return error;
  }
  BlobIndex::Change change;
  absl::Status status = stream.Finish(change);
  std::vector<BlobId> mended;
  for (const Placed& blob : change.added) {
    if (backend_.damaged.Contains(blob.id)) mended.push_back(blob.id);
  }
  change.damaged = {mended.begin(), mended.end()};
  if (status.ok() && !backend_.sealed) status = co_await Apply(change);
  if (!status.ok()) Log(Cat("data node ", backend_.id, " cannot store blobs: ", status.message()));
  if (backend_.sealed) status = Error(EROFS);
  if (status.ok()) backend_.damaged.Remove(mended);
  for (size_t i = 0; i < items_.size(); ++i) Answer(stream.intact(i) ? status : Error(EBADMSG));
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Delete() {
  BlobIndex::Change change;
  change.removed = Ids();
  const absl::Status status = co_await Apply(change);
  if (status.ok()) backend_.damaged.Remove(Ids());
  for (size_t i = 0; i < items_.size(); ++i) Answer(status);
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Probe() {
  for (const absl::StatusOr<Placed>& place : backend_.index.Find(Ids())) {
    const bool damaged = place.ok() && backend_.damaged.Contains(place->id);
    Answer(damaged ? Error(EIO) : place.status(), place.ok() ? place->size : 0);
  }
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Usage() {
  rpc::StoreUsage usage;
  std::tie(usage.damaged_blobs, usage.damage_stamp) = backend_.damaged.CountAndStamp();
  usage.free_bytes = backend_.segments.FreeBytes();
  for (const Segments::Info& segment : backend_.segments.List()) usage.used_bytes += segment.bytes;
  const auto live = backend_.index.LiveBytes();
  const auto blobs = backend_.index.CountBlobs();
  if (live.ok() && blobs.ok()) {
    for (const auto& [segment, bytes] : *live) usage.live_bytes += bytes;
    usage.blobs = *blobs;
  }
  for (size_t i = 0; i < items_.size(); ++i) Answer(live.ok() ? blobs.status() : live.status());
  usage.AppendTo(reply_);
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Seal() {
  absl::Status status = LocalFile::Open(backend_.seal_file, O_WRONLY | O_CREAT).status();
  if (status.ok()) status = SyncFolder(std::string(ParentPath(backend_.seal_file)));
  backend_.sealed = true;
  for (size_t i = 0; i < items_.size(); ++i) Answer(status);
  co_return co_await socket_.Send(reply_);
}

rpc::Task<absl::Status> Connection::Apply(BlobIndex::Change& change) {
  auto start = [this, &change](auto handler) {
    auto resume = std::make_shared<decltype(handler)>(std::move(handler));
    change.done = [executor = socket_.tcp().get_executor(), resume](absl::Status status) {
      boost::asio::post(executor, [resume, status = std::move(status)] { (*resume)(status); });
    };
    backend_.index.Apply(std::move(change));
  };
  return boost::asio::async_initiate<const boost::asio::use_awaitable_t<>, void(absl::Status)>(
      std::move(start), boost::asio::use_awaitable);
}

}  // namespace kestrelfs::store
