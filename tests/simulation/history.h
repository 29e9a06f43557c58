#ifndef KESTRELFS_TESTS_SIMULATION_HISTORY_H_
#define KESTRELFS_TESTS_SIMULATION_HISTORY_H_

#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace kestrelfs::simulation {

// One operation on the namespace, as its client has seen it. A file's size stands for its content.
struct Call {
  enum class Kind { kStat, kWrite, kUnlink, kMkdir, kRmdir, kRename, kSnapshot };

  std::string Describe() const;

  Kind kind;
  std::string path;
  std::string to;     // For kRename, and the name for kSnapshot.
  uint64_t size = 0;  // That kWrite has written, or kStat has found.
  int error = 0;
  // By a counter of all calls' starts and ends.
  uint64_t start = 0;
  uint64_t end = 0;
  std::map<std::string, uint64_t> kept;  // A snapshot's sizes, by the paths that they had.
};

// Whether the calls could have run one at a time on a POSIX file system that starts empty, each
// between its start and its end. There may be 63 at most, and no name may be used for both files
// and directories.
bool IsLinearizable(const std::vector<Call>& calls);

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_HISTORY_H_
