#include "common/base/checksum.h"

#include <isa-l/crc.h>

#include "common/base/limits.h"

namespace kestrelfs {

uint32_t Crc32c(std::string_view bytes, uint32_t previous) {
  uint32_t state = ~previous;
  while (!bytes.empty()) {
    const std::string_view part = bytes.substr(0, kGiB);  // ISA-L takes an int.
    state = crc32_iscsi(reinterpret_cast<unsigned char*>(const_cast<char*>(part.data())),
                        static_cast<int>(part.size()), state);
    bytes.remove_prefix(part.size());
  }
  return ~state;
}

}  // namespace kestrelfs
