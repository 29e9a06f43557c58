// The part of Connection that sends stored bytes: through shared memory, TLS or sendfile.
#include <netinet/tcp.h>
#include <sys/sendfile.h>

#include <algorithm>

#include "common/base/limits.h"
#include "store/connection.h"

namespace kestrelfs::store {

namespace {

void Cork(int fd, int on) { setsockopt(fd, IPPROTO_TCP, TCP_CORK, &on, sizeof on); }

}  // namespace

// sendfile would wait for the disk one piece at a time. Asking for all of a batch at once keeps the
// disk's queue full, but costs too much when the data is in memory, so a few samples decide.
void Connection::PrefetchIfCold(const std::vector<Source>& sources) {
  constexpr size_t kSampleEvery = 8;
  bool cold = false;
  for (size_t i = 0; i < sources.size() && !cold; i += kSampleEvery)
    cold = sources[i].file->IsCold(sources[i].offset + sources[i].bytes / 2);
  if (!cold) return;
  for (const Source& source : sources) source.file->Prefetch(source.offset, source.bytes);
}

// The bytes were promised. As in SendFile, zeros stand for what cannot be read.
void Connection::ReadOrZero(const Source& source, size_t offset, std::span<char> into) {
  const size_t count = source.file->ReadAt(into, source.offset + offset).value_or(0);
  std::ranges::fill(into.subspan(count), '\0');
}

rpc::Task<int> Connection::SendSources(const std::vector<Source>& sources) {
  PrefetchIfCold(sources);
  if (window_ != nullptr) co_return co_await SendThroughWindow(sources);
  if (socket_.tls() != nullptr) co_return co_await SendThroughTls(sources);
  // Without the cork, each small blob would leave in a packet of its own.
  if (sources.size() > 1) Cork(socket_.fd(), 1);
  int error = co_await socket_.Send(reply_, /*more=*/!sources.empty());
  for (size_t i = 0; error == 0 && i < sources.size(); ++i) error = co_await SendFile(sources[i]);
  if (sources.size() > 1) Cork(socket_.fd(), 0);
  co_return error;
}

rpc::Task<int> Connection::SendThroughTls(const std::vector<Source>& sources) {
  constexpr size_t kStepBytes = 128 * kKiB;
  const auto buffer = std::make_unique_for_overwrite<char[]>(kStepBytes);
  int error = co_await socket_.Send(reply_, /*more=*/true);
  for (const Source& source : sources) {
    for (size_t done = 0; error == 0 && done < source.bytes; done += kStepBytes) {
      const std::span<char> step(buffer.get(), std::min(kStepBytes, source.bytes - done));
      ReadOrZero(source, done, step);
      error = co_await socket_.Send(std::string_view(step.data(), step.size()), /*more=*/true);
    }
  }
  if (error == 0) error = co_await socket_.Send(std::string_view());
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

rpc::Task<int> Connection::SendThroughWindow(const std::vector<Source>& sources) {
  std::string signal(1, '\0');
  size_t done = 0;  // Of the next source.
  auto next = sources.begin();
  for (size_t slot = 0; next != sources.end(); ++slot) {
    int error = 0;
    if (slot >= rpc::SharedWindow::kSlots) error = co_await socket_.Receive(signal);
    if (error != 0) co_return error;
    for (std::span<char> room = window_->Slot(slot); !room.empty() && next != sources.end();) {
      const size_t count = std::min(room.size(), next->bytes - done);
      ReadOrZero(*next, done, room.first(count));
      room = room.subspan(count);
      done += count;
      if (done < next->bytes) continue;
      ++next;
      done = 0;
    }
    reply_ += '\0';
    error = co_await socket_.Send(reply_);
    if (error != 0) co_return error;
    reply_.clear();
  }
  co_return co_await socket_.Send(reply_);
}

int Connection::OfferWindow(std::string_view invitation) {
  if (window_ != nullptr) return EOPNOTSUPP;
  if (++backend_.windows <= kMaxSharedWindows) window_ = rpc::SharedWindow::Offer(invitation);
  if (window_ != nullptr) return 0;
  --backend_.windows;
  return EOPNOTSUPP;
}

}  // namespace kestrelfs::store
