#include "tools/node/child.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <tuple>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::node {
namespace {

constexpr size_t kMaxLineBytes = 16 * kKiB;

std::vector<char*> PointersOf(const std::vector<std::string>& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (const std::string& one : strings) pointers.push_back(const_cast<char*>(one.c_str()));
  pointers.push_back(nullptr);
  return pointers;
}

}  // namespace

std::vector<std::string> EnvironmentWithout(const std::vector<std::string>& prefixes) {
  std::vector<std::string> kept;
  for (char** next = environ; *next != nullptr; ++next) {
    const std::string_view entry = *next;
    if (std::ranges::none_of(prefixes,
                             [&](const std::string& one) { return entry.starts_with(one); }))
      kept.emplace_back(entry);
  }
  return kept;
}

absl::StatusOr<std::unique_ptr<Child>> Child::Start(const Command& command) {
  const std::string what = Cat("cannot start ", command.name);
  std::array<int, 2> pipe{};
  if (pipe2(pipe.data(), O_CLOEXEC) != 0) return SystemError(what);
  const absl::Cleanup close_pipe = [&pipe] { std::ranges::for_each(pipe, close); };
  KFS_ASSIGN_OR_RETURN(LocalFile output, LocalFile::Duplicate(pipe[0], command.name));
  const std::vector<char*> arguments = PointersOf(command.arguments);
  const std::vector<char*> environment = PointersOf(command.environment);
  const std::string failure = Cat("cannot run ", Quote(command.program), "\n");
  const pid_t parent = getpid();
  const pid_t pid = fork();
  if (pid < 0) return SystemError(what);
  if (pid > 0) return std::unique_ptr<Child>(new Child(command.name, pid, std::move(output)));

  // Other threads may have held locks, so only system calls follow.
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, nullptr);
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  dup2(pipe[1], STDOUT_FILENO);
  dup2(pipe[1], STDERR_FILENO);
  if (getppid() == parent) execve(command.program.c_str(), arguments.data(), environment.data());
  std::ignore = write(STDERR_FILENO, failure.data(), failure.size());
  _exit(127);
}

Child::Child(std::string name, pid_t pid, LocalFile output)
    : name_(std::move(name)),
      pid_(pid),
      output_(std::move(output)),
      forwarder_([this] { Forward(); }) {}

Child::~Child() { AwaitEnd(Now()); }

void Child::Forward() {
  std::string pending;
  std::array<char, 4 * kKiB> buffer;
  for (ssize_t count = 0; (count = read(output_.fd(), buffer.data(), buffer.size())) > 0;) {
    pending.append(buffer.data(), count);
    if (pending.size() > kMaxLineBytes) pending += '\n';
    for (size_t end = 0; (end = pending.find('\n')) != std::string::npos;
         pending.erase(0, end + 1)) {
      last_line_ = pending.substr(0, end);
      if (last_line_.starts_with("ready ")) {
        ready_ = true;
      } else {
        std::fputs(Cat("[", name_, "] ", last_line_, "\n").c_str(), stderr);
      }
    }
  }
}

std::optional<std::string> Child::Poll() {
  int status = 0;
  if (end_ || waitpid(pid_, &status, WNOHANG) == 0) return end_;
  forwarder_.join();
  end_ = WIFSIGNALED(status) ? Cat(name_, " was ended by signal ", WTERMSIG(status), " (",
                                   strsignal(WTERMSIG(status)), ")")
                             : Cat(name_, " has exited with ", WEXITSTATUS(status),
                                   WEXITSTATUS(status) == 0 ? "" : Cat(": ", last_line_));
  return end_;
}

void Child::Terminate() {
  if (!end_) kill(pid_, SIGTERM);
}

void Child::AwaitEnd(Instant deadline) {
  for (; !Poll(); std::this_thread::sleep_for(std::chrono::milliseconds(10))) {
    if (Now() >= deadline) kill(pid_, SIGKILL);
  }
}

}  // namespace kestrelfs::node
