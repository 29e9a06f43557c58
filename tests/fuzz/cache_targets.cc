// A node cache's files. Whatever they hold, a read gives the right bytes.
#include <fcntl.h>

#include <filesystem>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "libfs/cache/read_through.h"
#include "tests/fuzz/targets.h"

namespace kestrelfs::fuzz {

namespace {

void ReadBlobs(const std::string& folder, uint32_t first) {
  constexpr uint32_t kBlobs = 12;
  constexpr uint32_t kBytes = 5000;
  const auto cache = libfs::NodeCache::Open(folder, kMiB);
  if (!cache.ok()) return Require(ErrorNumber(cache.status()) == ENOTSUP, "only a newer format");
  std::vector<std::string> buffers(kBlobs, std::string(kBytes, '\0'));
  std::vector<rpc::BlobJob> jobs;
  jobs.reserve(kBlobs);
  for (uint32_t i = 0; i < kBlobs; ++i)
    jobs.push_back(
        {.id = {1, first + i}, .size = kBytes, .length = kBytes, .into = buffers[i].data()});
  ReadThrough(**cache, 1, jobs, [](std::span<rpc::BlobJob> gets) {
    for (const rpc::BlobJob& get : gets) std::fill_n(get.into, get.length, get.id.low);
  });
  for (uint32_t i = 0; i < kBlobs; ++i) {
    Require(jobs[i].status.ok() && buffers[i] == std::string(kBytes, static_cast<char>(first + i)),
            "the cache gave wrong bytes");
  }
}

// A checksum would stop the fuzzer at the header.
void RepairHeader(const LocalFile& index) {
  auto header = libfs::ReadRecord<libfs::CacheHeader>(index, 0);
  header.crc = 0;
  header.crc = Crc32c({reinterpret_cast<const char*>(&header), sizeof header});
  libfs::WriteRecord(index, 0, header);
}

// The input is changes of four bytes each: a file, an offset, and the byte to put there.
void DamageAndRead(std::string_view input) {
  std::string folder = std::filesystem::temp_directory_path() / "kestrelfs-fuzz-XXXXXX";
  Require(mkdtemp(folder.data()) != nullptr, "mkdtemp failed");
  ReadBlobs(folder, 1);
  auto open = [&](const char* name) {
    return OrDie(LocalFile::Open(Cat(folder, "/uid-", geteuid(), "/", name), O_RDWR));
  };
  const std::array files = {open("index"), open("segments"), open("data")};
  for (; input.size() >= 4; input.remove_prefix(4)) {
    const uint32_t change = Decoder(input).U32();
    files[(change >> 24) % 3].WriteAt(input.substr(3, 1), change >> 8 & 0xffff).IgnoreError();
  }
  RepairHeader(files[0]);
  for (const uint32_t first : {7, 1}) ReadBlobs(folder, first);
  std::filesystem::remove_all(folder);
}

const Registration kNodeCache("node_cache",
                              {DamageAndRead, [] {
                                 std::vector<std::string> seeds;
                                 for (uint32_t offset = 7; offset < sizeof(libfs::CacheHeader);
                                      offset += 4)
                                   AppendU32(seeds.emplace_back(), offset << 8 | 0xff);
                                 for (const uint32_t change : {0x500cffU, 0x10014ffU, 0x2000901U})
                                   AppendU32(seeds.emplace_back(), change);
                                 return seeds;
                               }});

}  // namespace

}  // namespace kestrelfs::fuzz
