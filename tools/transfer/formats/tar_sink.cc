#include <archive_entry.h>

#include <array>
#include <filesystem>

#include "absl/strings/match.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "tools/transfer/formats/libarchive.h"
#include "tools/transfer/pending_name.h"
#include "tools/transfer/sink.h"

namespace kestrelfs::transfer {

namespace {

struct TarKind {
  absl::string_view suffix;
  int (*add_filter)(archive*);
};

constexpr std::array<TarKind, 6> kTarKinds = {{{".tar", archive_write_add_filter_none},
                                               {".tar.gz", archive_write_add_filter_gzip},
                                               {".tgz", archive_write_add_filter_gzip},
                                               {".tar.bz2", archive_write_add_filter_bzip2},
                                               {".tar.xz", archive_write_add_filter_xz},
                                               {".tar.zst", archive_write_add_filter_zstd}}};

// Writes a tar in POSIX's pax format, which has room for any name, size and time. Open comes first.
// A named tar appears only at Finish.
class TarSink final : public Sink {
 public:
  // Without a name, `file` is standard output.
  TarSink(std::unique_ptr<PendingName> name, LocalFile file)
      : name_(std::move(name)), file_(std::move(file)) {}

  // An unfinished archive must not get the end mark that would make it look whole.
  ~TarSink() override {
    failure_.Update(Error(ECANCELED));
    if (finished_) return;
    // Or libarchive would first compress zeros for all the rest of the file that it is in.
    archive_write_fail(tar_.get());
    archive_write_close(tar_.get());
  }

  absl::Status Open(const TarKind& kind) {
    KFS_RETURN_IF_ERROR(Check(kind.add_filter(tar_.get())));
    archive_write_set_format_pax(tar_.get());
    // By default each attribute is written twice, and GNU tar warns of the other form.
    KFS_RETURN_IF_ERROR(
        Check(archive_write_set_format_option(tar_.get(), "pax", "xattrheader", "SCHILY")));
    archive_write_set_bytes_per_block(tar_.get(), 256 * kKiB);
    archive_write_set_bytes_in_last_block(tar_.get(), 1);
    return Check(archive_write_open(tar_.get(), this, nullptr, Emit, nullptr));
  }

  absl::Status Add(const Entry& entry) override {
    // Under this locale, a name that is not UTF-8 is marked as binary, with a warning.
    const LocaleScope locale("C.UTF-8");
    const std::unique_ptr<archive_entry, void (*)(archive_entry*)> owned(archive_entry_new(),
                                                                         archive_entry_free);
    archive_entry* const header = owned.get();
    const timespec mtime = ToTimespec(Duration(entry.mtime_ns));
    const bool has_data = S_ISREG(entry.mode) && !entry.is_hard_link();
    archive_entry_copy_pathname(header, entry.name.c_str());
    archive_entry_set_mode(header, entry.mode);
    archive_entry_set_size(header, has_data ? static_cast<int64_t>(entry.size) : 0);
    archive_entry_set_mtime(header, mtime.tv_sec, mtime.tv_nsec);
    archive_entry_set_uid(header, entry.uid.value_or(0));
    archive_entry_set_gid(header, entry.gid.value_or(0));
    if (entry.is_hard_link()) {
      archive_entry_copy_hardlink(header, entry.original.c_str());
    } else if (S_ISLNK(entry.mode)) {
      archive_entry_copy_symlink(header, entry.link.c_str());
    }
    for (const auto& [name, value] : entry.xattrs)
      archive_entry_xattr_add_entry(header, name.c_str(), value.data(), value.size());
    return Check(archive_write_header(tar_.get(), header));
  }

  absl::Status AddFile(const Entry& entry, const Fill& fill) override {
    KFS_RETURN_IF_ERROR(Add(entry));
    return fill([this](std::string_view bytes) {
      constexpr size_t kPieceBytes = 64 * kKiB;  // xz takes seconds over a whole small file.
      for (size_t at = 0; at < bytes.size(); at += kPieceBytes) {
        if (InterruptScope::Poll()) return Error(EINTR);
        const std::string_view piece = bytes.substr(at, kPieceBytes);
        KFS_RETURN_IF_ERROR(Check(archive_write_data(tar_.get(), piece.data(), piece.size())));
      }
      return absl::OkStatus();
    });
  }

  absl::Status Finish() override {
    finished_ = true;
    KFS_RETURN_IF_ERROR(Check(archive_write_close(tar_.get())));
    if (name_ == nullptr) return absl::OkStatus();
    KFS_RETURN_IF_ERROR(file_.Sync());
    KFS_RETURN_IF_ERROR(name_->Publish());
    return SyncFolder(std::filesystem::absolute(name_->temporary()).parent_path());
  }

 private:
  static la_ssize_t Emit(archive*, void* self, const void* data, size_t size) {
    auto& sink = *static_cast<TarSink*>(self);
    if (sink.failure_.ok())
      sink.failure_ = sink.file_.Write({static_cast<const char*>(data), size});
    return sink.failure_.ok() ? static_cast<la_ssize_t>(size) : -1;
  }

  absl::Status Check(la_ssize_t code) const {
    KFS_RETURN_IF_ERROR(failure_);
    return code >= 0 || code == ARCHIVE_WARN ? absl::OkStatus() : ArchiveError(tar_.get());
  }

  const std::unique_ptr<PendingName> name_;
  const LocalFile file_;
  absl::Status failure_;
  bool finished_ = false;
  const ArchivePtr tar_{archive_write_new(), archive_write_free};
};

absl::StatusOr<std::unique_ptr<Sink>> OpenTarSink(const std::string& path, const TarKind& kind) {
  auto name = path == "-" ? nullptr : std::make_unique<PendingName>(path);
  KFS_ASSIGN_OR_RETURN(
      LocalFile file, name ? name->Create(DEFFILEMODE) : LocalFile::Duplicate(STDOUT_FILENO, path));
  auto sink = std::make_unique<TarSink>(std::move(name), std::move(file));
  KFS_RETURN_IF_ERROR(sink->Open(kind));
  return sink;
}

}  // namespace

absl::StatusOr<std::unique_ptr<Sink>> MakeTarSink(const std::string& path) {
  if (path == "-") {
    if (isatty(STDOUT_FILENO) != 0)
      return Error(EINVAL, "standard output is a terminal; redirect it to a file or a pipe");
    return OpenTarSink(path, kTarKinds.front());
  }
  for (const TarKind& kind : kTarKinds) {
    if (absl::EndsWithIgnoreCase(path, kind.suffix)) return OpenTarSink(path, kind);
  }
  if (absl::EndsWithIgnoreCase(path, ".zip"))
    return Error(ENOTSUP, Cat(Quote(path), ": an export is a folder or a tar, not a zip"));
  return nullptr;
}

}  // namespace kestrelfs::transfer
