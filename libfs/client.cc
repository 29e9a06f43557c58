// Connecting. The other client_*.cc files hold the calls, by subject.
#include "kestrelfs/client.h"

#include <cstdlib>
#include <filesystem>
#include <thread>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "common/base/address.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/security/key_files.h"
#include "common/security/token.h"
#include "libfs/handle.h"
#include "libfs/namespace/context.h"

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

// A wrong address fails at once. A cluster that is starting gets its time, and so does one that a
// crowd of clients keeps from answering at the first try.
absl::Status AwaitMap(libfs::MapSource& maps, Instant deadline) {
  constexpr std::chrono::milliseconds kPause{50};
  for (const Instant start = Now();; std::this_thread::sleep_for(kPause)) {
    const Instant tried = Now();
    absl::Status status = maps.Fetch(deadline);
    const int error = ErrorNumber(status);
    // A server that speaks something else hangs up at once, and a crowded one after a wait.
    const bool crowded_out = error == ECONNRESET && Now() - tried > kPingPatience;
    const bool passing = error == libfs::MapSource::kNotFormed || error == ETIMEDOUT ||
                         crowded_out || (error == EUSERS && Now() - start < kFullServerPatience);
    if (!passing || Now() + 4 * kPause > deadline) return status;
    if (InterruptScope::Poll()) return Error(EINTR);
    if (error == EUSERS) std::this_thread::sleep_for(4 * kPause);
  }
}

using Sessions = std::shared_ptr<libfs::SessionSource>;

absl::StatusOr<Sessions> OpenSessions(const libfs::Transport::Options& options,
                                      size_t memory_budget) {
  auto sessions = std::make_shared<libfs::SessionSource>(options, memory_budget);
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, sessions->Get());
  KFS_RETURN_IF_ERROR(Annotate(AwaitMap(session->transport().maps(), Now() + options.timeout),
                               "cannot reach KestrelFS"));
  sessions->PinVolume(session->transport().known_view()->map().volume());
  return sessions;
}

// How a server with TLS treats a caller without.
bool MayWantTls(const absl::Status& status) {
  return ErrorNumber(status) == ECONNRESET || ErrorNumber(status) == EPROTO;
}

// A server names its volume when it refuses a caller that has no token.
absl::StatusOr<std::string> FindSavedKey(libfs::Transport::Options options) {
  const auto anonymous = std::make_shared<security::ChannelCredentials>();
  options.credentials = anonymous;
  const absl::Status refusal = OpenSessions(options, 0).status();
  if (MayWantTls(refusal)) {
    KFS_ASSIGN_OR_RETURN(anonymous->tls, security::TlsContext::ForClient(""));
    const absl::Status again = OpenSessions(options, 0).status();
    if (anonymous->refused_by == 0 && !MayWantTls(again)) KFS_RETURN_IF_ERROR(again);
  }
  if (anonymous->refused_by == 0)
    return refusal.ok() ? Error(EPROTO, "the server asks for no token") : refusal;
  const std::string path = security::SavedKeyPath(anonymous->refused_by);
  const absl::StatusOr<v1::ClusterKey> key = security::LoadKey(path);
  if (key.ok()) return security::KeyText(*key);
  return Error(
      EACCES,
      Cat(MayWantTls(refusal) ? "cannot reach KestrelFS without a token" : refusal.message(),
          ": pass one that 'kestrelfs token create' has made, in KESTRELFS_TOKEN or a token file",
          ErrorNumber(key.status()) == ENOENT ? "" : Cat("; ", key.status().message())));
}

absl::StatusOr<std::string> TrustedAuthority(const std::string& file) {
  const char* const configured = std::getenv("KESTRELFS_TLS_CA");
  const std::string path = file.empty() && configured != nullptr ? configured : file;
  if (path.empty()) return "";
  KFS_ASSIGN_OR_RETURN(std::string text, ReadSmallFile(path, kMiB));
  if (text.empty()) return Error(EINVAL, Cat(Quote(path), " holds no certificate"));
  return text;
}

std::string FromEnvironment(const char* name) {
  const char* const value = std::getenv(name);
  return value == nullptr ? "" : value;
}

std::string JobOf(const ClientOptions& options) {
  const std::string job = options.job.empty() ? FromEnvironment("KESTRELFS_JOB") : options.job;
  return job.empty() ? FromEnvironment("SLURM_JOB_ID") : job;
}

absl::Status ChooseCache(const ClientOptions& options, libfs::Transport::Options& transport) {
  const std::string folder =
      options.cache_dir.empty() ? FromEnvironment("KESTRELFS_CACHE_DIR") : options.cache_dir;
  if (folder.empty()) {
    return options.cache_size == 0 ? absl::OkStatus()
                                   : Error(EINVAL, "a cache size needs a cache folder");
  }
  transport.cache_size = options.cache_size;
  if (const std::string size = FromEnvironment("KESTRELFS_CACHE_SIZE");
      options.cache_size == 0 && !size.empty()) {
    KFS_ASSIGN_OR_RETURN(transport.cache_size, ParseCacheSize(size));
  }
  std::error_code ignored;
  transport.cache_dir = std::filesystem::absolute(folder, ignored);
  const absl::Status status =
      libfs::NodeCache::Open(transport.cache_dir, transport.cache_size).status();
  // A disk that is full or failing only makes reads miss.
  const int error = ErrorNumber(status);
  if (error == ENOSPC || error == EDQUOT || error == EIO) return absl::OkStatus();
  return Annotate(status, Cat("cannot use ", Quote(folder), " as a cache"));
}

}  // namespace

absl::StatusOr<uint64_t> ParseCacheSize(std::string_view text) {
  const std::string plain = absl::AsciiStrToUpper(absl::StripAsciiWhitespace(ToAbsl(text)));
  const size_t digits = std::min(plain.find_first_not_of("0123456789. "), plain.size());
  const std::string_view unit = std::string_view(plain).substr(digits);
  double scale = unit.empty() || unit == "B" ? 1 : 0;
  double power = 1;
  for (const char* prefix : {"K", "M", "G", "T", "P"}) {
    power *= kKiB;
    if (unit == prefix || unit == Cat(prefix, "B") || unit == Cat(prefix, "IB")) scale = power;
  }
  double number = 0;
  if (!absl::SimpleAtod(plain.substr(0, digits), &number) || number * scale < kMinNodeCacheBytes ||
      number * scale > kMaxNodeCacheBytes) {
    return Error(EINVAL,
                 Cat("the cache size ", Quote(text), " is not one from 1M to 1P, like 500G"));
  }
  return static_cast<uint64_t>(number * scale);
}

absl::StatusOr<std::unique_ptr<Client>> Client::Connect(std::string_view address,
                                                        const ClientOptions& options) {
  if (options.timeout <= Duration::zero() || options.timeout > kMaxTimeout) {
    return Error(EINVAL, "the timeout must be above 0 and at most an hour");
  }
  libfs::Transport::Options transport{.timeout = options.timeout};
  KFS_ASSIGN_OR_RETURN(
      transport.coordinators,
      ParseCoordinators(security::WithoutSecrets(address.empty() ? DefaultAddress() : address)));
  KFS_ASSIGN_OR_RETURN(const std::string authority, TrustedAuthority(options.tls_ca));
  KFS_ASSIGN_OR_RETURN(std::string secret, security::GivenToken(options.token, options.token_file));
  if (secret.empty()) {
    KFS_ASSIGN_OR_RETURN(secret, FindSavedKey(transport));
  }
  KFS_ASSIGN_OR_RETURN(transport.credentials,
                       security::ChannelCredentials::From(
                           secret, authority, options.reserved_streams, JobOf(options)));
  KFS_RETURN_IF_ERROR(ChooseCache(options, transport));
  transport.family_counters = libfs::Counters::NewShared();
  absl::StatusOr<Sessions> sessions = OpenSessions(transport, options.memory_budget);
  if (MayWantTls(sessions.status()) && transport.credentials->tls == nullptr) {
    return Error(ErrorNumber(sessions.status()),
                 Cat(sessions.status().message(),
                     "; if it has had TLS turned on, get a new token or set KESTRELFS_TLS_CA"));
  }
  KFS_RETURN_IF_ERROR(sessions.status());
  return std::unique_ptr<Client>(new Client(std::make_shared<libfs::Context>(
      absl::StrJoin(transport.coordinators, ","), *std::move(sessions),
      ClientOptions{.credentials = options.credentials, .umask = options.umask})));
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

std::unique_ptr<Client> Client::At(NodeRef base) const {
  return At(std::move(base), user(), context_->Umask());
}

std::unique_ptr<Client> Client::Via(std::span<const NodeRef> directories) const {
  return std::unique_ptr<Client>(new Client(context_->Via(directories)));
}

Credentials Client::user() const {
  v1::Credentials own;
  context_->GetCredentials(own);
  return {own.uid(), own.gid(), {own.groups().begin(), own.groups().end()}};
}

const std::optional<Credentials>& Client::fixed_user() const { return context_->fixed_user(); }

ClientStats Client::Stats(bool with_forks) const {
  const absl::StatusOr<libfs::Session*> session = context_->session();
  if (!session.ok()) return {};
  const libfs::Counters& counters = (*session)->transport().counters(with_forks);
  using enum libfs::Counter;
  return {.files_read = counters[kFilesRead],
          .bytes_read = counters[kBytesRead],
          .cache_hit_bytes = counters[kCacheHitBytes],
          .cache_miss_bytes = counters[kCacheMissBytes],
          .shared_memory_bytes = counters[kSharedMemoryBytes],
          .retries = counters[kRetries],
          .hedged_reads = counters[kHedgedReads],
          .wait_seconds = static_cast<double>(counters[kWaitNanos]) / std::nano::den};
}

const std::string& Client::address() const { return context_->address(); }

absl::StatusOr<uint64_t> Client::CloneRange(File& from, uint64_t from_offset, File& to,
                                            uint64_t to_offset, uint64_t length) {
  return libfs::CloneRangeOf(from, from_offset, to, to_offset, length);
}

absl::StatusOr<std::unique_ptr<File>> Client::Open(std::string_view path, int flags,
                                                   uint32_t mode) const {
  return libfs::OpenHandle(context_, path, flags, mode);
}

}  // namespace kestrelfs
