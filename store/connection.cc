#include "store/connection.h"

#include <fcntl.h>

#include <algorithm>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "common/base/limits.h"
#include "common/base/log.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "store/bucket/cache.h"
#include "store/put_stream.h"
#include "store/rights.h"

namespace kestrelfs::store {

Connection::Connection(Backend& backend, rpc::Socket::Tcp::socket socket)
    : backend_(backend), socket_(std::move(socket)) {
  ++backend_.connections;
  ++backend_.resources.store.connections;
}

Connection::~Connection() {
  if (window_ != nullptr) --backend_.windows;
  --backend_.connections;
  --backend_.resources.store.connections;
}

rpc::Task<void> Connection::Serve(std::shared_ptr<Connection> connection) {
  rpc::Socket& socket = connection->socket_;
  boost::asio::co_spawn(socket.tcp().get_executor(), Watch(connection), rpc::Rethrow);
  if (const security::TlsContext* tls = connection->backend_.resources.authority.tls().get()) {
    const absl::Status started = co_await socket.StartTls(*tls, std::string());
    if (!started.ok()) co_return;
  }
  int error = 0;
  while (error == 0) error = co_await connection->ServeFrame();
  // When this end breaks off between frames, the client may still be copying the last reply.
  if (connection->window_ != nullptr && (connection->in_frame_ || error != ECONNABORTED))
    connection->window_->Discard();
}

rpc::Task<void> Connection::Watch(std::weak_ptr<Connection> weak) {
  boost::asio::steady_timer timer(co_await boost::asio::this_coro::executor);
  for (;;) {
    timer.expires_after(kGreetingPatience);
    co_await timer.async_wait(boost::asio::use_awaitable);
    const std::shared_ptr<Connection> connection = weak.lock();
    if (connection == nullptr) co_return;
    if (!connection->claims_ ||
        (connection->in_frame_ && connection->socket_.waited() > kStallPatience))
      connection->socket_.Close();
  }
}

int Connection::CheckHeader(const rpc::FrameHeader& header) const {
  if (header.magic != rpc::kBlobMagic) return EPROTONOSUPPORT;
  if (header.volume != backend_.volume || header.store != backend_.id) return ESTALE;
  if (header.verb < rpc::BlobVerb::kGet || header.verb > rpc::BlobVerb::kLabel) return ENOSYS;
  if (header.verb == rpc::BlobVerb::kHello) {
    return header.count > kMaxTokenBytes                                    ? EMSGSIZE
           : backend_.connections > kMaxStoreConnections + kReservedStreams ? EBUSY
                                                                            : 0;
  }
  if (!claims_ || !MayUse(*claims_, header.verb, {})) return EACCES;
  if (header.count > (header.verb == rpc::BlobVerb::kRevoke ? kMiB : kMaxBlobsPerFrame))
    return EMSGSIZE;
  if (surplus_ && header.verb != rpc::BlobVerb::kUsage && header.verb != rpc::BlobVerb::kShare &&
      header.verb != rpc::BlobVerb::kAbout)
    return EBUSY;
  if (backend_.resources.draining && !claims_->server()) return ESHUTDOWN;
  return ErrorNumber(backend_.resources.authority.Check(*claims_));
}

rpc::Task<int> Connection::Refuse(int error) {
  if (error == EACCES) ++backend_.resources.store.refused_tokens;
  if (error == EBUSY) ++backend_.resources.store.overloads;
  reply_.clear();
  AppendU32(reply_, error);
  co_await socket_.Send(reply_);
  co_return error;
}

rpc::Task<int> Connection::TakeText(const rpc::FrameHeader& header) {
  std::string text(header.count, '\0');
  if (const int error = co_await socket_.Receive(text); error != 0) co_return error;
  security::Authority& authority = backend_.resources.authority;
  if (header.verb == rpc::BlobVerb::kHello) {
    absl::StatusOr<v1::Claims> claims = authority.Admit(text);
    if (!claims.ok()) co_return co_await Refuse(ErrorNumber(claims.status()));
    surplus_ = !claims->server() && (backend_.connections > kMaxStoreConnections ||
                                     backend_.resources.short_of_descriptors());
    if (claims_ && claims_->id() != claims->id()) admission_ = {};
    claims_ = *std::move(claims);
  } else if (header.verb == rpc::BlobVerb::kLabel) {
    label_ = std::move(text);
    co_return 0;
  } else if (header.verb == rpc::BlobVerb::kShare) {
    reply_.clear();
    AppendU32(reply_, OfferWindow(text));
  } else {
    v1::Revocations revocations;
    if (!revocations.ParseFromString(text)) co_return co_await Refuse(EINVAL);
    authority.Adopt(revocations);
  }
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::ServeFrame() {
  std::string bytes(rpc::FrameHeader::kBytes, '\0');
  int error = 0;
  in_frame_ = false;
  // Waiting first gives the loop's other connections their turn.
  if (socket_.tls() == nullptr || !socket_.tls()->HasInput())
    error = co_await socket_.Wait(rpc::Socket::Tcp::socket::wait_read);
  if (error == 0) error = co_await socket_.Receive(bytes);
  if (error != 0) co_return error;
  in_frame_ = true;
  rpc::ServerResources& resources = backend_.resources;
  ++resources.client_work;
  const absl::Cleanup done = [&resources] { --resources.client_work; };
  const Instant start = backend_.clock.Now();

  Decoder header_bytes(bytes);
  const rpc::FrameHeader header = rpc::FrameHeader::Read(header_bytes);
  if (const int refusal = CheckHeader(header); refusal != 0) co_return co_await Refuse(refusal);
  reply_.assign(sizeof(uint32_t), '\0');
  if (rpc::CarriesText(header.verb)) co_return co_await TakeText(header);

  bytes.resize(header.count * rpc::FrameItem::kBytes);
  error = co_await socket_.Receive(bytes);
  if (error != 0) co_return error;
  Decoder item_bytes(bytes);
  items_.resize(header.count);
  for (rpc::FrameItem& item : items_) item = rpc::FrameItem::Read(item_bytes);
  if (!MayUse(*claims_, header.verb, items_)) co_return co_await Refuse(EACCES);

  failures_ = 0;
  rpc::Task<int> run = rpc::CarriesData(header.verb) && !claims_->server() ? RunCounted(header.verb)
                                                                           : Run(header.verb);
  error = co_await std::move(run);
  if (resources.timing) {
    resources.store.batch.Observe(header.count);
    resources.store.Note(static_cast<size_t>(header.verb), backend_.clock.Now() - start,
                         header.count, failures_);
  }
  co_return error;
}

rpc::Task<int> Connection::RunCounted(rpc::BlobVerb verb) {
  if (admission_.account == nullptr) {
    boost::system::error_code ignored;
    admission_ = backend_.resources.accounts.Admit(
        *claims_, std::exchange(label_, {}),
        socket_.tcp().remote_endpoint(ignored).address().to_string());
  }
  uint64_t bytes = 0;
  for (const rpc::FrameItem& item : items_) bytes += std::min<uint64_t>(item.length, kMaxBlobBytes);
  const Instant start = backend_.clock.Now();
  const std::optional<Duration> wait = admission_.bytes == nullptr
                                           ? Duration::zero()
                                           : admission_.bytes->Book(bytes, start, kMaxTokenDelay);
  if (!wait) co_return co_await Refuse(EBUSY);
  if (*wait > Duration::zero()) {
    admission_.account->NoteDelay(*wait);
    boost::asio::steady_timer turn(socket_.tcp().get_executor(), *wait);
    co_await turn.async_wait(boost::asio::use_awaitable);
  }
  const int error = co_await Run(verb);
  admission_.account->NoteBlobs(items_.size(), backend_.clock.Now() - start);
  rpc::Uploads(verb) ? admission_.account->NoteBytes(0, bytes)
                     : admission_.account->NoteBytes(bytes, 0);
  co_return error;
}

rpc::Task<int> Connection::Run(rpc::BlobVerb verb) {
  using enum rpc::BlobVerb;
  if (verb == kDelete && !claims_->admin()) return Ignore();
  if (rpc::CarriesLinks(verb)) return ServeLinks(verb);
  if (backend_.cache != nullptr) {
    if (rpc::Fetches(verb)) return GetThroughCache(verb, backend_.cache->blobs());
    if (verb == kDelete || verb == kSweep)
      return DeleteFromBucket(verb == kSweep ? SpareFrom() : UINT32_MAX);
    if (verb == kProbe) return ProbeBucket();
    if (verb == kList) return ListBucket();
  }
  if (verb == kReload || verb == kWarm) return Refuse(ENOSYS);
  if (rpc::Downloads(verb)) return Get(/*listed=*/verb == kGet);
  if (rpc::Uploads(verb)) return Put(/*replace=*/verb == kReplace);
  if (verb == kDelete) return Delete();
  if (verb == kProbe) return Probe();
  if (verb == kSeal) return Seal();
  if (verb == kAbout) return About();
  if (verb == kList) return List();
  return verb == kSweep ? Sweep() : Usage();
}

void Connection::Answer(const absl::Status& status, uint32_t size) {
  failures_ += status.ok() ? 0 : 1;
  AppendU32(reply_, ErrorNumber(status));
  AppendU32(reply_, size);
}

std::vector<BlobId> Connection::Ids() const {
  std::vector<BlobId> ids;
  ids.reserve(items_.size());
  for (const rpc::FrameItem& item : items_) ids.push_back(item.id);
  return ids;
}

std::vector<BlobId> Connection::LostIds() const {
  std::vector<BlobId> lost;
  if (backend_.disks.lost_blobs() == 0) return lost;
  for (const absl::StatusOr<PlacedBlob>& place : backend_.index.Find(Ids())) {
    if (place.ok() && !backend_.segments.Has(place->segment)) lost.push_back(place->id);
  }
  return lost;
}

uint32_t Connection::SpareFrom() const {
  uint32_t time = UINT32_MAX;
  for (const rpc::FrameItem& item : items_) time = std::min(time, item.first_block);
  return time;
}

absl::StatusOr<Connection::Source> Connection::SourceIn(const rpc::FrameItem& item,
                                                        const PlacedBlob& place,
                                                        std::shared_ptr<const LocalFile> file) {
  const uint64_t end = uint64_t{item.first_block} * kBlockBytes + item.length;
  if (end > place.size || (end < place.size && end % kBlockBytes != 0)) return Error(EIO);
  return Source{std::move(file),
                place.offset + kRecordHeaderBytes + item.first_block * kStoredBlockBytes,
                StoredSize(item.length)};
}

absl::StatusOr<Connection::Source> Connection::Locate(const rpc::FrameItem& item,
                                                      absl::StatusOr<PlacedBlob> place,
                                                      Segments& segments, BlobIndex& index) {
  for (uint64_t vanished = 0;;) {
    KFS_RETURN_IF_ERROR(place.status());
    auto file = segments.OpenForReading(place->segment);
    if (file.ok()) return SourceIn(item, *place, *std::move(file));
    if (ErrorNumber(file.status()) != ENOENT) return file.status();
    // Compaction has moved the blob since the lookup, unless the index insists on the same place.
    if (std::exchange(vanished, place->segment) == place->segment) return Error(EIO);
    place = index.Find({&item.id, 1}).front();
  }
}

rpc::Task<int> Connection::Get(bool listed) {
  std::vector<absl::StatusOr<PlacedBlob>> places = backend_.index.Find(Ids());
  std::vector<Source> sources;
  sources.reserve(items_.size());
  for (size_t i = 0; i < items_.size(); ++i) {
    if (!listed && places[i].ok() && places[i]->by_user) places[i] = Error(ENOENT);
    if (!MayGet(backend_.resources.authority, *claims_, items_[i])) places[i] = Error(EACCES);
    absl::StatusOr<Source> source =
        Locate(items_[i], std::move(places[i]), backend_.segments, backend_.index);
    Answer(source.status());
    if (source.ok() && source->bytes > 0) sources.push_back(*std::move(source));
  }
  co_return co_await SendSources(sources);
}

rpc::Task<int> Connection::Put(bool replace) {
  PutStream stream(backend_.segments, items_);
  if (!stream.acceptable()) co_return EMSGSIZE;
  for (std::span<char> room = stream.Next(); !room.empty(); room = stream.Next()) {
    if (const int error = co_await socket_.Receive(room); error != 0) co_return error;
  }
  BlobIndex::Change change;
  absl::Status status = stream.Finish(change);
  std::vector<BlobId> mended;
  const auto now = static_cast<uint32_t>(backend_.clock.WallNanos() / std::nano::den);
  for (PlacedBlob& blob : change.added) {
    blob.stored_at = now;
    blob.by_user = !claims_->admin();
    if (claims_->admin() && (replace || backend_.damaged.Contains(blob.id)))
      mended.push_back(blob.id);
  }
  // A user may not replace a copy, and must not be told that a lost one is there.
  const std::vector<BlobId> lost = LostIds();
  if (!lost.empty() && !claims_->admin()) status.Update(Error(EIO, "its earlier copy is lost"));
  if (claims_->admin()) mended.insert(mended.end(), lost.begin(), lost.end());
  change.damaged = {mended.begin(), mended.end()};
  if (status.ok() && !backend_.sealed && backend_.cache != nullptr)
    status = co_await Upload(change.added);
  if (status.ok() && !backend_.sealed) status = co_await Apply(change);
  if (!status.ok() && ErrorNumber(status) != ENOSPC && ErrorNumber(status) != EEXIST) {
    Log(Cat("data node ", backend_.id, " cannot store blobs: ", status.message()));
    // The writer then tries again, and gets another disk.
    if (backend_.disks.NoteFailure() && (lost.empty() || claims_->admin()) &&
        backend_.cache == nullptr)
      status = Error(EBUSY, FromAbsl(status.message()));
  }
  if (backend_.sealed) status = Error(EROFS);
  if (status.ok()) backend_.damaged.Remove(mended);
  for (size_t i = 0; i < items_.size(); ++i) {
    const bool explained = backend_.cache != nullptr && stream.intact(i) && !backend_.sealed;
    explained ? AnswerForBucket(status, now)
              : Answer(stream.intact(i) ? status : Error(EBADMSG), now);
  }
  co_return co_await SendAnswers();
}

rpc::Task<int> Connection::Ignore() {
  for (size_t i = 0; i < items_.size(); ++i) Answer(absl::OkStatus());
  co_return co_await socket_.Send(reply_);
}

rpc::Task<int> Connection::Delete() {
  BlobIndex::Change change{.removed = Ids(), .for_good = true};
  const absl::Status status = co_await Apply(change);
  if (status.ok()) backend_.damaged.Remove(Ids());
  for (size_t i = 0; i < items_.size(); ++i) Answer(status);
  co_return co_await socket_.Send(reply_);
}

rpc::Task<absl::Status> Connection::Apply(BlobIndex::Change& change) {
  return Await([this, &change](Done done) {
    change.done = std::move(done);
    backend_.index.Apply(std::move(change));
  });
}

rpc::Task<absl::Status> Connection::Await(std::function<void(Done)> start) {
  auto initiate = [this, &start](auto handler) {
    auto resume = std::make_shared<decltype(handler)>(std::move(handler));
    start([executor = socket_.tcp().get_executor(), resume](absl::Status status) {
      boost::asio::post(executor, [resume, status = std::move(status)] { (*resume)(status); });
    });
  };
  co_return co_await boost::asio::async_initiate<const boost::asio::use_awaitable_t<>,
                                                 void(absl::Status)>(initiate,
                                                                     boost::asio::use_awaitable);
}

}  // namespace kestrelfs::store
