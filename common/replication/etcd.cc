#include "common/replication/etcd.h"

#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/grpcpp.h>

#include <cstdlib>
#include <set>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/base/address.h"
#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/replication/tls_probe.h"
#include "proto/etcd.pb.h"

namespace kestrelfs::replication {

namespace {

constexpr std::chrono::seconds kEtcdPatience{1};
constexpr std::chrono::seconds kLoginPatience{5};
constexpr std::chrono::seconds kLoginInterval{1};
constexpr size_t kMaxPasswordBytes = 4096;

struct EtcdAddress {
  Address address;
  std::optional<security::TlsFiles> tls;
};

using EtcdUser = std::optional<etcd::AuthenticateRequest>;

absl::StatusOr<EtcdUser> UserFromEnvironment() {
  auto variable = [](const char* name) {
    const char* const value = std::getenv(name);
    return std::string(value == nullptr ? "" : value);
  };
  const std::string name = variable("KESTRELFS_ETCD_USER");
  const std::string file = variable("KESTRELFS_ETCD_PASSWORD_FILE");
  std::string password = variable("KESTRELFS_ETCD_PASSWORD");
  if (name.empty() && password.empty() && file.empty()) return EtcdUser();
  if (name.empty() || password.empty() == file.empty()) {
    return Error(EINVAL,
                 "a login to etcd needs KESTRELFS_ETCD_USER, and just one of "
                 "KESTRELFS_ETCD_PASSWORD and KESTRELFS_ETCD_PASSWORD_FILE");
  }
  if (!file.empty()) {
    const absl::StatusOr<std::string> text = ReadSmallFile(file, kMaxPasswordBytes);
    KFS_RETURN_IF_ERROR(Annotate(text.status(), "KESTRELFS_ETCD_PASSWORD_FILE"));
    password = text->substr(0, text->find_last_not_of("\r\n") + 1);
    if (password.empty()) return Error(EINVAL, Cat(Quote(file), " has no password for etcd"));
  }
  etcd::AuthenticateRequest user;
  user.set_name(name);
  user.set_password(password);
  return EtcdUser(std::move(user));
}

grpc::Status CallOnce(grpc::GenericStub& stub, const std::string& path, const std::string& token,
                      std::chrono::seconds patience, const google::protobuf::MessageLite& request,
                      google::protobuf::MessageLite& response) {
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + patience);
  // gRPC ends the process over a header that is not plain text.
  if (!token.empty()) context.AddMetadata("token", absl::CHexEscape(token));
  grpc::Slice bytes(request.SerializeAsString());
  grpc::CompletionQueue queue;
  grpc::ByteBuffer answer;
  grpc::Status status;
  const auto call = stub.PrepareUnaryCall(&context, path, grpc::ByteBuffer(&bytes, 1), &queue);
  call->StartCall();
  call->Finish(&answer, &status, &status);
  void* tag = nullptr;
  bool ok = false;
  queue.Next(&tag, &ok);
  if (!status.ok() || (answer.DumpToSingleSlice(&bytes).ok() &&
                       response.ParseFromArray(bytes.begin(), static_cast<int>(bytes.size())))) {
    return status;
  }
  return {grpc::StatusCode::INTERNAL, "its answer is malformed"};
}

// etcd's own clients tell its errors apart by their text, too.
bool Says(const grpc::Status& status, std::string_view words) {
  return status.error_message().find(words) != std::string::npos;
}

bool IsAboutAccess(const grpc::Status& status) {
  return status.error_code() == grpc::StatusCode::UNAUTHENTICATED ||
         status.error_code() == grpc::StatusCode::PERMISSION_DENIED ||
         Says(status, "user name is empty") || Says(status, "authentication failed") ||
         Says(status, "revision of auth store is old") || Says(status, "revision in header is old");
}

// What every member of that etcd would answer alike, and its cure.
std::optional<std::string> RefusalIn(const grpc::Status& status, const EtcdUser& user) {
  if (Says(status, "database space exceeded"))
    return "it is full; compact and defragment it, and disarm its alarm";
  if (user && Says(status, "authentication failed"))
    return Cat("it refuses the user ", Quote(user->name()), " with that password");
  if (status.error_code() == grpc::StatusCode::PERMISSION_DENIED) {
    return Cat(user ? Cat("the user ", Quote(user->name())) : "this client",
               " needs a role that may read and write the prefix /kestrelfs/",
               user ? "" : "; KESTRELFS_ETCD_USER names a user");
  }
  if (!user && IsAboutAccess(status)) {
    return "it wants a user and a password; set KESTRELFS_ETCD_USER, and "
           "KESTRELFS_ETCD_PASSWORD or KESTRELFS_ETCD_PASSWORD_FILE";
  }
  return std::nullopt;
}

// Why this one address will never do, if so.
std::optional<std::string> WhyUnfit(const EtcdAddress& tried, const grpc::Status& status) {
  if (status.error_code() == grpc::StatusCode::UNIMPLEMENTED || Says(status, "http1.x server"))
    return "what answers there is not the client port of an etcd of version 3";
  if (status.error_code() != grpc::StatusCode::UNAVAILABLE || Says(status, "etcdserver") ||
      Says(status, "DNS"))
    return std::nullopt;
  return FindTlsMismatch(tried.address, tried.tls);
}

// Speaks etcd's gRPC API to one address at a time, and turns to the next when that fails. Calls
// block their own threads, and hold no lock meanwhile, except during a login.
class GrpcEtcd final : public Etcd {
 public:
  GrpcEtcd(std::vector<EtcdAddress> addresses, EtcdUser user)
      : addresses_(std::move(addresses)), user_(std::move(user)) {}

  absl::StatusOr<std::map<std::string, Value>> Get(const std::string& key,
                                                   bool as_prefix) override {
    etcd::RangeRequest request;
    request.set_key(key);
    if (as_prefix) request.set_range_end(key + '\xff');
    etcd::RangeResponse response;
    absl::Status status = Error(EHOSTUNREACH);
    for (size_t i = 0; i < addresses_.size() && ErrorNumber(status) == EHOSTUNREACH; ++i)
      status = Call("KV/Range", request, response);
    KFS_RETURN_IF_ERROR(status);
    std::map<std::string, Value> values;
    for (const auto& item : response.items())
      values[item.key()] = {item.value(), item.mod_revision()};
    return values;
  }

  absl::StatusOr<std::optional<int64_t>> Swap(const std::string& key, const Value& value) override {
    etcd::TxnRequest request;
    request.mutable_compare()->set_target(2);
    request.mutable_compare()->set_key(key);
    request.mutable_compare()->set_mod_revision(value.revision);
    request.mutable_success()->mutable_put()->set_key(key);
    request.mutable_success()->mutable_put()->set_value(value.bytes);
    etcd::TxnResponse response;
    KFS_RETURN_IF_ERROR(Call("KV/Txn", request, response));
    return response.succeeded() ? std::optional(response.header().revision()) : std::nullopt;
  }

  absl::Status Call(std::string_view method, const google::protobuf::MessageLite& request,
                    google::protobuf::MessageLite& response) override {
    return Send(method, request, response);
  }

 private:
  // The calls in progress share it, so it outlasts a turn to the next address.
  struct Endpoint {
    size_t place;  // In addresses_.
    grpc::GenericStub stub;
  };

  std::shared_ptr<Endpoint> Current() {
    const MutexLock lock(mutex_);
    if (endpoint_ != nullptr) return endpoint_;
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    // A new channel must not inherit the last one's pauses.
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    // The default would wait for a name's first address for longer than any call does.
    arguments.SetLoadBalancingPolicyName("round_robin");
    const size_t place = turn_++ % addresses_.size();
    const auto& [address, tls] = addresses_[place];
    const auto credentials =
        tls ? grpc::SslCredentials({tls->ca, tls->private_key, tls->certificate})
            : grpc::InsecureChannelCredentials();
    endpoint_ = std::make_shared<Endpoint>(Endpoint{
        place,
        grpc::GenericStub(grpc::CreateCustomChannel(address.ToString(), credentials, arguments))});
    return endpoint_;
  }

  absl::Status Send(std::string_view method, const google::protobuf::MessageLite& request,
                    google::protobuf::MessageLite& response) {
    const std::shared_ptr<Endpoint> endpoint = Current();
    const std::string path = Cat("/etcdserverpb.", method);
    MutexLock lock(mutex_);
    const std::string token = token_;
    lock.Unlock();
    grpc::Status status = CallOnce(endpoint->stub, path, token, kEtcdPatience, request, response);
    // Tokens expire. etcd has done nothing for a call that it refuses in this way.
    if (user_ && IsAboutAccess(status)) {
      std::string fresh;
      status = LogIn(*endpoint, fresh);
      if (status.ok())
        status = CallOnce(endpoint->stub, path, fresh, kEtcdPatience, request, response);
    }
    if (!status.ok()) return Explain(*endpoint, status);
    lock.Lock();
    unfit_.erase(endpoint->place);
    return absl::OkStatus();
  }

  // A password costs etcd much time to check, so calls that follow each other share one outcome.
  grpc::Status LogIn(Endpoint& endpoint, std::string& token) {
    const MutexLock one_at_a_time(login_mutex_);
    if (Now() >= next_login_) {
      etcd::AuthenticateResponse response;
      last_login_ = CallOnce(endpoint.stub, "/etcdserverpb.Auth/Authenticate", "", kLoginPatience,
                             *user_, response);
      if (Says(last_login_, "authentication is not enabled")) last_login_ = grpc::Status::OK;
      if (last_login_.ok() || IsAboutAccess(last_login_)) next_login_ = Now() + kLoginInterval;
      const MutexLock lock(mutex_);
      if (last_login_.ok()) token_ = response.token();
    }
    const MutexLock lock(mutex_);
    token = token_;
    return last_login_;
  }

  absl::Status Explain(const Endpoint& endpoint, const grpc::Status& status) {
    const EtcdAddress& tried = addresses_[endpoint.place];
    const std::string name = Cat("etcd at ", Printable(tried.address.ToString()), ": ");
    const std::string cause = Printable(status.error_message());
    if (const std::optional<std::string> refusal = RefusalIn(status, user_))
      return Error(kEtcdRefuses, Cat(name, *refusal, " (", cause, ")"));
    const std::optional<std::string> unfit = WhyUnfit(tried, status);
    const MutexLock lock(mutex_);
    if (endpoint_.get() == &endpoint) endpoint_ = nullptr;
    unfit ? void(unfit_.insert(endpoint.place)) : void(unfit_.erase(endpoint.place));
    // While another endpoint may yet answer, waiting can help.
    return Error(unfit_.size() == addresses_.size() ? kEtcdRefuses : EHOSTUNREACH,
                 name + unfit.value_or(cause));
  }

  const std::vector<EtcdAddress> addresses_;
  const EtcdUser user_;

  Mutex login_mutex_ ABSL_ACQUIRED_BEFORE(mutex_);
  Instant next_login_ ABSL_GUARDED_BY(login_mutex_);
  grpc::Status last_login_ ABSL_GUARDED_BY(login_mutex_);

  Mutex mutex_;
  std::shared_ptr<Endpoint> endpoint_ ABSL_GUARDED_BY(mutex_);
  size_t turn_ ABSL_GUARDED_BY(mutex_) = 0;
  std::string token_ ABSL_GUARDED_BY(mutex_);
  // The addresses that last gave an answer from WhyUnfit.
  std::set<size_t> unfit_ ABSL_GUARDED_BY(mutex_);
};

// One whose addresses are in a file, which changes as members come and go.
class ListedEtcd final : public Etcd {
 public:
  explicit ListedEtcd(Options options) : options_(std::move(options)) {}

  absl::Status Reload() {
    KFS_ASSIGN_OR_RETURN(const std::string text, ReadSmallFile(options_.urls.substr(1), kMiB));
    Options listed = options_;
    listed.urls = std::string(absl::StripAsciiWhitespace(text));
    const MutexLock lock(mutex_);
    if (etcd_ != nullptr && listed.urls == urls_) return absl::OkStatus();
    if (listed.urls.starts_with('@')) return Error(EINVAL, "a list of etcd's URLs names another");
    KFS_ASSIGN_OR_RETURN(etcd_, Etcd::Open(listed));
    urls_ = listed.urls;
    return absl::OkStatus();
  }

  absl::StatusOr<std::map<std::string, Value>> Get(const std::string& key,
                                                   bool as_prefix) override {
    return Noted(Current()->Get(key, as_prefix));
  }

  absl::StatusOr<std::optional<int64_t>> Swap(const std::string& key, const Value& value) override {
    return Noted(Current()->Swap(key, value));
  }

  absl::Status Call(std::string_view method, const google::protobuf::MessageLite& request,
                    google::protobuf::MessageLite& response) override {
    return Noted(Current()->Call(method, request, response));
  }

 private:
  std::shared_ptr<Etcd> Current() {
    const MutexLock lock(mutex_);
    return etcd_;
  }

  template <typename Outcome>
  Outcome Noted(Outcome outcome) {
    if (!outcome.ok()) Reload().IgnoreError();  // The old list is better than none.
    return outcome;
  }

  const Options options_;
  Mutex mutex_;
  std::string urls_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<Etcd> etcd_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

absl::StatusOr<std::unique_ptr<Etcd>> Etcd::Open(const Options& options) {
  if (options.urls.starts_with('@')) {
    auto listed = std::make_unique<ListedEtcd>(options);
    KFS_RETURN_IF_ERROR(listed->Reload());
    return listed;
  }
  // The later errors would show the password.
  if (options.urls.find('@') != std::string::npos) {
    return Error(EINVAL,
                 "an etcd URL takes no user or password; set KESTRELFS_ETCD_USER, and "
                 "KESTRELFS_ETCD_PASSWORD or KESTRELFS_ETCD_PASSWORD_FILE");
  }
  std::vector<EtcdAddress> addresses;
  for (absl::string_view url : absl::StrSplit(ToAbsl(options.urls), ',')) {
    const std::string name = Cat("the etcd URL ", Quote(FromAbsl(url)));
    const bool secure = absl::ConsumePrefix(&url, "https://");
    absl::ConsumePrefix(&url, "http://");
    absl::ConsumeSuffix(&url, "/");
    const absl::StatusOr<Address> address = Address::Parse(FromAbsl(url));
    if (!address.ok())
      return Error(EINVAL, Cat(name, " is not http://HOST:PORT or https://HOST:PORT"));
    if (secure && !options.tls) return Error(EINVAL, Cat(name, " needs --tls"));
    if (!secure && !address->is_loopback() && !options.insecure)
      return Error(EINVAL,
                   Cat(name, " is beyond loopback; use https and --tls, or else --insecure"));
    addresses.push_back({*address, secure ? options.tls : std::nullopt});
  }
  KFS_ASSIGN_OR_RETURN(EtcdUser user, UserFromEnvironment());
  return std::make_unique<GrpcEtcd>(std::move(addresses), std::move(user));
}

}  // namespace kestrelfs::replication
