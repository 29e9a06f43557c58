#include "cluster/etcd.h"

#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/grpcpp.h>

#include <atomic>
#include <vector>

#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/address.h"
#include "common/status.h"
#include "common/strings.h"
#include "proto/etcd.pb.h"

namespace kestrelfs::cluster {

namespace {

constexpr std::chrono::seconds kEtcdPatience{1};

struct EtcdAddress {
  std::string address;
  std::shared_ptr<grpc::ChannelCredentials> credentials;
};

class GrpcEtcd final : public Etcd {
 public:
  explicit GrpcEtcd(std::vector<EtcdAddress> addresses) : addresses_(std::move(addresses)) {}

  absl::StatusOr<std::map<std::string, Value>> Get(const std::string& key,
                                                   bool as_prefix) override {
    etcd::RangeRequest request;
    request.set_key(key);
    if (as_prefix) request.set_range_end(key + '\xff');
    etcd::RangeResponse response;
    absl::Status status = Error(EHOSTUNREACH);
    for (size_t i = 0; i < addresses_.size() && !status.ok(); ++i)
      status = Call("Range", request, response);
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
    KFS_RETURN_IF_ERROR(Call("Txn", request, response));
    return response.succeeded() ? std::optional(response.header().revision()) : std::nullopt;
  }

 private:
  struct Endpoint {
    std::string address;
    grpc::GenericStub stub;
  };

  std::shared_ptr<Endpoint> Current() {
    const std::lock_guard lock(mutex_);
    if (endpoint_ != nullptr) return endpoint_;
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    // A new channel must not inherit the last one's pauses.
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    const auto& [address, credentials] = addresses_[turn_++ % addresses_.size()];
    endpoint_ = std::make_shared<Endpoint>(Endpoint{
        address, grpc::GenericStub(grpc::CreateCustomChannel(address, credentials, arguments))});
    return endpoint_;
  }

  absl::Status Call(const char* method, const google::protobuf::MessageLite& request,
                    google::protobuf::MessageLite& response) {
    const std::shared_ptr<Endpoint> endpoint = Current();
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + kEtcdPatience);
    grpc::Slice bytes(request.SerializeAsString());
    grpc::CompletionQueue queue;
    grpc::ByteBuffer answer;
    grpc::Status status;
    const auto call = endpoint->stub.PrepareUnaryCall(&context, Cat("/etcdserverpb.KV/", method),
                                                      grpc::ByteBuffer(&bytes, 1), &queue);
    call->StartCall();
    call->Finish(&answer, &status, this);
    void* tag = nullptr;
    bool ok = false;
    queue.Next(&tag, &ok);
    if (status.ok() && answer.DumpToSingleSlice(&bytes).ok() &&
        response.ParseFromArray(bytes.begin(), static_cast<int>(bytes.size()))) {
      return absl::OkStatus();
    }
    const std::lock_guard lock(mutex_);
    if (endpoint_ == endpoint) endpoint_ = nullptr;
    return Error(EHOSTUNREACH, Cat("etcd at ", Printable(endpoint->address), ": ",
                                   Printable(status.error_message())));
  }

  const std::vector<EtcdAddress> addresses_;
  std::mutex mutex_;
  std::shared_ptr<Endpoint> endpoint_;
  size_t turn_ = 0;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Etcd>> Etcd::Open(const Options& options) {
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
    addresses.push_back({address->ToString(),
                         secure ? grpc::SslCredentials({options.tls->ca, options.tls->private_key,
                                                        options.tls->certificate})
                                : grpc::InsecureChannelCredentials()});
  }
  return std::make_unique<GrpcEtcd>(std::move(addresses));
}

}  // namespace kestrelfs::cluster
