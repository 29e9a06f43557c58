#include "kestrelfs/types.h"

namespace kestrelfs::libfs {

bool LibFS_was_built_with_another_Abseil_or_std_string_so_use_kestrelfs_c_h(const absl::Status*,
                                                                            absl::string_view,
                                                                            const std::string*) {
  return true;
}

}  // namespace kestrelfs::libfs
