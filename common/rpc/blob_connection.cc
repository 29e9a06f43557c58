#include "common/rpc/blob_connection.h"

#include <algorithm>
#include <cstring>
#include <vector>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/client_accounts.h"

namespace kestrelfs::rpc {

namespace {

// The range of a read, widened to whole blocks.
struct BlockRange {
  size_t begin;
  size_t end;

  explicit BlockRange(const BlobJob& job)
      : begin(job.offset / kBlockBytes * kBlockBytes),
        end(std::min<size_t>(BlockCount(job.offset + job.length) * kBlockBytes, job.size)) {}
};

constexpr std::string_view kDamaged = "the data fails its checksum";

// Copies what the job wants of the stored block that starts at `begin`, and returns whether that is
// sound. The checksum is of the copy, since shared memory could still change.
bool TakeBlock(std::string_view stored, size_t begin, const BlobJob& job) {
  const std::string_view data = stored.substr(kBlockCrcBytes);
  const size_t from = std::max<size_t>(begin, job.offset);
  const size_t to = std::min<size_t>(begin + data.size(), job.offset + job.length);
  char* const into = job.into + (from - job.offset);
  data.copy(into, to - from, from - begin);
  const uint32_t crc =
      BlockCrc(job.id, begin / kBlockBytes,
               {data.substr(0, from - begin), {into, to - from}, data.substr(to - begin)});
  return std::memcmp(&crc, stored.data(), sizeof crc) == 0;
}

FrameItem ItemOf(BlobVerb verb, const BlobJob& job) {
  if (!Fetches(verb)) return {job.id, job.stored_before, job.size};
  const BlockRange range(job);
  return {job.id, static_cast<uint32_t>(range.begin / kBlockBytes),
          static_cast<uint32_t>(range.end - range.begin),
          job.source == nullptr ? 0 : job.source->ticket()};
}

void AppendLinks(std::span<BlobJob* const> jobs, std::string& request) {
  size_t bytes = 0;
  for (const BlobJob* job : jobs) bytes += sizeof(uint32_t) + job->source->link().size();
  AppendU32(request, bytes);
  for (const BlobJob* job : jobs) {
    AppendU32(request, job->source->link().size());
    request += job->source->link();
  }
}

// A token with a limit takes many short turns, so that none of its clients waits for long.
size_t FrameLength(BlobVerb verb, std::span<BlobJob* const> jobs, uint64_t bytes_per_second) {
  size_t most = Uploads(verb) ? kMaxPutFrameBytes : kMaxFetchBytes;
  if (bytes_per_second != 0) most = std::min<size_t>(most, bytes_per_second / 100);
  size_t count = 0;
  for (size_t bytes = 0; count < std::min(jobs.size(), kMaxBlobsPerFrame); ++count) {
    bytes += Uploads(verb) || Fetches(verb) ? jobs[count]->size : 0;
    if (count > 0 && bytes > most) break;
  }
  return count;
}

}  // namespace

absl::Status BlobConnection::Describe(const absl::Status& cause) const {
  return Annotate(cause, Cat("data node ", Printable(address_)));
}

void BlobConnection::TimeOut() {
  if (!running_) return;
  timed_out_ = true;
  socket_.Close();
}

Task<absl::Status> BlobConnection::Connect() {
  window_ = nullptr;
  invited_ = false;
  labelled_ = false;
  absl::Status status = co_await socket_.Connect(address_, credentials_.tls.get());
  if (!status.ok()) co_return status;
  const int error = co_await Tell(BlobVerb::kHello, credentials_.token);
  if (error == EACCES) co_return Error(EACCES, "the token has expired, or been revoked");
  co_return error == 0 ? absl::OkStatus() : Error(error);
}

Task<absl::Status> BlobConnection::AskForWindow() {
  invited_ = true;
  if (!socket_.IsLocal()) co_return absl::OkStatus();
  const WindowInvitation invitation;
  if (invitation.text().empty()) co_return absl::OkStatus();
  const int error = co_await Tell(BlobVerb::kShare, invitation.text());
  if (error == 0) window_ = invitation.Accept();
  if (window_ != nullptr || error == EOPNOTSUPP) co_return absl::OkStatus();
  if (timed_out_) co_return Error(ETIMEDOUT);
  // The window has gone astray, or the data node does not know the verb and has hung up.
  socket_.Close();
  absl::Status status = co_await Connect();
  invited_ = true;
  co_return status;
}

Task<int> BlobConnection::Tell(BlobVerb verb, std::string_view text) {
  std::string frame;
  FrameHeader{kBlobMagic, verb, static_cast<uint32_t>(text.size()), store_, volume_}.AppendTo(
      frame);
  frame += text;
  int error = co_await socket_.Send(frame);
  frame.resize(sizeof(uint32_t));
  if (error == 0) error = co_await socket_.Receive(frame);
  co_return error != 0 ? error : static_cast<int>(Decoder(frame).U32());
}

Task<int> BlobConnection::ReceiveList(BlobJob& job, uint32_t count) {
  if (count > kMaxListedBlobs) co_return EPROTO;
  std::string bytes(count * FrameItem::kBytes, '\0');
  const int error = co_await socket_.Receive(bytes);
  Decoder items(bytes);
  job.listed->resize(count);
  for (FrameItem& item : *job.listed) item = FrameItem::Read(items);
  co_return error;
}

Task<int> BlobConnection::ReceiveProcess(BlobJob& job, uint32_t size) {
  if (size > kMaxMessageBytes) co_return EPROTO;
  std::string bytes(size, '\0');
  if (const int error = co_await socket_.Receive(bytes); error != 0) co_return error;
  co_return job.process->ParseFromString(bytes) ? 0 : EPROTO;
}

void BlobConnection::CheckAlive(Duration patience) {
  if (proof_ == Proof::kGiven) return;
  if (socket_.HasDrained()) last_used_ = Now();  // A slow upload is no silence.
  if (std::min(socket_.waited(), Now() - last_used_) >
      (proof_ == Proof::kAwaitingGreeting ? kPingPatience : patience))
    socket_.Close();
}

Task<void> BlobConnection::Run(BlobVerb verb, std::span<BlobJob* const> jobs) {
  running_ = true;
  timed_out_ = false;
  absl::Status status;
  // A frame may be slow for good reasons, but a greeting is answered at once.
  if (socket_.is_open() && Now() - last_used_ > kPingDelay) {
    proof_ = Proof::kAwaitingGreeting;
    const int error = co_await Tell(BlobVerb::kHello, credentials_.token);
    if (error != 0) socket_.Close();
    proof_ = Proof::kGiven;
  } else if (socket_.is_open()) {
    proof_ = Proof::kAwaitingFrame;
  }
  bool reused = socket_.is_open();
  if (timed_out_) status = Error(ETIMEDOUT);
  if (status.ok() && !reused) status = co_await Connect();
  if (status.ok() && shares_ && !invited_ && Downloads(verb)) status = co_await AskForWindow();
  while (status.ok() && !jobs.empty()) {
    const size_t count = FrameLength(verb, jobs, credentials_.claims.bytes_per_second());
    const int error = co_await Exchange(verb, jobs.first(count));
    proof_ = Proof::kGiven;
    if (error == 0) {
      jobs = jobs.subspan(count);
    } else if (reused && !timed_out_) {  // The data node may have restarted while this was idle.
      socket_.Close();
      status = co_await Connect();
    } else {
      status = Error(error);
    }
    reused = false;
  }
  proof_ = Proof::kGiven;
  last_used_ = Now();
  running_ = false;
  if (status.ok()) co_return;
  socket_.Close();
  status = Describe(timed_out_ ? Error(ETIMEDOUT, "no answer in time") : status);
  for (BlobJob* job : jobs) {
    job->status = status;
    job->transient = ErrorNumber(status) != EACCES;
  }
}

Task<int> BlobConnection::Exchange(BlobVerb verb, std::span<BlobJob* const> jobs) {
  if (verb == BlobVerb::kRevoke) {
    jobs.front()->status = absl::OkStatus();
    co_return co_await Tell(verb, std::string_view(jobs.front()->from, jobs.front()->size));
  }
  std::string request;
  if (may_label_ && CarriesData(verb) && !std::exchange(labelled_, true)) {
    const std::string label = OwnLabel(credentials_.job);
    FrameHeader{kBlobMagic, BlobVerb::kLabel, static_cast<uint32_t>(label.size()), store_, volume_}
        .AppendTo(request);
    request += label;
  }
  FrameHeader{kBlobMagic, verb, static_cast<uint32_t>(jobs.size()), store_, volume_}.AppendTo(
      request);
  for (const BlobJob* job : jobs) ItemOf(verb, *job).AppendTo(request);
  if (CarriesLinks(verb)) AppendLinks(jobs, request);
  int error = co_await socket_.Send(request, /*more=*/Uploads(verb));
  for (size_t i = 0; Uploads(verb) && error == 0 && i < jobs.size(); ++i) {
    error = co_await SendBlob(*jobs[i], /*more=*/i + 1 < jobs.size());
  }
  if (error == 0) error = co_await ReceiveAnswers(verb, jobs);
  if (error != 0 || !Downloads(verb)) co_return error;
  Task<int> rest = window_ == nullptr ? ReceiveBlobs(jobs) : ReceiveThroughWindow(jobs);
  co_return co_await std::move(rest);
}

Task<int> BlobConnection::SendBlob(const BlobJob& job, bool more) {
  int error = 0;
  for (BlockGather blocks(job.id, {job.from, job.size}); error == 0 && !blocks.done();) {
    const std::span<iovec> parts = blocks.Next();
    error = co_await socket_.Send(parts, more || !blocks.done());
  }
  co_return error;
}

Task<int> BlobConnection::ReceiveAnswers(BlobVerb verb, std::span<BlobJob* const> jobs) {
  std::string reply(sizeof(uint32_t), '\0');
  int error = co_await socket_.Receive(reply);
  if (error == 0) error = static_cast<int>(Decoder(reply).U32());
  if (error != 0) co_return error;
  reply.resize(jobs.size() * kAnswerBytes + (verb == BlobVerb::kUsage ? StoreUsage::kBytes : 0));
  error = co_await socket_.Receive(reply);
  if (error != 0) co_return error;
  Decoder answers(reply);
  for (BlobJob* job : jobs) {
    const uint32_t code = answers.U32();
    const auto refusal = static_cast<int>(code & ~kExplained);
    uint32_t size = answers.U32();
    std::string text;
    if ((code & kExplained) != 0) {
      if (size > kMaxExplanationBytes) co_return EPROTO;
      text.resize(std::exchange(size, 0));
      error = co_await socket_.Receive(text);
      if (error != 0) co_return error;
    }
    job->status = refusal == 0 ? absl::OkStatus() : Describe(Error(refusal, text));
    job->transient =
        refusal == EBUSY || refusal == EROFS || (refusal == EAGAIN && CarriesLinks(verb));
    if (verb == BlobVerb::kProbe) job->size = size;
    if (verb == BlobVerb::kList) co_return co_await ReceiveList(*job, size);
    if (verb == BlobVerb::kAbout) co_return co_await ReceiveProcess(*job, size);
    if (verb == BlobVerb::kPut && refusal == 0 && job->stored != nullptr &&
        (job->stored->stored_at() == 0 || size < job->stored->stored_at()))
      job->stored->set_stored_at(size);
  }
  if (verb == BlobVerb::kUsage) *jobs.front()->usage = StoreUsage::Read(answers);
  co_return 0;
}

Task<int> BlobConnection::ReceiveBlobs(std::span<BlobJob* const> jobs) {
  for (BlobJob* job : jobs) {
    if (!job->status.ok()) continue;
    BlockScatter blocks(job->id, job->size, job->offset, {job->into, job->length}, margins_.get());
    for (std::span<iovec> parts = blocks.Next(); !parts.empty(); parts = blocks.Next()) {
      if (const int error = co_await socket_.Receive(parts); error != 0) co_return error;
      if (!blocks.Verify()) job->status = Describe(Error(EIO, kDamaged));
    }
    job->shared = false;
  }
  co_return 0;
}

Task<int> BlobConnection::ReceiveThroughWindow(std::span<BlobJob* const> jobs) {
  WindowCursor cursor;
  for (const BlobJob* job : jobs) {
    const BlockRange range(*job);
    if (job->status.ok()) cursor.unfilled += StoredSize(range.end - range.begin);
  }
  for (BlobJob* job : jobs) {
    if (!job->status.ok()) continue;
    const BlockRange range(*job);
    for (size_t begin = range.begin; begin < range.end; begin += kBlockBytes) {
      const size_t size = StoredSize(std::min(kBlockBytes, range.end - begin));
      std::string_view stored = cursor.unread.substr(0, size);
      cursor.unread.remove_prefix(stored.size());
      if (stored.size() < size) {  // The block ends in the next slot.
        const size_t head = stored.copy(margins_.get(), size);
        if (const int error = co_await AwaitSlot(cursor); error != 0) co_return error;
        cursor.unread.remove_prefix(cursor.unread.copy(margins_.get() + head, size - head));
        stored = {margins_.get(), size};
      }
      if (!TakeBlock(stored, begin, *job)) job->status = Describe(Error(EIO, kDamaged));
    }
    job->shared = true;
  }
  co_return 0;
}

Task<int> BlobConnection::AwaitSlot(WindowCursor& cursor) {
  std::string signal(1, '\0');
  int error = 0;
  // The slot that is now empty is needed again if the others cannot take the rest.
  if (cursor.slots > 0 && cursor.unfilled > (SharedWindow::kSlots - 1) * SharedWindow::kSlotBytes)
    error = co_await socket_.Send(signal);
  if (error == 0) error = co_await socket_.Receive(signal);
  if (error != 0) co_return error;
  const std::span<char> slot = window_->Slot(cursor.slots++);
  cursor.unread = {slot.data(), std::min(slot.size(), cursor.unfilled)};
  cursor.unfilled -= cursor.unread.size();
  co_return 0;
}

}  // namespace kestrelfs::rpc
