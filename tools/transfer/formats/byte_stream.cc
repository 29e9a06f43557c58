#include "tools/transfer/formats/byte_stream.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <algorithm>
#include <array>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "tools/transfer/formats/libarchive.h"

namespace kestrelfs::transfer {

namespace {

constexpr size_t kChunkBytes = 256 * kKiB;
constexpr size_t kTarBlockBytes = 512;
constexpr std::string_view kGzipMagic = "\x1f\x8b";

// It starts with a name, which may look like anything.
bool IsPlainTar(std::string_view start) {
  return start.size() >= kTarBlockBytes && start.substr(257, 5) == "ustar";
}

// Undoes gzip with zlib, because libarchive does not verify gzip's checksums.
class GzipStream final : public ByteStream {
 public:
  explicit GzipStream(ByteStream& input) : input_(input) {
    Require(inflateInit2(&zlib_, 16 + MAX_WBITS) == Z_OK, "out of memory");
  }
  GzipStream(const GzipStream&) = delete;
  GzipStream& operator=(const GzipStream&) = delete;
  ~GzipStream() override { inflateEnd(&zlib_); }

  absl::StatusOr<std::string_view> Next() override {
    zlib_.next_out = reinterpret_cast<Bytef*>(output_.data());
    zlib_.avail_out = output_.size();
    while (zlib_.avail_out == output_.size()) {
      if (zlib_.avail_in == 0) {
        KFS_ASSIGN_OR_RETURN(const std::string_view bytes, input_.Next());
        zlib_.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(bytes.data()));
        zlib_.avail_in = bytes.size();
        if (bytes.empty() && !in_member_) break;
      }
      if (!in_member_ && static_cast<char>(*zlib_.next_in) != kGzipMagic[0]) {
        zlib_.avail_in = 0;  // Padding, which gzip passes over too.
        continue;
      }
      const int code = inflate(&zlib_, Z_NO_FLUSH);
      if (code == Z_BUF_ERROR) return Error(EBADMSG, "the gzip data is truncated");
      if (code != Z_OK && code != Z_STREAM_END)
        return Error(EBADMSG, Cat("the gzip data is damaged: ", zlib_.msg ? zlib_.msg : "?"));
      in_member_ = code == Z_OK;
      if (!in_member_) inflateReset(&zlib_);
    }
    return std::string_view(output_.data(), output_.size() - zlib_.avail_out);
  }

 private:
  ByteStream& input_;
  z_stream zlib_{};
  bool in_member_ = false;
  std::string output_ = std::string(kChunkBytes, '\0');
};

// Undoes the other compressions with libarchive, or passes plain bytes through. Open comes first.
class FilteredStream final : public ByteStream {
 public:
  explicit FilteredStream(ByteStream& input) : reader_(input) {}

  absl::Status Open(bool filtered) {
    for (const auto support : {archive_read_support_filter_bzip2, archive_read_support_filter_lz4,
                               archive_read_support_filter_xz, archive_read_support_filter_zstd}) {
      if (filtered) support(reader_.get());
    }
    archive_read_support_format_raw(reader_.get());
    archive_entry* whole = nullptr;
    const bool opened =
        reader_.Open() && archive_read_next_header(reader_.get(), &whole) == ARCHIVE_OK;
    return opened ? absl::OkStatus() : reader_.Failure();
  }

  absl::StatusOr<std::string_view> Next() override {
    const void* data = nullptr;
    size_t size = 0;
    la_int64_t offset = 0;
    const int code = archive_read_data_block(reader_.get(), &data, &size, &offset);
    if (code == ARCHIVE_EOF) return std::string_view();
    if (code != ARCHIVE_OK) return reader_.Failure();
    return std::string_view(static_cast<const char*>(data), size);
  }

 private:
  ArchiveReader reader_;
};

}  // namespace

InputFile::InputFile(LocalFile file, std::string name)
    : file_(std::move(file)), name_(std::move(name)), buffer_(kChunkBytes, '\0') {
  struct stat info;
  if (fstat(file_.fd(), &info) == 0 && S_ISREG(info.st_mode)) size_ = info.st_size;
}

absl::StatusOr<std::unique_ptr<InputFile>> InputFile::Open(const std::string& path) {
  const bool standard = path == "-";
  if (standard && isatty(STDIN_FILENO) != 0)
    return Error(EINVAL, "standard input is a terminal; pipe an archive into it");
  KFS_ASSIGN_OR_RETURN(LocalFile file, standard ? LocalFile::Duplicate(STDIN_FILENO, path)
                                                : LocalFile::Open(path, O_RDONLY));
  std::unique_ptr<InputFile> input(
      new InputFile(std::move(file), standard ? "standard input" : Quote(path)));
  KFS_RETURN_IF_ERROR(Annotate(input->Fill(kTarBlockBytes), input->name()));
  if (input->start().empty()) return Error(EBADMSG, Cat(input->name(), " is empty"));
  return input;
}

absl::Status InputFile::Fill(size_t at_least) {
  while (buffered_ < at_least) {
    if (InterruptScope::Poll()) return Error(EINTR);
    pollfd wanted{.fd = file_.fd(), .events = POLLIN};
    if (!size_ && poll(&wanted, 1, kInterruptPeriod.count()) <= 0) continue;
    const ssize_t count = read(file_.fd(), &buffer_[buffered_], buffer_.size() - buffered_);
    if (count == 0) break;
    if (count < 0 && errno != EINTR && errno != EAGAIN) return Error(errno);
    buffered_ += std::max<ssize_t>(count, 0);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::string_view> InputFile::Next() {
  KFS_RETURN_IF_ERROR(Fill(1));
  consumed_ += buffered_;
  return std::string_view(buffer_.data(), std::exchange(buffered_, 0));
}

std::optional<double> InputFile::fraction() const {
  if (!size_) return std::nullopt;
  return consumed_ >= *size_ ? 1 : static_cast<double>(consumed_) / static_cast<double>(*size_);
}

absl::StatusOr<std::string_view> RandomInput::Next() {
  KFS_ASSIGN_OR_RETURN(const std::string_view bytes, At(position_));
  position_ += bytes.size();
  return bytes;
}

uint64_t RandomInput::Skip(uint64_t bytes) {
  bytes = std::min(bytes, size() - position_);
  position_ += bytes;
  return bytes;
}

std::optional<double> RandomInput::fraction() const {
  return position_ >= size() ? 1 : static_cast<double>(position_) / static_cast<double>(size());
}

bool IsCompressed(const Input& input) {
  constexpr std::array<std::string_view, 5> kMagics = {kGzipMagic, "BZh", "\xfd\x37zXZ",
                                                       "\x28\xb5\x2f\xfd", "\x04\x22\x4d\x18"};
  return !IsPlainTar(input.start()) && std::ranges::any_of(kMagics, [&](std::string_view magic) {
    return input.start().starts_with(magic);
  });
}

absl::StatusOr<std::unique_ptr<ByteStream>> Decompress(Input& input) {
  const bool plain = IsPlainTar(input.start());
  if (!plain && input.start().starts_with(kGzipMagic)) return std::make_unique<GzipStream>(input);
  auto stream = std::make_unique<FilteredStream>(input);
  KFS_RETURN_IF_ERROR(stream->Open(!plain));
  return stream;
}

}  // namespace kestrelfs::transfer
