#include "common/s3/http_client.h"

#include <curl/curl.h>
#include <netdb.h>

#include <algorithm>
#include <array>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::s3 {

namespace {

constexpr std::chrono::seconds kKeptConnectionPatience{3};
// Firewalls forget idle connections, and S3 itself closes them.
constexpr std::chrono::seconds kMaxConnectionIdleTime{20};
// Newer releases of libcurl try a name's next address after 200 ms.
constexpr std::chrono::milliseconds kSlowDial{150};
constexpr std::chrono::minutes kSilentAddressMemory{5};
constexpr size_t kMaxSilentAddresses = 32;
// With libcurl's own, a large object takes a poll and a system call for each 16 KiB.
constexpr long kTransferBufferBytes = 256 * kKiB;

// Watches one request for a kept connection, or an address, that leads nowhere. libcurl's callbacks
// use it, on the thread that sends.
struct SilenceWatch {
  const HttpReply& reply;
  Duration patience;  // Zero once the connection is known to be new.
  std::vector<std::string> avoided;
  std::vector<std::string> dialled;
  bool skipped = false;
  Instant last_progress = Now();
  curl_off_t sent = 0;
  bool dropped = false;
};

size_t TakeBody(char* bytes, size_t, size_t size, HttpReply* reply) {
  if (reply->body.size() + size > kMaxS3ReplyBytes) return 0;
  reply->body.append(bytes, size);
  return size;
}

size_t TakeHeader(char* bytes, size_t, size_t size, HttpReply* reply) {
  const absl::string_view line(bytes, size);
  const size_t colon = line.find(':');
  if (colon == line.npos) return size;
  const std::string name = absl::AsciiStrToLower(line.substr(0, colon));
  const std::string& value = reply->headers[name] =
      std::string(absl::StripAsciiWhitespace(line.substr(colon + 1)));
  if (size_t length = 0; name == "content-length" && absl::SimpleAtoi(value, &length))
    reply->body.reserve(std::min(length, 64 * kMiB));
  return size;
}

// Without a socket, libcurl goes on to the name's next address.
curl_socket_t OpenSocket(SilenceWatch* watch, curlsocktype, curl_sockaddr* address) {
  watch->patience = Duration::zero();
  std::array<char, NI_MAXHOST> host{};
  getnameinfo(&address->addr, address->addrlen, host.data(), host.size(), nullptr, 0,
              NI_NUMERICHOST);
  if (std::ranges::count(watch->avoided, host.data()) > 0) {
    watch->skipped = true;
    return CURL_SOCKET_BAD;
  }
  watch->dialled.emplace_back(host.data());
  return socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
}

// The addresses to avoid from now on, if this request has had to wait for any.
std::vector<std::string> NewlySilent(CURL* curl, const SilenceWatch& watch) {
  curl_off_t microseconds = 0;
  const char* answered = nullptr;
  curl_easy_getinfo(curl, CURLINFO_CONNECT_TIME_T, &microseconds);
  curl_easy_getinfo(curl, CURLINFO_PRIMARY_IP, &answered);
  if (std::chrono::microseconds(microseconds) < kSlowDial || answered == nullptr) return {};
  std::vector<std::string> silent = watch.dialled;
  std::erase(silent, answered);
  if (!silent.empty()) silent.insert(silent.end(), watch.avoided.begin(), watch.avoided.end());
  silent.resize(std::min(silent.size(), kMaxSilentAddresses));
  return silent;
}

int ShouldGiveUp(SilenceWatch* watch, curl_off_t, curl_off_t, curl_off_t, curl_off_t sent) {
  if (InterruptScope::Poll()) return 1;
  if (std::exchange(watch->sent, sent) != sent) watch->last_progress = Now();
  watch->dropped = watch->patience != Duration::zero() && watch->reply.headers.empty() &&
                   Now() - watch->last_progress > watch->patience;
  return watch->dropped ? 1 : 0;
}

int ErrnoOfCurl(CURLcode code) {
  switch (code) {
    case CURLE_ABORTED_BY_CALLBACK:
      return EINTR;
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE:
      return EACCES;
    case CURLE_URL_MALFORMAT:
      return EINVAL;
    case CURLE_WRITE_ERROR:
      return EFBIG;
    case CURLE_OPERATION_TIMEDOUT:
      return ETIMEDOUT;
    case CURLE_COULDNT_CONNECT:
      return ECONNREFUSED;
    case CURLE_COULDNT_RESOLVE_HOST:
      return EHOSTUNREACH;
    default:
      return ECONNRESET;
  }
}

}  // namespace

HttpClient::~HttpClient() { CloseIdle(); }

void HttpClient::CloseIdle() {
  const MutexLock lock(mutex_);
  if (generation_ != ForkGeneration()) return;
  for (const Connection& connection : std::exchange(idle_, {}))
    curl_easy_cleanup(connection.handle);
}

void HttpClient::DropIfInherited() {
  if (std::exchange(generation_, ForkGeneration()) == ForkGeneration()) return;
  // The parent's are leaked: closing one would write to its connection.
  std::construct_at(&idle_);
  std::construct_at(&silent_);
}

std::vector<std::string> HttpClient::SilentAddresses() {
  const MutexLock lock(mutex_);
  if (Now() > silent_until_) silent_.clear();
  return silent_;
}

void HttpClient::SetSilentAddresses(std::vector<std::string> addresses) {
  const MutexLock lock(mutex_);
  silent_ = std::move(addresses);
  silent_until_ = Now() + kSilentAddressMemory;
}

HttpClient::Connection HttpClient::Borrow() {
  const MutexLock lock(mutex_);
  DropIfInherited();
  if (idle_.empty()) return {curl_easy_init()};
  const Connection connection = idle_.back();
  idle_.pop_back();
  return connection;
}

void HttpClient::GiveBack(Connection connection) {
  curl_easy_reset(connection.handle);
  const MutexLock lock(mutex_);
  idle_.size() < kMaxIdleS3Connections ? idle_.push_back(connection)
                                       : curl_easy_cleanup(connection.handle);
}

absl::StatusOr<HttpReply> HttpClient::Send(const std::string& method, const std::string& url,
                                           const Fields& headers, std::string_view body) {
  absl::StatusOr<HttpReply> reply = SendOn(Borrow(), method, url, headers, body);
  if (ErrorNumber(reply.status()) != ESTALE) return reply;
  CloseIdle();  // They have been idle for longer still.
  reply = SendOn({curl_easy_init()}, method, url, headers, body);
  if (ErrorNumber(reply.status()) != ESTALE) return reply;
  return Error(ECONNREFUSED, FromAbsl(reply.status().message()));
}

absl::StatusOr<HttpReply> HttpClient::SendOn(Connection connection, const std::string& method,
                                             const std::string& url, const Fields& headers,
                                             std::string_view body) {
  CURL* const curl = connection.handle;
  if (curl == nullptr) return Error(ENOMEM);
  curl_slist* lines = nullptr;
  const absl::Cleanup tidy = [&, start = Now()] {
    // A store that is merely slow should not get each request twice.
    GiveBack({curl, kKeptConnectionPatience + 4 * (Now() - start)});
    curl_slist_free_all(lines);
  };
  for (const char* unwanted : {"Expect:", "Content-Type:", "Accept:"})
    lines = curl_slist_append(lines, unwanted);
  for (const auto& [name, value] : headers) {
    if (value.find_first_of("\r\n") != std::string::npos)
      return Error(EINVAL, Cat("the header ", name, " would have a line break"));
    lines = curl_slist_append(lines, Cat(name, ": ", value).c_str());
  }

  HttpReply reply;
  SilenceWatch watch{reply, connection.patience, SilentAddresses()};
  std::array<char, CURL_ERROR_SIZE> cause{};
  curl_easy_setopt(curl, CURLOPT_URL, url.c_str());
  curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, method.c_str());
  curl_easy_setopt(curl, CURLOPT_HTTPHEADER, lines);
  curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, CURL_HTTP_VERSION_1_1);
  curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
  curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
  // libcurl gives each of a name's addresses half of what is left of this.
  curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT, static_cast<long>(kGreetingPatience.count()));
  curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
  curl_easy_setopt(curl, CURLOPT_LOW_SPEED_TIME, static_cast<long>(kStallPatience.count()));
  curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, kTransferBufferBytes);
  curl_easy_setopt(curl, CURLOPT_UPLOAD_BUFFERSIZE, kTransferBufferBytes);
  curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, cause.data());
  curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, TakeBody);
  curl_easy_setopt(curl, CURLOPT_WRITEDATA, &reply);
  curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, TakeHeader);
  curl_easy_setopt(curl, CURLOPT_HEADERDATA, &reply);
  curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, ShouldGiveUp);
  curl_easy_setopt(curl, CURLOPT_XFERINFODATA, &watch);
  curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
  curl_easy_setopt(curl, CURLOPT_OPENSOCKETFUNCTION, OpenSocket);
  curl_easy_setopt(curl, CURLOPT_OPENSOCKETDATA, &watch);
  curl_easy_setopt(curl, CURLOPT_MAXAGE_CONN, static_cast<long>(kMaxConnectionIdleTime.count()));
  if (method == "HEAD") curl_easy_setopt(curl, CURLOPT_NOBODY, 1L);
  auto or_null = [](const std::string& path) { return path.empty() ? nullptr : path.c_str(); };
  curl_easy_setopt(curl, CURLOPT_CAINFO, or_null(authorities_.file));
  curl_easy_setopt(curl, CURLOPT_CAPATH, or_null(authorities_.folders));
  if (method == "PUT" || method == "POST") {
    curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, static_cast<curl_off_t>(body.size()));
    curl_easy_setopt(curl, CURLOPT_POSTFIELDS, body.empty() ? "" : body.data());
  }
  const CURLcode code = curl_easy_perform(curl);
  if (code == CURLE_ABORTED_BY_CALLBACK && watch.dropped) return Error(ESTALE);
  if (watch.skipped && (code == CURLE_COULDNT_CONNECT || code == CURLE_OPERATION_TIMEDOUT)) {
    SetSilentAddresses({});
    return Error(ESTALE, curl_easy_strerror(code));
  }
  if (code != CURLE_OK) {
    std::string text = Printable(cause.front() == '\0' ? curl_easy_strerror(code) : cause.data());
    if (code == CURLE_PEER_FAILED_VERIFICATION)
      text += Cat("; it trusts the authorities in ", authorities_.Describe(),
                  ", and AWS_CA_BUNDLE or SSL_CERT_FILE can name others");
    return Error(ErrnoOfCurl(code), text);
  }
  curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &reply.status);
  if (std::vector<std::string> silent = NewlySilent(curl, watch); !silent.empty())
    SetSilentAddresses(std::move(silent));
  return reply;
}

}  // namespace kestrelfs::s3
