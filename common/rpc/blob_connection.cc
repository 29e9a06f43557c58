#include "common/rpc/blob_connection.h"

#include <algorithm>
#include <array>
#include <vector>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::rpc {

namespace {

// Blocks are moved and checksummed this many at a time, while they are in the core's cache.
constexpr size_t kBlocksPerStep = 8;

// The range of a read, widened to whole blocks.
struct BlockRange {
  size_t begin;
  size_t end;

  explicit BlockRange(const BlobJob& job)
      : begin(job.offset / kBlockBytes * kBlockBytes),
        end(std::min<size_t>(BlockCount(job.offset + job.length) * kBlockBytes, job.size)) {}
};

FrameItem ItemOf(BlobVerb verb, const BlobJob& job) {
  if (!Fetches(verb)) return {job.id, job.stored_before, job.size};
  const BlockRange range(job);
  return {job.id, static_cast<uint32_t>(range.begin / kBlockBytes),
          static_cast<uint32_t>(range.end - range.begin),
          job.source == nullptr ? 0 : job.source->ticket()};
}

size_t FrameLength(BlobVerb verb, std::span<BlobJob* const> jobs) {
  size_t count = 0;
  for (size_t bytes = 0; count < std::min(jobs.size(), kMaxBlobsPerFrame); ++count) {
    bytes += Uploads(verb) || Fetches(verb) ? jobs[count]->size : 0;
    if (count > 0 && bytes > (Uploads(verb) ? kMaxPutFrameBytes : kMaxFetchBytes)) break;
  }
  return count;
}

}  // namespace

absl::Status BlobConnection::Describe(const absl::Status& cause) const {
  return Annotate(cause, Cat("data node ", Printable(address_)));
}

void BlobConnection::TimeOut() {
  timed_out_ = true;
  socket_.Close();
}

Task<absl::Status> BlobConnection::Connect() {
  absl::Status status = co_await socket_.Connect(address_, credentials_.tls.get());
  if (!status.ok()) co_return status;
  const int error = co_await Tell(BlobVerb::kHello, credentials_.token);
  if (error == EACCES) co_return Error(EACCES, "the token has expired, or been revoked");
  co_return error == 0 ? absl::OkStatus() : Error(error);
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

void BlobConnection::CheckAlive(Duration patience) {
  if (proof_ == Proof::kGiven) return;
  if (socket_.HasDrained()) last_used_ = Now();  // A slow upload is no silence.
  if (std::min(socket_.waited(), Now() - last_used_) >
      (proof_ == Proof::kAwaitingGreeting ? kPingPatience : patience))
    socket_.Close();
}

Task<void> BlobConnection::Run(BlobVerb verb, std::span<BlobJob* const> jobs) {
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
  while (status.ok() && !jobs.empty()) {
    const size_t count = FrameLength(verb, jobs);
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
  FrameHeader{kBlobMagic, verb, static_cast<uint32_t>(jobs.size()), store_, volume_}.AppendTo(
      request);
  for (const BlobJob* job : jobs) ItemOf(verb, *job).AppendTo(request);
  int error = co_await socket_.Send(request, /*more=*/Uploads(verb));
  for (size_t i = 0; Uploads(verb) && error == 0 && i < jobs.size(); ++i) {
    error = co_await SendBlob(*jobs[i], /*more=*/i + 1 < jobs.size());
  }
  if (error == 0) error = co_await ReceiveAnswers(verb, jobs);
  for (size_t i = 0; Downloads(verb) && error == 0 && i < jobs.size(); ++i) {
    if (jobs[i]->status.ok()) error = co_await ReceiveBlob(*jobs[i]);
  }
  co_return error;
}

Task<int> BlobConnection::SendBlob(const BlobJob& job, bool more) {
  std::array<uint32_t, kBlocksPerStep> crcs;
  std::array<iovec, 2 * kBlocksPerStep> parts;
  const std::string_view data(job.from, job.size);
  for (size_t block = 0; block < BlockCount(job.size);) {
    size_t count = 0;
    for (; count < kBlocksPerStep && block < BlockCount(job.size); ++count, ++block) {
      const std::string_view bytes = data.substr(block * kBlockBytes, kBlockBytes);
      crcs[count] = BlockCrc(job.id, block, {bytes});
      parts[2 * count] = {&crcs[count], kBlockCrcBytes};
      parts[2 * count + 1] = {const_cast<char*>(bytes.data()), bytes.size()};
    }
    const bool last = !more && block == BlockCount(job.size);
    const int error = co_await socket_.Send(std::span(parts).first(2 * count), !last);
    if (error != 0) co_return error;
  }
  co_return 0;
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
    job->transient = refusal == EBUSY || refusal == EROFS;
    if (verb == BlobVerb::kProbe) job->size = size;
    if (verb == BlobVerb::kList) co_return co_await ReceiveList(*job, size);
    if (verb == BlobVerb::kPut && refusal == 0 && job->stored != nullptr &&
        (job->stored->stored_at() == 0 || size < job->stored->stored_at()))
      job->stored->set_stored_at(size);
  }
  if (verb == BlobVerb::kUsage) *jobs.front()->usage = StoreUsage::Read(answers);
  co_return 0;
}

Task<int> BlobConnection::ReceiveBlob(BlobJob& job) {
  // Each block arrives as its checksum, an unwanted start, the wanted bytes and an unwanted end.
  constexpr size_t kParts = 4;
  std::array<uint32_t, kBlocksPerStep> crcs;
  std::array<iovec, kParts * kBlocksPerStep> layout;
  std::array<iovec, kParts * kBlocksPerStep> parts;
  const BlockRange range(job);
  for (size_t at = range.begin; at < range.end;) {
    const size_t first_block = at / kBlockBytes;
    size_t count = 0;
    for (; count < kBlocksPerStep && at < range.end; ++count, at += kBlockBytes) {
      const size_t end = std::min(at + kBlockBytes, range.end);
      const size_t from = std::max<size_t>(at, job.offset);
      const size_t to = std::min<size_t>(end, job.offset + job.length);
      layout[kParts * count] = {&crcs[count], kBlockCrcBytes};
      layout[kParts * count + 1] = {margins_.get(), from - at};
      layout[kParts * count + 2] = {job.into + (from - job.offset), to - from};
      layout[kParts * count + 3] = {margins_.get() + kBlockBytes, end - to};
    }
    const auto parts_end =
        std::copy_if(layout.begin(), layout.begin() + kParts * count, parts.begin(),
                     [](const iovec& part) { return part.iov_len > 0; });
    const int error = co_await socket_.Receive(std::span<iovec>(parts.begin(), parts_end));
    if (error != 0) co_return error;
    for (size_t i = 0; i < count; ++i) {
      auto part = [&](size_t which) {
        const iovec& piece = layout[kParts * i + which];
        return std::string_view(static_cast<const char*>(piece.iov_base), piece.iov_len);
      };
      if (BlockCrc(job.id, first_block + i, {part(1), part(2), part(3)}) != crcs[i]) {
        job.status = Describe(Error(EIO, "the data fails its checksum"));
      }
    }
  }
  co_return 0;
}

}  // namespace kestrelfs::rpc
