#include "object/http_client.h"

#include <curl/curl.h>

#include <array>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "common/interrupt.h"
#include "common/limits.h"
#include "common/status.h"
#include "common/strings.h"

namespace kestrelfs::object {

namespace {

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

int ShouldGiveUp(void*, curl_off_t, curl_off_t, curl_off_t, curl_off_t) {
  return InterruptScope::Poll() ? 1 : 0;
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

HttpClient::~HttpClient() {
  if (generation_ != ForkGeneration()) return;
  for (void* handle : idle_) curl_easy_cleanup(handle);
}

void* HttpClient::Borrow() {
  const std::lock_guard lock(mutex_);
  // The parent's are leaked: closing one would write to its connection.
  if (std::exchange(generation_, ForkGeneration()) != ForkGeneration()) std::construct_at(&idle_);
  if (idle_.empty()) return curl_easy_init();
  void* const handle = idle_.back();
  idle_.pop_back();
  return handle;
}

void HttpClient::GiveBack(void* handle) {
  curl_easy_reset(handle);
  const std::lock_guard lock(mutex_);
  idle_.size() < kMaxIdleS3Connections ? idle_.push_back(handle) : curl_easy_cleanup(handle);
}

absl::StatusOr<HttpReply> HttpClient::Send(const std::string& method, const std::string& url,
                                           const Fields& headers, std::string_view body) {
  CURL* const curl = Borrow();
  if (curl == nullptr) return Error(ENOMEM);
  curl_slist* lines = nullptr;
  const absl::Cleanup tidy = [&] {
    GiveBack(curl);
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
  std::array<char, CURL_ERROR_SIZE> cause{};
  curl_easy_setopt(curl, CURLOPT_URL, url.c_str());
  curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, method.c_str());
  curl_easy_setopt(curl, CURLOPT_HTTPHEADER, lines);
  curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, CURL_HTTP_VERSION_1_1);
  curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
  curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT, static_cast<long>(kGreetingPatience.count()));
  curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
  curl_easy_setopt(curl, CURLOPT_LOW_SPEED_TIME, static_cast<long>(kStallPatience.count()));
  curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, cause.data());
  curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, TakeBody);
  curl_easy_setopt(curl, CURLOPT_WRITEDATA, &reply);
  curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, TakeHeader);
  curl_easy_setopt(curl, CURLOPT_HEADERDATA, &reply);
  curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, ShouldGiveUp);
  curl_easy_setopt(curl, CURLOPT_NOPROGRESS, InterruptScope::Active() ? 0L : 1L);
  if (!ca_bundle_.empty()) curl_easy_setopt(curl, CURLOPT_CAINFO, ca_bundle_.c_str());
  if (method == "PUT" || method == "POST") {
    curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, static_cast<curl_off_t>(body.size()));
    curl_easy_setopt(curl, CURLOPT_POSTFIELDS, body.empty() ? "" : body.data());
  }
  const CURLcode code = curl_easy_perform(curl);
  if (code != CURLE_OK)
    return Error(ErrnoOfCurl(code),
                 Printable(cause.front() == '\0' ? curl_easy_strerror(code) : cause.data()));
  curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &reply.status);
  return reply;
}

}  // namespace kestrelfs::object
