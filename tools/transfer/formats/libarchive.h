// What the users of libarchive share.
#ifndef KESTRELFS_TOOLS_TRANSFER_FORMATS_LIBARCHIVE_H_
#define KESTRELFS_TOOLS_TRANSFER_FORMATS_LIBARCHIVE_H_

#include <archive.h>

#include <clocale>
#include <memory>

#include "common/base/status.h"
#include "tools/transfer/formats/byte_stream.h"

namespace kestrelfs::transfer {

using ArchivePtr = std::unique_ptr<archive, int (*)(archive*)>;

inline absl::Status ArchiveError(archive* handle) {
  const char* text = archive_error_string(handle);
  return Error(EBADMSG, text == nullptr ? "it is cut short or damaged" : text);
}

// libarchive converts names to and from the thread's locale. This fixes that for a scope.
class LocaleScope {
 public:
  explicit LocaleScope(const char* name) : locale_(newlocale(LC_CTYPE_MASK, name, nullptr)) {}
  LocaleScope(const LocaleScope&) = delete;
  LocaleScope& operator=(const LocaleScope&) = delete;
  ~LocaleScope() {
    uselocale(previous_);
    if (locale_ != nullptr) freelocale(locale_);
  }

 private:
  locale_t locale_;
  locale_t previous_ = uselocale(locale_);
};

// A libarchive reader that is fed from a stream, which must outlive it. libarchive keeps its
// address, so it must not move.
class ArchiveReader {
 public:
  explicit ArchiveReader(ByteStream& stream) : stream_(stream) {}

  archive* get() const { return handle_.get(); }

  // Choose formats and filters first.
  bool Open() {
    return archive_read_open2(get(), this, nullptr, Feed, Skip, nullptr) == ARCHIVE_OK;
  }

  // Why the last call failed.
  absl::Status Failure() const { return failure_.ok() ? ArchiveError(get()) : failure_; }

 private:
  static la_ssize_t Feed(archive*, void* self, const void** data) {
    auto& reader = *static_cast<ArchiveReader*>(self);
    const absl::StatusOr<std::string_view> bytes = reader.stream_.Next();
    reader.failure_.Update(bytes.status());
    if (!bytes.ok()) return ARCHIVE_FATAL;
    *data = bytes->data();
    return static_cast<la_ssize_t>(bytes->size());
  }

  static la_int64_t Skip(archive*, void* self, la_int64_t bytes) {
    return static_cast<la_int64_t>(static_cast<ArchiveReader*>(self)->stream_.Skip(bytes));
  }

  ByteStream& stream_;
  absl::Status failure_;
  const ArchivePtr handle_{archive_read_new(), archive_read_free};
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_FORMATS_LIBARCHIVE_H_
