#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_CONVERSION_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_CONVERSION_H_

#include <memory>
#include <string_view>

#include "frontends/archive/archive.h"

namespace kestrelfs::archive::live {

// Opens the archive at or above the URL, and makes it writable for good if it is not yet: movers
// and earlier releases then refuse it. Where there is nothing at all, it makes an empty one.
absl::StatusOr<std::unique_ptr<Archive>> OpenWritable(std::string_view url);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_CONVERSION_H_
