// The bytes of an archive, before and after decompression.
#ifndef KESTRELFS_TOOLS_TRANSFER_FORMATS_BYTE_STREAM_H_
#define KESTRELFS_TOOLS_TRANSFER_FORMATS_BYTE_STREAM_H_

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/base/local_file.h"

namespace kestrelfs::transfer {

// Bytes that are read once, in order, by one thread.
class ByteStream {
 public:
  virtual ~ByteStream() = default;

  // The next bytes, which last until the next call. Empty at the end.
  virtual absl::StatusOr<std::string_view> Next() = 0;

  // Passes over up to that many bytes, if that is cheaper than reading them. Returns the count.
  virtual uint64_t Skip(uint64_t /*bytes*/) { return 0; }
};

// An archive as it is stored.
class Input : public ByteStream {
 public:
  // Quoted, for errors.
  virtual const std::string& name() const = 0;
  // The first block, or all if there is less. Only before Next.
  virtual std::string_view start() const = 0;
  // The share that has been read, if the size is known.
  virtual std::optional<double> fraction() const = 0;
};

// One that can be read anywhere.
class RandomInput : public Input {
 public:
  virtual uint64_t size() const = 0;
  // Some bytes from `offset` on, which last until the next call. Empty only at the end.
  virtual absl::StatusOr<std::string_view> At(uint64_t offset) = 0;

  absl::StatusOr<std::string_view> Next() final;
  uint64_t Skip(uint64_t bytes) final;
  std::optional<double> fraction() const final;

 private:
  uint64_t position_ = 0;
};

// A file or a pipe. Import owns it, and lends it to the source that reads it. A wait for a pipe can
// be interrupted.
class InputFile final : public Input {
 public:
  // "-" is standard input.
  static absl::StatusOr<std::unique_ptr<InputFile>> Open(const std::string& path);

  absl::StatusOr<std::string_view> Next() override;
  const std::string& name() const override { return name_; }
  std::string_view start() const override { return {buffer_.data(), buffered_}; }
  std::optional<double> fraction() const override;

  const LocalFile& file() const { return file_; }
  bool is_seekable() const { return size_.has_value(); }

 private:
  InputFile(LocalFile file, std::string name);
  absl::Status Fill(size_t at_least);

  const LocalFile file_;
  const std::string name_;
  std::optional<uint64_t> size_;
  uint64_t consumed_ = 0;
  std::string buffer_;
  size_t buffered_ = 0;
};

// Undoes gzip, bzip2, xz, zstd or lz4, and passes anything else through. Checksums are verified by
// the time that the end is reached. `input` must outlive the stream.
absl::StatusOr<std::unique_ptr<ByteStream>> Decompress(Input& input);

// Whether Decompress would change the bytes.
bool IsCompressed(const Input& input);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_FORMATS_BYTE_STREAM_H_
