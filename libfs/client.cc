// Connecting. The other client_*.cc files hold the calls, by subject.
#include "kestrelfs/client.h"

#include <cstdlib>
#include <thread>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "common/address.h"
#include "common/interrupt.h"
#include "common/limits.h"
#include "common/status.h"
#include "common/strings.h"
#include "libfs/context.h"
#include "libfs/handle.h"

namespace kestrelfs {

namespace {

constexpr std::string_view kScheme = "kestrelfs://";

std::string_view DefaultAddress() {
  const char* configured = std::getenv("KESTRELFS_ADDR");
  return configured != nullptr && *configured != '\0' ? configured : "127.0.0.1:7410";
}

absl::StatusOr<std::vector<std::string>> ParseCoordinators(std::string_view list) {
  std::vector<std::string> coordinators;
  for (const absl::string_view part : absl::StrSplit(ToAbsl(list), ',')) {
    std::string_view text = FromAbsl(absl::StripAsciiWhitespace(part));
    if (text.starts_with(kScheme)) text.remove_prefix(kScheme.size());
    if (text.ends_with('/')) text.remove_suffix(1);
    KFS_ASSIGN_OR_RETURN(const Address address, Address::Parse(text));
    coordinators.push_back(address.ToString());
  }
  return coordinators;
}

// A wrong address fails at once, and a cluster that is starting gets its time.
absl::Status AwaitMap(libfs::MapSource& maps, Instant deadline) {
  constexpr std::chrono::milliseconds kPause{50};
  for (;; std::this_thread::sleep_for(kPause)) {
    absl::Status status = maps.Fetch(deadline);
    if (ErrorNumber(status) != libfs::MapSource::kNotFormed || Now() + 4 * kPause > deadline)
      return status;
    if (InterruptScope::Poll()) return Error(EINTR);
  }
}

}  // namespace

absl::StatusOr<std::unique_ptr<Client>> Client::Connect(std::string_view address,
                                                        const ClientOptions& options) {
  if (options.timeout <= Duration::zero() || options.timeout > kMaxTimeout) {
    return Error(EINVAL, "the timeout must be above 0 and at most an hour");
  }
  KFS_ASSIGN_OR_RETURN(const auto coordinators,
                       ParseCoordinators(address.empty() ? DefaultAddress() : address));
  auto sessions = std::make_shared<libfs::SessionSource>(
      libfs::Transport::Options{coordinators, options.timeout}, options.memory_budget);
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, sessions->Get());
  KFS_RETURN_IF_ERROR(Annotate(AwaitMap(session->transport().maps(), Now() + options.timeout),
                               "cannot reach KestrelFS"));
  sessions->PinVolume(session->transport().known_view()->map().volume());
  return std::unique_ptr<Client>(new Client(std::make_shared<libfs::Context>(
      absl::StrJoin(coordinators, ","), std::move(sessions), options)));
}

Client::Client(std::shared_ptr<const libfs::Context> context) : context_(std::move(context)) {}

Client::~Client() = default;

std::unique_ptr<Client> Client::As(Credentials credentials) const {
  return std::unique_ptr<Client>(new Client(context_->As(std::move(credentials))));
}

std::unique_ptr<Client> Client::At(NodeRef base, Credentials credentials, uint32_t umask) const {
  return std::unique_ptr<Client>(
      new Client(context_->At(std::move(base), std::move(credentials), umask)));
}

const std::string& Client::address() const { return context_->address(); }

absl::StatusOr<std::unique_ptr<File>> Client::Open(std::string_view path, int flags,
                                                   uint32_t mode) const {
  return libfs::OpenHandle(context_, path, flags, mode);
}

}  // namespace kestrelfs
