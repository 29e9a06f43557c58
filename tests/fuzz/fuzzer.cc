// libFuzzer's entry. $KESTRELFS_FUZZ names the target; without it, the targets are listed. The
// target's seeds are written to the folder $KESTRELFS_FUZZ_SEEDS.
#include <cstdio>
#include <cstdlib>

#include "tests/fuzz/targets.h"

namespace {
const kestrelfs::fuzz::Target* chosen = nullptr;
}

extern "C" int LLVMFuzzerInitialize(int*, char***) {
  using kestrelfs::fuzz::Targets;
  const char* const name = std::getenv("KESTRELFS_FUZZ");
  if (name == nullptr || !Targets().contains(name)) {
    for (const auto& [known, target] : Targets()) std::puts(known.c_str());
    std::exit(name == nullptr ? 0 : 2);
  }
  chosen = &Targets().at(name);
  const char* const folder = std::getenv("KESTRELFS_FUZZ_SEEDS");
  int number = 0;
  for (const std::string& seed : folder == nullptr ? std::vector<std::string>() : chosen->seeds())
    kestrelfs::ReplaceFile(kestrelfs::Cat(folder, "/seed-", number++), seed, 0644).IgnoreError();
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  chosen->run({data, size});
  return 0;
}
