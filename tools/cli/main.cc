#include <execinfo.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstdio>

#include "absl/debugging/failure_signal_handler.h"
#include "absl/debugging/stacktrace.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/s3/object_store.h"
#include "common/security/token.h"
#include "tools/cli/descriptors.h"
#include "tools/cli/files/patterns.h"
#include "tools/cli/parser.h"

namespace kestrelfs::cli {

namespace {

// Abseil's own follows frame pointers, which optimized code does not keep.
int Unwind(void** frames, int* sizes, int most, int /*skipped*/, const void* /*context*/,
           int* dropped) {
  if (sizes != nullptr) std::fill_n(sizes, most, 0);
  if (dropped != nullptr) *dropped = 0;
  return backtrace(frames, most);
}

// A fault such as SIGBUS, from a mapped database on a failing disk, leaves no other trace.
void ReportCrashes() {
  // Abseil takes SIGTERM for a crash too, and libfuse handles it only if nothing else does.
  struct sigaction terminate {};
  sigaction(SIGTERM, nullptr, &terminate);
  // The first call loads the unwinder, which a signal handler must not do.
  void* frame = nullptr;
  backtrace(&frame, 1);
  absl::SetStackUnwinder(Unwind);
  absl::InstallFailureSignalHandler({});
  sigaction(SIGTERM, &terminate, nullptr);
}

// What an admin needs most when the servers have all the clients that they take.
bool IsUpkeep(Command command) {
  constexpr std::array<Command, 20> kUpkeep = {
      ShowTop,      Spread,          ShowStatus, DiskFree,    ShowLoad,   Drain,       Resize,
      Upgrade,      Rebalance,       Migrate,    Pin,         Unpin,      CreateToken, RevokeToken,
      AddException, RemoveException, SetQuota,   RemoveQuota, ShowQuotas, Fsck};
  return std::ranges::count(kUpkeep, command) > 0;
}

Command ForArchives(const Parsed& parsed) {
  const std::vector<std::string>& paths = parsed.arguments.paths;
  const Command command = parsed.command;
  if (command == Restore && !parsed.arguments.destination.empty()) return RestoreFromArchive;
  if (command == CollectGarbage && !paths.empty()) return CollectInArchive;
  if (paths.empty() || !s3::ObjectStore::IsUrl(paths.front())) return command;
  return command == List ? ListArchive : command == Concatenate ? ConcatenateFromArchive : command;
}

absl::StatusOr<std::unique_ptr<Client>> ConnectFor(const Parsed& parsed) {
  const Command command = parsed.command;
  if (IsServer(command) || UsesClusterFile(command) || command == Init || command == Mount ||
      command == RunGateway || command == Doctor || command == RestoreFromArchive ||
      command == ListArchive || command == ConcatenateFromArchive || command == CollectInArchive ||
      command == MakeCertificates || command == ShowToken || command == PrintCompletionScript ||
      command == CompletePath || (command == Restore && parsed.arguments.dry_run) ||
      (command == Backup && parsed.arguments.list))
    return nullptr;
  ClientOptions options = ClientOptionsFrom(parsed.arguments);
  options.reserved_streams = IsUpkeep(command);
  return Client::Connect(parsed.arguments.address, options);
}

int Main(int argc, char** argv) {
  Parsed parsed = ParseCommandLine(argc, argv);
  parsed.command = ForArchives(parsed);
  if (parsed.command == nullptr) return parsed.exit_status;
  ReportCrashes();
  if (parsed.command != Doctor) RaiseDescriptorLimit();  // It reports what other programs get.
  const absl::StatusOr<std::unique_ptr<Client>> client = ConnectFor(parsed);
  Invocation invocation(parsed.arguments, client.ok() ? client->get() : nullptr);
  absl::Status status = client.status();
  if (status.ok() && TakesPatterns(parsed.command))
    status = ExpandPatterns(**client, parsed.command, parsed.arguments);
  invocation.Report(status.ok() ? parsed.command(invocation) : status);
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0)
    invocation.Report(SystemError("cannot write the output"));
  if (ErrorNumber(client.status()) == EINVAL || invocation.wrongly_used()) return kWrongUsage;
  return invocation.failed() ? 1 : 0;
}

}  // namespace

ClientOptions ClientOptionsFrom(const Arguments& arguments) {
  return {.timeout = FromSeconds(arguments.timeout_seconds),
          .token_file = arguments.token_file,
          .tls_ca = arguments.tls_ca,
          .cache_dir = arguments.node_cache_dir,
          .cache_size = arguments.node_cache_bytes};
}

absl::Status Invocation::WrongUsage(std::string_view what) {
  wrongly_used_ = true;
  return Error(EINVAL, what);
}

void Invocation::Report(const absl::Status& status) {
  if (status.ok()) return;
  failed_ = true;
  std::fputs(Cat("kestrelfs: ", security::WithoutSecrets(FromAbsl(status.message())), "\n").c_str(),
             stderr);
}

}  // namespace kestrelfs::cli

int main(int argc, char** argv) { return kestrelfs::cli::Main(argc, argv); }
