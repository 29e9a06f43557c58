#include "common/rpc/grpc_call.h"

#include <nghttp2/nghttp2.h>

#include <array>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <utility>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/client_accounts.h"
#include "common/rpc/messages.h"
#include "common/rpc/socket.h"

namespace kestrelfs::rpc {

namespace {

constexpr size_t kPrefixBytes = 5;  // A compression flag and a length.
constexpr size_t kIoBytes = 256 * kKiB;
constexpr int32_t kWindowBytes = 64 * kMiB;

nghttp2_nv Header(std::string_view name, std::string_view value) {
  auto bytes = [](std::string_view text) {
    return reinterpret_cast<uint8_t*>(const_cast<char*>(text.data()));
  };
  return {bytes(name), bytes(value), name.size(), value.size(), NGHTTP2_NV_FLAG_NONE};
}

std::string_view Text(const uint8_t* data, size_t size) {
  return {reinterpret_cast<const char*>(data), size};
}

// Moves bytes between a socket and an nghttp2 session. Each pending handler holds a reference to
// it. All of it runs on the context's thread, so it has no lock.
class Http2Call final : public GrpcCall, public std::enable_shared_from_this<Http2Call> {
 public:
  Http2Call(boost::asio::io_context& context, security::ChannelCredentialsPtr credentials,
            Listener& listener)
      : credentials_(std::move(credentials)), socket_(context), listener_(&listener) {}
  ~Http2Call() override { nghttp2_session_del(session_); }

  static Task<void> Run(std::shared_ptr<Http2Call> call, std::string address, std::string method) {
    if (call->listener_ == nullptr) co_return;
    const absl::Status connected =
        co_await call->socket_.Connect(address, call->credentials_->tls.get());
    if (!connected.ok()) co_return call->End(connected);
    call->Open(address, method);
    call->Pump();
    call->Take(0);  // The handshake may have read ahead.
  }

  void Pump() override {
    while (session_ != nullptr && listener_ != nullptr && !blocked_) {
      if (wire_sent_ == wire_.size() && !Refill()) return;
      const ssize_t count =
          send(socket_.fd(), wire_.data() + wire_sent_, wire_.size() - wire_sent_, MSG_NOSIGNAL);
      if (count >= 0) {
        wire_sent_ += count;
      } else if (errno == EAGAIN) {
        blocked_ = true;
        socket_.tcp().async_wait(Socket::Tcp::socket::wait_write,
                                 [call = shared_from_this()](auto) {
                                   call->blocked_ = false;
                                   call->Pump();
                                 });
      } else {
        return End(Error(errno));
      }
    }
  }

  // One ping at most follows each message, since a gRPC server hangs up on those who send more.
  void CheckAlive(Instant waiting_since) override {
    if (ping_sent_ && socket_.HasDrained()) ping_sent_ = Now();  // It is behind a slow upload.
    if (ping_sent_ && Now() - *ping_sent_ > kPingPatience)
      return End(Error(ETIMEDOUT, "no answer in time"));
    if (!may_ping_ || Now() - std::max(waiting_since, heard_) < kPingDelay) return;
    may_ping_ = false;
    ping_sent_ = Now();
    nghttp2_submit_ping(session_, NGHTTP2_FLAG_NONE, nullptr);
    Pump();
  }

  void Abandon() override {
    listener_ = nullptr;
    socket_.Close();
  }

 private:
  static Http2Call& Self(void* user) { return *static_cast<Http2Call*>(user); }

  void Open(const std::string& address, const std::string& method) {
    nghttp2_session_callbacks* callbacks = nullptr;
    Require(nghttp2_session_callbacks_new(&callbacks) == 0, "out of memory");
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, OnData);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, OnHeader);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, OnFrame);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, OnStreamClose);
    Require(nghttp2_session_client_new(&session_, callbacks, this) == 0, "out of memory");
    nghttp2_session_callbacks_del(callbacks);

    const std::array<nghttp2_settings_entry, 2> settings = {
        {{NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, kWindowBytes},
         {NGHTTP2_SETTINGS_MAX_FRAME_SIZE, kMessageTargetBytes}}};
    nghttp2_submit_settings(session_, NGHTTP2_FLAG_NONE, settings.data(), settings.size());
    nghttp2_session_set_local_window_size(session_, NGHTTP2_FLAG_NONE, 0, kWindowBytes);
    const std::string authorization = Cat("Bearer ", credentials_->token);
    const std::string label = absl::WebSafeBase64Escape(OwnLabel(credentials_->job));
    const std::array headers = {Header(":method", "POST"),
                                Header(":scheme", socket_.tls() == nullptr ? "http" : "https"),
                                Header(":path", method),
                                Header(":authority", address),
                                Header("content-type", "application/grpc"),
                                Header("te", "trailers"),
                                Header("authorization", authorization),
                                Header(kLabelHeader, label),
                                Header(kReserveHeader, "1")};
    const nghttp2_data_provider body{.source = {}, .read_callback = ProvideData};
    stream_ =
        nghttp2_submit_request(session_, nullptr, headers.data(),
                               headers.size() - (credentials_->reserved ? 0 : 1), &body, this);
  }

  // Gathers frames for one write. Returns whether there are any.
  bool Refill() {
    wire_.clear();
    wire_sent_ = 0;
    nghttp2_session_resume_data(session_, stream_);  // Harmless unless the stream was waiting.
    while (wire_.size() < kIoBytes) {
      const uint8_t* data = nullptr;
      const ssize_t count = nghttp2_session_mem_send(session_, &data);
      if (count < 0) End(Error(EPROTO, nghttp2_strerror(static_cast<int>(count))));
      if (count <= 0) break;
      wire_ += Text(data, count);
    }
    if (security::TlsSession* tls = socket_.tls()) {
      if (const absl::Status status = tls->Encrypt(wire_); !status.ok()) End(status);
      wire_.clear();
      wire_.swap(tls->output());
    }
    return listener_ != nullptr && !wire_.empty();
  }

  static ssize_t ProvideData(nghttp2_session*, int32_t, uint8_t* buffer, size_t room, uint32_t*,
                             nghttp2_data_source*, void* user) {
    Http2Call& call = Self(user);
    if (call.outgoing_sent_ == call.outgoing_.size()) {
      call.outgoing_.assign(kPrefixBytes, '\0');
      call.outgoing_sent_ = kPrefixBytes;
      if (!call.listener_->NextMessage(call.outgoing_)) return NGHTTP2_ERR_DEFERRED;
      const uint32_t length = htobe32(call.outgoing_.size() - kPrefixBytes);
      std::memcpy(&call.outgoing_[1], &length, sizeof length);
      call.outgoing_sent_ = 0;
    }
    const size_t count =
        call.outgoing_.copy(reinterpret_cast<char*>(buffer), room, call.outgoing_sent_);
    call.outgoing_sent_ += count;
    return static_cast<ssize_t>(count);
  }

  void Read() {
    if (listener_ == nullptr) return;
    socket_.tcp().async_read_some(
        boost::asio::buffer(input_.get(), kIoBytes),
        [call = shared_from_this()](boost::system::error_code error, size_t count) {
          if (call->listener_ == nullptr) return;
          if (error) return call->End(Error(ECONNRESET, "the connection was closed"));
          call->heard_ = Now();
          call->ping_sent_.reset();
          call->Take(count);
        });
  }

  // Handles that many bytes of input_, and reads on.
  void Take(size_t count) {
    if (listener_ == nullptr) return;
    if (security::TlsSession* tls = socket_.tls()) {
      if (count > 0) tls->Feed(Text(input_.get(), count));
      std::array<char, 16 * kKiB> record;
      for (size_t size = 1; size > 0 && failure_.ok();) {
        const absl::StatusOr<size_t> decrypted = tls->Decrypt(record);
        failure_.Update(decrypted.status());
        size = decrypted.value_or(0);
        Parse(reinterpret_cast<const uint8_t*>(record.data()), size);
      }
    } else {
      Parse(input_.get(), count);
    }
    if (!failure_.ok()) return End(failure_);
    Pump();
    Read();
  }

  void Parse(const uint8_t* data, size_t size) {
    if (size > 0 && (nghttp2_session_mem_recv(session_, data, size) < 0 ||
                     nghttp2_session_want_read(session_) == 0))
      failure_.Update(Error(EPROTO, "it does not speak the KestrelFS protocol"));
  }

  static int OnData(nghttp2_session*, uint8_t, int32_t, const uint8_t* data, size_t size,
                    void* user) {
    Http2Call& call = Self(user);
    call.may_ping_ = true;
    if (call.failure_.ok()) call.failure_ = call.Deliver(Text(data, size));
    return 0;
  }

  absl::Status Deliver(std::string_view chunk) {
    const bool continued = !partial_.empty();
    if (continued) chunk = partial_.append(chunk);
    while (chunk.size() >= kPrefixBytes) {
      const size_t length = Decoder(chunk.substr(1)).U32();
      if (chunk[0] != 0 || length > kMaxMessageBytes) return Error(EPROTO, "a malformed reply");
      if (chunk.size() < kPrefixBytes + length) break;
      KFS_RETURN_IF_ERROR(listener_->OnMessage(chunk.substr(kPrefixBytes, length)));
      chunk.remove_prefix(kPrefixBytes + length);
    }
    if (continued) {
      partial_.erase(0, partial_.size() - chunk.size());
    } else {
      partial_ = chunk;
    }
    return absl::OkStatus();
  }

  static int OnHeader(nghttp2_session*, const nghttp2_frame*, const uint8_t* name, size_t name_size,
                      const uint8_t* value, size_t value_size, uint8_t, void* user) {
    if (Text(name, name_size) == "grpc-status") Self(user).grpc_status_ = Text(value, value_size);
    if (Text(name, name_size) == "grpc-message") Self(user).grpc_message_ = Text(value, value_size);
    if (Text(name, name_size) == kFullTrailer) Self(user).full_ = true;
    if (Text(name, name_size) == kVolumeTrailer)
      std::ignore = absl::SimpleAtoi(ToAbsl(Text(value, value_size)), &Self(user).refused_by_);
    return 0;
  }

  // The server's trailers end the call, though our half of the stream is still open.
  static int OnFrame(nghttp2_session* session, const nghttp2_frame* frame, void* user) {
    const bool trailers =
        frame->hd.type == NGHTTP2_HEADERS && (frame->hd.flags & NGHTTP2_FLAG_END_STREAM) != 0;
    return trailers ? OnStreamClose(session, frame->hd.stream_id, 0, user) : 0;
  }

  static int OnStreamClose(nghttp2_session*, int32_t, uint32_t, void* user) {
    Http2Call& call = Self(user);
    const std::string& status = call.grpc_status_;
    if (status == "16") call.credentials_->refused_by = call.refused_by_;
    call.failure_.Update(Error(
        call.full_       ? EUSERS
        : status == "12" ? EPROTO
        : status == "14" ? EHOSTDOWN
        : status == "16" ? EACCES
                         : ECONNRESET,
        call.grpc_message_.empty() ? "the server ended the call" : Printable(call.grpc_message_)));
    return 0;
  }

  void End(const absl::Status& cause) {
    const std::shared_ptr<Http2Call> keep = shared_from_this();
    Listener* const listener = listener_;
    Abandon();
    if (listener != nullptr) listener->OnEnd(cause);
  }

  const security::ChannelCredentialsPtr credentials_;
  Socket socket_;
  Listener* listener_;  // Null once the call is over.
  nghttp2_session* session_ = nullptr;
  int32_t stream_ = 0;
  absl::Status failure_;  // Noted inside nghttp2's callbacks, and acted on outside them.
  std::string grpc_status_;
  std::string grpc_message_;
  uint64_t refused_by_ = 0;
  bool full_ = false;

  Instant heard_;
  bool may_ping_ = false;
  std::optional<Instant> ping_sent_;  // Unless anything has come since.

  std::string outgoing_;  // The message being cut into frames.
  size_t outgoing_sent_ = 0;
  std::string wire_;  // The frames being written.
  size_t wire_sent_ = 0;
  bool blocked_ = false;

  const std::unique_ptr<uint8_t[]> input_ = std::make_unique_for_overwrite<uint8_t[]>(kIoBytes);
  std::string partial_;  // The start of a message whose rest has not come.
};

}  // namespace

std::shared_ptr<GrpcCall> GrpcCall::Start(boost::asio::io_context& context, std::string address,
                                          std::string method,
                                          security::ChannelCredentialsPtr credentials,
                                          Listener& listener) {
  auto call = std::make_shared<Http2Call>(context, std::move(credentials), listener);
  boost::asio::co_spawn(context, Http2Call::Run(call, std::move(address), std::move(method)),
                        Rethrow);
  return call;
}

}  // namespace kestrelfs::rpc
