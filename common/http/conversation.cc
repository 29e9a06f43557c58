#include "common/http/conversation.h"

#include <sys/socket.h>

#include <boost/beast/http/basic_parser.hpp>
#include <boost/beast/http/status.hpp>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/http/blocking_socket.h"

namespace kestrelfs::http {

namespace {

namespace beast = boost::beast;

std::string Copy(beast::string_view text) { return {text.data(), text.size()}; }

// Takes one request from Beast's parser. It keeps the head, and puts the body where `room` points.
class Parser final : public beast::http::basic_parser<true> {
 public:
  Parser() {
    header_limit(kMaxHttpHeadBytes);
    body_limit(UINT64_MAX);
  }

  Request request;
  std::span<char> room;

 private:
  void on_request_impl(beast::http::verb, beast::string_view method, beast::string_view target, int,
                       beast::error_code&) override {
    request.method = Copy(method);
    request.target = Copy(target);
  }
  void on_field_impl(beast::http::field, beast::string_view name, beast::string_view value,
                     beast::error_code&) override {
    if (!is_header_done())
      request.headers.emplace_back(absl::AsciiStrToLower(Copy(name)), Copy(value));
  }
  size_t on_body_impl(beast::string_view body, beast::error_code& error) override {
    const size_t count = body.copy(room.data(), std::min(room.size(), body.size()));
    room = room.subspan(count);
    if (count < body.size()) error = beast::http::error::need_buffer;
    return count;
  }
  size_t on_chunk_body_impl(uint64_t, beast::string_view body, beast::error_code& error) override {
    return on_body_impl(body, error);
  }
  void on_response_impl(int, beast::string_view, int, beast::error_code&) override {}
  // This overrides only in newer releases of Beast. Older ones give trailers to on_field_impl.
  [[maybe_unused]] void on_trailer_field_impl(beast::http::field, beast::string_view,
                                              beast::string_view, beast::error_code&) {}
  void on_header_impl(beast::error_code&) override {}
  void on_body_init_impl(const boost::optional<uint64_t>&, beast::error_code&) override {}
  void on_chunk_header_impl(uint64_t, beast::string_view, beast::error_code&) override {}
  void on_finish_impl(beast::error_code&) override {}
};

// A connection's socket, and what has been received on it but not yet parsed. It lasts from one
// request to the next.
struct Input {
  absl::Status Refill() {
    const size_t kept = unread.size();
    if (kept == kBytes) return Error(EMSGSIZE, "a line of the request is too long");
    std::copy(unread.begin(), unread.end(), buffer.get());
    unread = {buffer.get(), kept};
    KFS_ASSIGN_OR_RETURN(const size_t count, socket.Receive({buffer.get() + kept, kBytes - kept}));
    unread = {buffer.get(), kept + count};
    return absl::OkStatus();
  }

  static constexpr size_t kBytes = 2 * kMaxHttpHeadBytes;

  BlockingSocket socket;
  const std::unique_ptr<char[]> buffer = std::make_unique_for_overwrite<char[]>(kBytes);
  std::string_view unread;
};

bool FitsOneLine(std::string_view text) {
  return std::ranges::none_of(text, [](char c) { return c != '\t' && absl::ascii_iscntrl(c); });
}

// One request and its response, on the stack of the connection's thread.
class SocketExchange final : public Exchange {
 public:
  explicit SocketExchange(Input& input) : input_(input) {}

  absl::Status ReadHead() {
    for (const Instant limit = Now() + kStallPatience; !parser_.is_header_done();) {
      if (Now() > limit) return Error(ETIMEDOUT);
      KFS_RETURN_IF_ERROR(Parse());
    }
    if (parser_.content_length()) parser_.request.content_length = *parser_.content_length();
    expects_continue_ =
        absl::EqualsIgnoreCase(ToAbsl(request().Header("expect").value_or("")), "100-continue");
    return absl::OkStatus();
  }

  // Returns whether the connection can carry another request.
  bool Finish() {
    if (chunked_) head_ += "0\r\n\r\n";
    if (!head_.empty()) Write({}).IgnoreError();
    return started_ && !closing_ && status_.ok() && owed_ == 0;
  }

  const Request& request() const override { return parser_.request; }
  bool started() const override { return started_; }

  absl::StatusOr<size_t> Read(std::span<char> buffer) override {
    if (std::exchange(expects_continue_, false))
      status_.Update(input_.socket.Send("HTTP/1.1 100 Continue\r\n\r\n"));
    parser_.room = buffer;
    while (status_.ok() && !parser_.room.empty() && !parser_.is_done()) status_ = Parse();
    KFS_RETURN_IF_ERROR(status_);
    return buffer.size() - parser_.room.size();
  }

  void Start(int status, const Headers& headers, std::optional<uint64_t> length) override {
    started_ = true;
    // botocore misreads the next response unless even an empty body has been asked for.
    if (expects_continue_ && parser_.is_done()) head_ = "HTTP/1.1 100 Continue\r\n\r\n";
    closing_ = !status_.ok() || !parser_.is_done() || !parser_.keep_alive();
    const bool bodiless = status == 204 || status == 304;
    owed_ = bodiless || request().method == "HEAD" ? 0 : length.value_or(0);
    chunked_ = !length;
    head_ += Cat("HTTP/1.1 ", status, " ",
                 Copy(beast::http::obsolete_reason(beast::http::int_to_status(status))), "\r\n");
    if (!bodiless)
      head_ += length ? Cat("Content-Length: ", *length, "\r\n") : "Transfer-Encoding: chunked\r\n";
    if (closing_) head_ += "Connection: close\r\n";
    for (const auto& [name, value] : headers) {
      if (FitsOneLine(name) && FitsOneLine(value) &&
          name.find_first_of(": \t") == std::string::npos)
        absl::StrAppend(&head_, name, ": ", value, "\r\n");
    }
    head_ += "\r\n";
  }

  absl::Status Write(std::string_view bytes) override {
    if (chunked_ && !bytes.empty())
      absl::StrAppend(&head_, absl::Hex(bytes.size()), "\r\n", ToAbsl(bytes), "\r\n");
    bytes = bytes.substr(0, owed_);
    owed_ -= bytes.size();
    absl::Status sent = input_.socket.Send(std::exchange(head_, {}), bytes);
    status_.Update(sent);
    return sent;
  }

 private:
  absl::Status Parse() {
    beast::error_code error = beast::http::error::need_more;
    if (!input_.unread.empty()) {
      error = {};
      input_.unread.remove_prefix(
          parser_.put(boost::asio::buffer(input_.unread.data(), input_.unread.size()), error));
    }
    if (error == beast::http::error::need_more) return input_.Refill();
    if (!error || error == beast::http::error::need_buffer) return absl::OkStatus();
    return Error(error == beast::http::error::header_limit ? EMSGSIZE : EBADMSG,
                 Cat("the request is malformed: ", error.message()));
  }

  Input& input_;
  Parser parser_;
  absl::Status status_;
  bool expects_continue_ = false;
  bool started_ = false;
  bool closing_ = false;
  bool chunked_ = false;
  std::string head_;  // It leaves with the first of the body.
  uint64_t owed_ = 0;
};

// Closing on unread bytes would reset the connection, and the client might lose the response.
void Linger(int fd) {
  shutdown(fd, SHUT_WR);
  const timeval patience{.tv_sec = 1};
  setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  std::string ignored(64 * kKiB, '\0');
  for (const Instant limit = Now() + kDrainPatience;
       Now() < limit && recv(fd, ignored.data(), ignored.size(), 0) > 0;) {
  }
}

}  // namespace

std::optional<std::string_view> Request::Header(std::string_view name) const {
  const auto found =
      std::ranges::find_if(headers, [&](const auto& header) { return header.first == name; });
  return found == headers.end() ? std::nullopt : std::optional<std::string_view>(found->second);
}

void Converse(int fd, const security::TlsContext* tls,
              const std::function<void(Exchange&)>& handler,
              const std::function<bool(bool)>& set_busy) {
  Input input{BlockingSocket(fd, tls)};
  for (bool more = true; more;) {
    SocketExchange exchange(input);
    const absl::Status head = exchange.ReadHead();
    const int error = ErrorNumber(head);
    if (error == EBADMSG || error == EMSGSIZE) {
      const std::string_view line =
          error == EMSGSIZE ? "431 Request Header Fields Too Large" : "400 Bad Request";
      input.socket
          .Send(Cat("HTTP/1.1 ", line, "\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"))
          .IgnoreError();
      break;
    }
    if (!head.ok() || !set_busy(true)) return;
    handler(exchange);
    more = exchange.Finish();
    more &= set_busy(false);
  }
  Linger(fd);
}

}  // namespace kestrelfs::http
