#include "common/base/log.h"
#include "frontends/gateway/gateway.h"
#include "frontends/gateway/upload_expiry.h"
#include "tools/cli/commands.h"
#include "tools/cli/servers/process_options.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::cli {

namespace {

// Those of the environment, and those in the file's text.
absl::StatusOr<std::shared_ptr<const gateway::KeyRing>> MakeKeyRing(
    const Client& client, const std::string& file, const absl::StatusOr<std::string>& text) {
  KFS_RETURN_IF_ERROR(text.status());
  absl::StatusOr<std::vector<gateway::AccessKey>> keys = gateway::ParseAccessKeys(*text);
  KFS_RETURN_IF_ERROR(Annotate(keys.status(), Quote(file)));
  auto variable = [](const char* name) {
    return std::string(absl::NullSafeStringView(std::getenv(name)));
  };
  const gateway::AccessKey first{variable("KESTRELFS_S3_ACCESS_KEY"),
                                 variable("KESTRELFS_S3_SECRET_KEY")};
  if (first.id.empty() != first.secret.empty() || (first.id.empty() && file.empty()))
    return Error(EINVAL,
                 "the gateway needs keys: set both KESTRELFS_S3_ACCESS_KEY and "
                 "KESTRELFS_S3_SECRET_KEY, or pass --keys");
  if (!first.id.empty()) keys->push_back(first);
  return gateway::KeyRing::Make(client, *keys);
}

}  // namespace

absl::Status RunGateway(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(
      const auto process,
      embedded::ServerProcess::Start(ProcessOptionsOf(arguments), arguments.gateway_listen));
  KFS_ASSIGN_OR_RETURN(const Address listen,
                       embedded::ResolveListen(arguments.gateway_listen,
                                               arguments.insecure || !arguments.tls.empty(),
                                               /*announced=*/false));
  ClientOptions options = ClientOptionsFrom(arguments);
  options.memory_budget = kDefaultMountBytes;
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Client> client,
                       Client::Connect(arguments.address, options));

  const std::string& file = arguments.keys_file;
  auto read_keys = [&] { return file.empty() ? "" : ReadSmallFile(file, 16 * kMiB); };
  absl::StatusOr<std::string> text = read_keys();
  KFS_ASSIGN_OR_RETURN(auto keys, MakeKeyRing(*client, file, text));
  gateway::Gateway gateway(std::move(keys));
  const gateway::UploadExpiry expiry(*client, FromSeconds(arguments.upload_expiry_seconds));
  rpc::ServerResources& resources = process->resources();
  const Metrics::Source metrics(resources.metrics, [&](MetricsReport& report) {
    gateway.Report(report);
    expiry.Report(report);
    report.health = client->Stat("/").status();  // It has no key, for which a server would wait.
  });
  KFS_ASSIGN_OR_RETURN(
      const auto server,
      http::Server::Start({listen, resources.authority.tls(), kMaxGatewayConnections},
                          [&](http::Exchange& exchange) { gateway.Handle(exchange); }));

  FailureLog failures;
  return process->Run(server->url(), [&] {
    if (const absl::StatusOr<std::string> fresh = read_keys(); fresh != text) {
      const auto ring = MakeKeyRing(*client, file, text = fresh);
      failures.Note("the gateway keeps its old keys", ring.status());
      if (ring.ok()) gateway.SetKeys(*ring);
    }
    return absl::OkStatus();
  });
}

}  // namespace kestrelfs::cli
