// Reads a zip as Info-ZIP's unzip does. It uses libzip, because libarchive changes or loses names
// that are not ASCII, depending on the locale.
#include <fcntl.h>
#include <unistd.h>
#include <zip.h>
#include <zlib.h>

#include <cstdlib>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "libfs/namespace/context.h"
#include "tools/transfer/formats/inflate64.h"
#include "tools/transfer/formats/zip_feed.h"
#include "tools/transfer/source.h"

namespace kestrelfs::transfer {

namespace {

using ZipPtr = std::unique_ptr<zip_t, void (*)(zip_t*)>;

// A zip's directory is at its end, so a pipe must land on disk first.
absl::StatusOr<LocalFile> Spool(InputFile& input) {
  const char* const folder = std::getenv("TMPDIR");
  KFS_ASSIGN_OR_RETURN(LocalFile spool,
                       LocalFile::Open(folder == nullptr ? "/tmp" : folder, O_TMPFILE | O_RDWR));
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const std::string_view bytes, input.Next());
    if (bytes.empty()) return spool;
    KFS_RETURN_IF_ERROR(spool.Write(bytes));
  }
}

absl::Status NoZip(int code) {
  if (code == ZIP_ER_NOZIP) return Error(EBADMSG, "the zip is truncated: its directory is missing");
  zip_error_t error;
  zip_error_init_with_code(&error, code);
  absl::Status failure = Error(EBADMSG, zip_error_strerror(&error));
  zip_error_fini(&error);
  return failure;
}

absl::StatusOr<ZipPtr> OpenDirectory(const LocalFile& file) {
  const int fd = fcntl(file.fd(), F_DUPFD_CLOEXEC, 0);
  if (fd < 0 || lseek(fd, 0, SEEK_SET) != 0) return Error(errno);
  int code = 0;
  ZipPtr zip(zip_fdopen(fd, 0, &code), zip_discard);
  if (zip != nullptr) return zip;
  close(fd);
  return NoZip(code);
}

// One entry's bytes, checked against its size and CRC. It borrows the zip and `info`, for one
// visit.
class ZipMember {
 public:
  ZipMember(zip_t* zip, const zip_stat_t& info) : zip_(zip), info_(info) {}

  absl::StatusOr<size_t> Read(std::span<char> buffer) {
    if (file_ == nullptr) KFS_RETURN_IF_ERROR(Open());
    KFS_ASSIGN_OR_RETURN(const size_t count, wide_ ? wide_->Read(buffer) : ReadFromZip(buffer));
    size_ += count;
    if (wide_) crc_ = crc32_z(crc_, reinterpret_cast<const Bytef*>(buffer.data()), count);
    const bool whole = size_ == info_.size && (!wide_ || crc_ == info_.crc);
    if (size_ > info_.size || (count < buffer.size() && !whole))
      return Error(EBADMSG, "its size or checksum is wrong");
    return count;
  }

 private:
  absl::Status Open() {
    if (info_.encryption_method != ZIP_EM_NONE)
      return Error(ENOTSUP, "it is encrypted; unzip the archive, and import the folder");
    if (info_.comp_method == ZIP_CM_DEFLATE64)
      wide_.emplace([this](std::span<char> buffer) { return ReadFromZip(buffer); });
    file_.reset(zip_fopen_index(zip_, info_.index, wide_ ? ZIP_FL_COMPRESSED : 0));
    return file_ == nullptr ? Error(EBADMSG, zip_strerror(zip_)) : absl::OkStatus();
  }

  absl::StatusOr<size_t> ReadFromZip(std::span<char> buffer) {
    size_t done = 0;
    for (zip_int64_t count = 1; count > 0 && done < buffer.size(); done += count) {
      count = zip_fread(file_.get(), buffer.data() + done, buffer.size() - done);
      if (count < 0) return Error(EBADMSG, zip_file_strerror(file_.get()));
    }
    return done;
  }

  zip_t* const zip_;
  const zip_stat_t& info_;
  std::unique_ptr<zip_file_t, int (*)(zip_file_t*)> file_{nullptr, zip_fclose};
  std::optional<Inflate64> wide_;
  uint64_t size_ = 0;
  uLong crc_ = 0;
};

// Reads a zip's entries in the order of its directory.
class ZipSource final : public Source {
 public:
  ZipSource(std::string name, ZipPtr zip, NameDecoder& names)
      : name_(std::move(name)), zip_(std::move(zip)), names_(names) {}
  // With `located_in`, the size of the feed's input, it locates the entries.
  ZipSource(std::string name, std::unique_ptr<ZipFeed> feed, ZipPtr zip, NameDecoder& names,
            std::optional<uint64_t> located_in)
      : name_(std::move(name)),
        feed_(std::move(feed)),
        zip_(std::move(zip)),
        names_(names),
        located_in_(located_in) {}

  absl::Status ForEach(Visit visit) override {
    for (; index_ < count_; ++index_) {
      zip_stat_t info;
      if (zip_stat_index(zip_.get(), index_, ZIP_FL_ENC_RAW, &info) != 0)
        return Annotate(Error(EBADMSG, zip_strerror(zip_.get())), name_);
      ZipMember member(zip_.get(), info);
      const Reader read = [&](std::span<char> buffer) -> absl::StatusOr<size_t> {
        absl::StatusOr<size_t> count = member.Read(buffer);
        if (feed_ != nullptr) KFS_RETURN_IF_ERROR(feed_->failure());
        if (!count.ok()) return Annotate(count.status(), Cat(name_, ", in ", Quote(info.name)));
        return count;
      };
      Entry entry{.size = info.size, .mtime_ns = ToNanos(UnixTime().value_or(info.mtime))};
      KFS_RETURN_IF_ERROR(Annotate(Describe(info.name, entry), name_));
      if (S_ISLNK(entry.mode)) {
        entry.link.resize(std::min<uint64_t>(entry.size + 1, kMaxPathBytes));
        KFS_ASSIGN_OR_RETURN(const size_t length, read(entry.link));
        entry.link.resize(length);
      }
      if (located_in_ && S_ISREG(entry.mode)) KFS_RETURN_IF_ERROR(Locate(info, read, entry));
      KFS_RETURN_IF_ERROR(visit(std::move(entry), read));
    }
    return absl::OkStatus();
  }

  TransferProgress Progress(const TransferCounts& done) override {
    const auto entries = static_cast<double>(count_);
    return {.done = done, .fraction = count_ == 0 ? 1 : static_cast<double>(index_) / entries};
  }

 private:
  // libzip does not tell where an entry's bytes start, but shows it by reading the first.
  absl::Status Locate(const zip_stat_t& info, const Reader& read, Entry& entry) {
    if (info.size == 0) entry.offset = 0;
    if (info.size == 0 || info.comp_method != ZIP_CM_STORE || info.comp_size != info.size ||
        info.encryption_method != ZIP_EM_NONE)
      return absl::OkStatus();
    char first = 0;
    KFS_RETURN_IF_ERROR(read({&first, 1}).status());
    entry.offset = feed_->position() - 1;
    if (entry.size <= located_in_.value_or(0) - *entry.offset) return absl::OkStatus();
    return Error(EBADMSG, Cat(name_, " is truncated in ", Quote(info.name)));
  }

  absl::Status Describe(const std::string& raw_name, Entry& entry) {
    zip_uint8_t system = 0;
    zip_uint32_t attributes = 0;
    zip_file_get_external_attributes(zip_.get(), index_, 0, &system, &attributes);
    // To libzip, an unmarked name is CP437, so only a marked or an ASCII one stays as it is.
    const char* const strict = zip_get_name(zip_.get(), index_, ZIP_FL_ENC_STRICT);
    entry.name = raw_name;
    if (strict == nullptr || raw_name != strict) {
      KFS_ASSIGN_OR_RETURN(entry.name, names_.Decode(raw_name));
    }
    const bool from_unix = system == ZIP_OPSYS_UNIX || system == ZIP_OPSYS_OS_X;
    // In Shift JIS and GBK, the byte of a backslash can be half of a character.
    if (!from_unix && entry.name.find('/') == std::string::npos && IsUtf8(entry.name))
      std::replace(entry.name.begin(), entry.name.end(), '\\', '/');

    const uint32_t stored = from_unix ? attributes >> 16 : 0;
    const bool directory = entry.name.ends_with('/') || S_ISDIR(stored);
    const bool read_only = (attributes & 1) != 0;
    const uint32_t usual = (directory ? 0777 : read_only ? 0444 : 0666) & ~umask_;
    entry.mode = (directory         ? S_IFDIR
                  : S_ISLNK(stored) ? S_IFLNK
                                    : S_IFREG) |
                 (stored == 0 ? usual : stored & ACCESSPERMS);
    return absl::OkStatus();
  }

  // The header's own time is local, and even. Info-ZIP and macOS add one that is neither.
  std::optional<int64_t> UnixTime() const {
    struct Field {
      zip_uint16_t id;
      size_t offset;
    };
    for (const auto [id, offset] : {Field{0x5455, 1}, Field{0x5855, 4}}) {
      zip_uint16_t size = 0;
      const zip_uint8_t* data =
          zip_file_extra_field_get_by_id(zip_.get(), index_, id, 0, &size, ZIP_FL_CENTRAL);
      if (data == nullptr || size < offset + 4 || (offset == 1 && (data[0] & 1) == 0)) continue;
      uint32_t seconds = 0;
      std::memcpy(&seconds, data + offset, sizeof seconds);
      return static_cast<int32_t>(le32toh(seconds));
    }
    return std::nullopt;
  }

  const std::string name_;
  const std::unique_ptr<ZipFeed> feed_;  // Null for a local file.
  const ZipPtr zip_;
  NameDecoder& names_;
  const std::optional<uint64_t> located_in_;
  const uint32_t umask_ = libfs::ProcessUmask();
  const uint64_t count_ = zip_get_num_entries(zip_.get(), 0);
  uint64_t index_ = 0;
};

absl::StatusOr<ZipPtr> OpenDirectory(InputFile& input) {
  if (input.is_seekable()) return OpenDirectory(input.file());
  KFS_ASSIGN_OR_RETURN(const LocalFile spool, Spool(input));
  return OpenDirectory(spool);
}

}  // namespace

bool LooksLikeZip(std::string_view start) {
  return start.starts_with("PK\3\4") || start.starts_with("PK\5\6") || start.starts_with("PK\7\10");
}

absl::StatusOr<std::unique_ptr<Source>> OpenZip(InputFile& input, NameDecoder& names) {
  absl::StatusOr<ZipPtr> zip = OpenDirectory(input);
  if (!zip.ok()) return Annotate(zip.status(), input.name());
  return std::make_unique<ZipSource>(input.name(), *std::move(zip), names);
}

absl::StatusOr<std::unique_ptr<Source>> OpenZipAt(RandomInput& input, NameDecoder& names,
                                                  bool locate) {
  auto feed = std::make_unique<ZipFeed>(input);
  int code = 0;
  ZipPtr zip(feed->Open(code), zip_discard);
  KFS_RETURN_IF_ERROR(feed->failure());
  if (zip == nullptr) return Annotate(NoZip(code), input.name());
  return std::make_unique<ZipSource>(input.name(), std::move(feed), std::move(zip), names,
                                     locate ? std::optional(input.size()) : std::nullopt);
}

}  // namespace kestrelfs::transfer
