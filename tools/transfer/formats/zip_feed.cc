#include "tools/transfer/formats/zip_feed.h"

#include <cerrno>

namespace kestrelfs::transfer {

zip_t* ZipFeed::Open(int& code) {
  zip_source_t* const source = zip_source_function_create(Serve, this, &error_);
  zip_t* const zip =
      source == nullptr ? nullptr : zip_open_from_source(source, ZIP_RDONLY, &error_);
  code = zip_error_code_zip(&error_);
  if (zip == nullptr) zip_source_free(source);
  return zip;
}

zip_int64_t ZipFeed::Read(std::span<char> buffer) {
  size_t done = 0;
  while (done < buffer.size() && position_ < input_.size()) {
    const absl::StatusOr<std::string_view> bytes = input_.At(position_);
    if (!bytes.ok()) {
      failure_.Update(bytes.status());
      zip_error_set(&error_, ZIP_ER_READ, EIO);
      return -1;
    }
    const size_t count = bytes->copy(buffer.data() + done, buffer.size() - done);
    done += count;
    position_ += count;
  }
  return static_cast<zip_int64_t>(done);
}

zip_int64_t ZipFeed::Serve(void* self, void* data, zip_uint64_t length, zip_source_cmd_t command) {
  auto& feed = *static_cast<ZipFeed*>(self);
  switch (command) {
    case ZIP_SOURCE_SUPPORTS:
      return ZIP_SOURCE_SUPPORTS_SEEKABLE;
    case ZIP_SOURCE_OPEN:
      feed.position_ = 0;
      return 0;
    case ZIP_SOURCE_READ:
      return feed.Read({static_cast<char*>(data), length});
    case ZIP_SOURCE_SEEK: {
      const zip_int64_t offset = zip_source_seek_compute_offset(feed.position_, feed.input_.size(),
                                                                data, length, &feed.error_);
      if (offset < 0) return -1;
      feed.position_ = offset;
      return 0;
    }
    case ZIP_SOURCE_TELL:
      return static_cast<zip_int64_t>(feed.position_);
    case ZIP_SOURCE_STAT: {
      auto* const info = static_cast<zip_stat_t*>(data);
      zip_stat_init(info);
      info->valid = ZIP_STAT_SIZE;
      info->size = feed.input_.size();
      return sizeof *info;
    }
    case ZIP_SOURCE_ERROR:
      return zip_error_to_data(&feed.error_, data, length);
    default:
      return 0;  // It is closed or freed.
  }
}

}  // namespace kestrelfs::transfer
