#ifndef KESTRELFS_BENCHMARKS_TCP_LOOP_H_
#define KESTRELFS_BENCHMARKS_TCP_LOOP_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <thread>

#include "common/base/local_file.h"

namespace kestrelfs::benchmarks {

// The limit that the machine sets: a thread that answers a batch of offsets with one sendfile call
// each, over loopback. No names, no permissions, no checksums. It owns that thread, and takes one
// caller at a time. Any failure stops the process.
class TcpLoop {
 public:
  // `file` holds items of `item_bytes`, end to end, and must outlive the loop. With a folder from
  // `kestrelfs certs`, the items are read and sent through OpenSSL, with the data nodes' cipher.
  TcpLoop(const LocalFile& file, size_t item_bytes, const std::string& certificates = "");
  ~TcpLoop();

  // Reads a batch of items into `into`, end to end.
  void Read(std::span<const uint32_t> items, std::span<char> into) const;

 private:
  class End;

  std::unique_ptr<End> client_;
  std::thread server_;
};

}  // namespace kestrelfs::benchmarks

#endif  // KESTRELFS_BENCHMARKS_TCP_LOOP_H_
