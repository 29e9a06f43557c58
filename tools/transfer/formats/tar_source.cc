#include <archive_entry.h>

#include <map>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "common/base/strings.h"
#include "tools/transfer/formats/libarchive.h"
#include "tools/transfer/source.h"

namespace kestrelfs::transfer {

namespace {

std::string WithoutPercentEscapes(std::string_view name) {
  std::string plain;
  for (size_t i = 0; i < name.size(); ++i) {
    const bool escape = name[i] == '%' && i + 2 < name.size() &&
                        absl::ascii_isxdigit(name[i + 1]) && absl::ascii_isxdigit(name[i + 2]);
    plain += escape ? absl::HexStringToBytes(ToAbsl(name.substr(i + 1, 2)))[0] : name[i];
    if (escape) i += 2;
  }
  return plain;
}

// GNU tar and libarchive both write the name in a SCHILY.xattr record with %XX escapes, and
// libarchive reads it as it stands. bsdtar adds a second record, whose name comes decoded.
std::vector<Xattr> XattrsOf(archive_entry* header) {
  std::map<std::string, std::string_view> found;
  archive_entry_xattr_reset(header);
  const char* name = nullptr;
  const void* value = nullptr;
  size_t size = 0;
  while (archive_entry_xattr_next(header, &name, &value, &size) == ARCHIVE_OK)
    found.try_emplace(name, static_cast<const char*>(value), size);

  std::map<std::string, std::string_view> decoded;
  for (const auto& [written, bytes] : found) {
    if (std::string plain = WithoutPercentEscapes(written); plain != written)
      decoded.emplace(std::move(plain), bytes);
  }
  std::map<std::string, std::string_view> unique;
  for (const auto& [written, bytes] : found) {
    const auto twin = decoded.find(written);
    if (twin == decoded.end() || twin->second != bytes)
      unique.emplace(WithoutPercentEscapes(written), bytes);
  }
  std::vector<Xattr> xattrs;
  xattrs.reserve(unique.size());
  for (const auto& [plain, bytes] : unique) xattrs.push_back({plain, std::string(bytes)});
  return xattrs;
}

// Reads a tar in one pass, so an entry's bytes can be had only during its visit. Open comes first.
class TarSource final : public Source {
 public:
  TarSource(Input& input, std::unique_ptr<ByteStream> stream, NameDecoder& names)
      : input_(input), stream_(std::move(stream)), names_(names) {}
  // It locates the entries, and passes over their bytes.
  TarSource(RandomInput& input, NameDecoder& names)
      : input_(input), names_(names), input_size_(input.size()) {}

  absl::Status Open() {
    archive_read_support_format_tar(reader_.get());
    if (reader_.Open()) return absl::OkStatus();
    return Annotate(reader_.Failure(),
                    Cat(input_.name(), " is not a folder, nor a whole tar or zip archive"));
  }

  absl::Status ForEach(Visit visit) override {
    const Reader read = [this](std::span<char> buffer) { return Read(buffer); };
    for (;;) {
      Entry entry;
      const absl::StatusOr<bool> found = NextHeader(entry);
      if (!found.ok()) return Locate(found.status(), "after");
      if (!*found) return Locate(CheckEnd(), "after");
      name_ = entry.name;
      size_ = entry.size;
      position_ = 0;
      block_ = {};
      block_offset_ = 0;
      KFS_RETURN_IF_ERROR(visit(std::move(entry), read));
    }
  }

  TransferProgress Progress(const TransferCounts& done) override {
    return {.done = done, .fraction = input_.fraction()};
  }

 private:
  absl::Status Locate(const absl::Status& cause, std::string_view where) const {
    if (name_.empty()) return Annotate(cause, input_.name());
    return Annotate(cause, Cat(input_.name(), ", ", where, " ", Quote(name_)));
  }

  // In the C locale, libarchive fails to convert a name that is not ASCII, warns, and keeps its
  // bytes, as GNU tar does. In a UTF-8 locale it would compose the accents that macOS leaves apart.
  absl::StatusOr<bool> NextHeader(Entry& entry) {
    const LocaleScope locale("C");
    archive_entry* header = nullptr;
    const int code = archive_read_next_header(reader_.get(), &header);
    if (code == ARCHIVE_EOF) return false;
    if (code != ARCHIVE_OK) {
      absl::Status failure = reader_.Failure();
      if (code != ARCHIVE_WARN || failure.message().find("converted") == absl::string_view::npos)
        return failure;
    }
    auto decode = [this](const char* name) { return names_.Decode(name == nullptr ? "" : name); };
    const char* const repeated = archive_entry_hardlink(header);
    KFS_ASSIGN_OR_RETURN(entry.name, decode(archive_entry_pathname(header)));
    KFS_ASSIGN_OR_RETURN(entry.original, decode(repeated));
    KFS_ASSIGN_OR_RETURN(entry.link, decode(repeated ? nullptr : archive_entry_symlink(header)));
    entry.mode = repeated ? S_IFREG | archive_entry_perm(header) : archive_entry_mode(header);
    entry.size = archive_entry_size(header);
    entry.mtime_ns = ToNanos(archive_entry_mtime(header), archive_entry_mtime_nsec(header));
    entry.uid = archive_entry_uid(header);
    entry.gid = archive_entry_gid(header);
    entry.xattrs = XattrsOf(header);
    if (input_size_ && archive_entry_sparse_count(header) == 0) {
      entry.offset = archive_filter_bytes(reader_.get(), 0);
      if (S_ISREG(entry.mode) && entry.size > *input_size_ - *entry.offset)
        return Error(EBADMSG, Cat("the archive is truncated in ", Quote(entry.name)));
    }
    return true;
  }

  // A sparse file's blocks have gaps between them, and after the last.
  absl::StatusOr<size_t> Read(std::span<char> buffer) {
    buffer = buffer.first(std::min<uint64_t>(buffer.size(), size_ - position_));
    for (std::span<char> rest = buffer; !rest.empty();) {
      size_t count = std::min<uint64_t>(rest.size(), block_offset_ - position_);
      if (count > 0) {
        std::fill_n(rest.begin(), count, '\0');
      } else if (block_.empty()) {
        KFS_RETURN_IF_ERROR(Locate(NextBlock(), "in"));
      } else {
        count = block_.copy(rest.data(), rest.size());
        block_.remove_prefix(count);
        block_offset_ += count;
      }
      position_ += count;
      rest = rest.subspan(count);
    }
    return buffer.size();
  }

  absl::Status NextBlock() {
    const void* data = nullptr;
    size_t size = 0;
    la_int64_t offset = 0;
    const int code = archive_read_data_block(reader_.get(), &data, &size, &offset);
    if (code != ARCHIVE_OK && code != ARCHIVE_EOF) return reader_.Failure();
    block_ = {static_cast<const char*>(data), code == ARCHIVE_EOF ? 0 : size};
    block_offset_ = code == ARCHIVE_EOF ? size_ : offset;
    return block_offset_ < position_ ? Error(EBADMSG, "its blocks overlap") : absl::OkStatus();
  }

  // The compression's checksum comes after the tar's own end.
  absl::Status CheckEnd() {
    if (archive_filter_bytes(reader_.get(), 0) == archive_read_header_position(reader_.get()))
      return Error(EBADMSG, "the archive is truncated: its end mark is missing");
    while (stream_ != nullptr) {
      KFS_ASSIGN_OR_RETURN(const std::string_view rest, stream_->Next());
      if (rest.empty()) break;
    }
    return absl::OkStatus();
  }

  Input& input_;
  const std::unique_ptr<ByteStream> stream_;
  NameDecoder& names_;
  const std::optional<uint64_t> input_size_;
  ArchiveReader reader_{stream_ != nullptr ? *stream_ : input_};

  // Of the current entry.
  std::string name_;
  uint64_t size_ = 0;
  uint64_t position_ = 0;
  std::string_view block_;
  uint64_t block_offset_ = 0;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Source>> OpenTar(Input& input, NameDecoder& names) {
  absl::StatusOr<std::unique_ptr<ByteStream>> stream = Decompress(input);
  if (!stream.ok()) return Annotate(stream.status(), input.name());
  auto source = std::make_unique<TarSource>(input, *std::move(stream), names);
  KFS_RETURN_IF_ERROR(source->Open());
  return source;
}

absl::StatusOr<std::unique_ptr<Source>> LocateInTar(RandomInput& input, NameDecoder& names) {
  if (IsCompressed(input))
    return Error(ENOTSUP,
                 Cat(input.name(),
                     " is compressed, so its members are no ranges of it and "
                     "cannot be linked; extract it without a link, or store it as a plain tar"));
  auto source = std::make_unique<TarSource>(input, names);
  KFS_RETURN_IF_ERROR(source->Open());
  return source;
}

}  // namespace kestrelfs::transfer
