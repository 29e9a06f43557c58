#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/key_sources.h"

namespace kestrelfs::s3 {

namespace {

using Pair = std::array<int, 2>;  // For standard output, and for standard error.

// In a process group of its own, with none of the signals that a server blocks or ignores.
absl::StatusOr<pid_t> SpawnShell(const std::string& command, const Pair& outputs) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, outputs[0], STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, outputs[1], STDERR_FILENO);
  posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETPGROUP);
  const std::array<const char*, 4> words = {"sh", "-c", command.c_str(), nullptr};
  pid_t child = 0;
  const int error = posix_spawn(&child, "/bin/sh", &actions, &attributes,
                                const_cast<char* const*>(words.data()), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return Error(error);
  return child;
}

// Gives the child's wait status. It goes by the exit, and not by the pipes' ends, which a daemon
// that the child has started may hold open.
absl::StatusOr<int> Collect(pid_t child, const Pair& pipes, std::array<std::string, 2>& texts) {
  std::array<pollfd, 2> waits = {{{pipes[0], POLLIN}, {pipes[1], POLLIN}}};
  std::array<char, 4 * kKiB> buffer;
  std::optional<int> outcome;
  for (const Instant deadline = Now() + kCredentialProcessPatience; Now() < deadline;) {
    if (InterruptScope::Poll()) return Error(EINTR);
    // A program that ignores SIGCHLD gets no status, and is left with the output to go by.
    if (int status = 0; !outcome && waitpid(child, &status, WNOHANG) != 0) outcome = status;
    if (poll(waits.data(), waits.size(), outcome ? 0 : 5) == 0 && outcome) return *outcome;
    for (size_t i = 0; i < waits.size(); ++i) {
      if (waits[i].revents == 0) continue;
      const ssize_t count = read(waits[i].fd, buffer.data(), buffer.size());
      if (count == 0) waits[i].fd = -1;
      if (count > 0) texts[i].append(buffer.data(), count);
      if (texts[i].size() > kMaxCredentialBytes) return Error(EACCES, "its output is too long");
    }
  }
  return Error(EACCES, Cat("it has not ended after ", kCredentialProcessPatience.count(), " s"));
}

absl::StatusOr<AwsKeys> RunCredentialProcess(const std::string& command) {
  Pair output = {-1, -1};
  Pair errors = {-1, -1};
  const absl::Cleanup tidy = [&] {
    for (const int fd : {output[0], output[1], errors[0], errors[1]}) {
      if (fd >= 0) close(fd);
    }
  };
  if (pipe2(output.data(), O_CLOEXEC) != 0 || pipe2(errors.data(), O_CLOEXEC) != 0)
    return Error(errno);
  KFS_ASSIGN_OR_RETURN(const pid_t child, SpawnShell(command, {output[1], errors[1]}));
  std::array<std::string, 2> texts;
  const absl::StatusOr<int> status = Collect(child, {output[0], errors[0]}, texts);
  if (!status.ok() && waitpid(child, nullptr, WNOHANG) == 0) {
    kill(-child, SIGKILL);
    waitpid(child, nullptr, 0);
  }
  KFS_RETURN_IF_ERROR(status.status());
  if (*status == 0) return KeysFromJson(texts[0]);
  const std::string_view said = FromAbsl(absl::StripAsciiWhitespace(texts[1]));
  return Error(EACCES, Cat(WIFEXITED(*status) ? Cat("it exits with ", WEXITSTATUS(*status))
                                              : Cat("it ends by signal ", WTERMSIG(*status)),
                           said.empty() ? "" : Cat(", and says ", Quote(said))));
}

}  // namespace

KeySource CredentialProcess(std::string command) {
  return [command = std::move(command)]() -> absl::StatusOr<AwsKeys> {
    absl::StatusOr<AwsKeys> keys = RunCredentialProcess(command);
    if (keys.ok()) return keys;
    // Its arguments may be secret.
    return Annotate(keys.status(),
                    Cat("the credential_process ", Quote(command.substr(0, command.find(' ')))));
  };
}

}  // namespace kestrelfs::s3
