#include "tools/admin/backup_file.h"

#include <sys/stat.h>

#include <filesystem>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/limits.h"

namespace kestrelfs::libfs {

namespace {

constexpr std::string_view kBackupMagic = "KFSBACKP";
constexpr size_t kMaxBackupRecordBytes = 2 * kMaxBlobBytes;

// A folder stands for the one backup in it.
std::string BackupPath(const std::string& path) {
  std::error_code ignored;
  return std::filesystem::is_directory(path, ignored) || path.ends_with('/')
             ? Cat(path, "/volume.backup")
             : path;
}

bool FitsBlob(std::string_view bytes) { return !bytes.empty() && bytes.size() <= kMaxBlobBytes; }

uint32_t BackupCrc(uint64_t number, std::string_view body) {
  return Crc32c(body, Crc32c(EncodeU64(number)));
}

}  // namespace

void CountRecord(const v1::BackupRecord& record, BackupReport& report) {
  if (record.has_unreadable() && report.unreadable.size() < FsckReport::kMaxProblems)
    report.unreadable.push_back(record.unreadable().name());
  if (record.has_start()) report.snapshots = record.start().catalog().snapshots_size();
  const v1::Inode& inode = record.entry().inode();
  if (!record.has_entry() || inode.stub()) return;
  ++(S_ISDIR(inode.mode())   ? report.directories
     : S_ISLNK(inode.mode()) ? report.symlinks
                             : report.files);
  if (S_ISREG(inode.mode())) report.bytes += inode.size();
  if (inode.linked_bytes() > 0) ++report.linked_files;
}

absl::StatusOr<std::unique_ptr<BackupWriter>> BackupWriter::Create(const std::string& path) {
  std::unique_ptr<BackupWriter> writer(new BackupWriter);
  if (path.ends_with('/')) KFS_RETURN_IF_ERROR(CreateFolder(path));
  struct stat info;
  // A rename would put a file in the place of a pipe or a device.
  const bool special =
      stat(path.c_str(), &info) == 0 && !S_ISREG(info.st_mode) && !S_ISDIR(info.st_mode);
  KFS_ASSIGN_OR_RETURN(LocalFile file,
                       path == "-" ? LocalFile::Duplicate(STDOUT_FILENO, "standard output")
                       : special   ? LocalFile::Open(path, O_WRONLY)
                                   : writer->name_.emplace(BackupPath(path)).Create(0600));
  writer->file_.emplace(std::move(file));
  writer->buffer_ = kBackupMagic;
  AppendU32(writer->buffer_, kBackupFormat);
  return writer;
}

absl::Status BackupWriter::Add(v1::BackupRecord& record) {
  const std::string body = record.SerializeAsString();
  AppendU32(buffer_, body.size());
  AppendU32(buffer_, BackupCrc(records_++, body));
  buffer_ += body;
  if (buffer_.size() < kMiB && !record.has_end()) return absl::OkStatus();
  absl::Status status = file_->Write(buffer_);
  buffer_.clear();
  return status;
}

absl::Status BackupWriter::Finish(BackupReport&) {
  v1::BackupRecord end;
  end.set_end(records_);
  KFS_RETURN_IF_ERROR(Add(end));
  if (!name_) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(file_->Sync());
  KFS_RETURN_IF_ERROR(name_->Publish());
  return SyncFolder(FolderOf(name_->temporary()));
}

absl::StatusOr<std::unique_ptr<BackupReader>> BackupReader::Open(const std::string& path) {
  const std::string name = path == "-" ? "standard input" : BackupPath(path);
  KFS_ASSIGN_OR_RETURN(LocalFile file, path == "-" ? LocalFile::Duplicate(STDIN_FILENO, name)
                                                   : LocalFile::Open(name, O_RDONLY));
  std::unique_ptr<BackupReader> reader(new BackupReader(std::move(file), name));
  const absl::StatusOr<std::string_view> header =
      reader->Take(kBackupMagic.size() + sizeof(uint32_t));
  if (ErrorNumber(header.status()) != EBADMSG) KFS_RETURN_IF_ERROR(header.status());
  if (!header.ok() || !header->starts_with(kBackupMagic))
    return Error(EBADMSG, Cat(Quote(name), " is not a KestrelFS backup"));
  if (const uint32_t format = Decoder(header->substr(kBackupMagic.size())).U32();
      format > kBackupFormat)
    return Error(ENOTSUP, Cat(Quote(name), " has format ", format,
                              ", and this KestrelFS reads up to format ", kBackupFormat,
                              "; upgrade KestrelFS"));
  return reader;
}

bool BackupReader::is_regular() const {
  struct stat info;
  return name_ != "standard input" && fstat(file_.fd(), &info) == 0 && S_ISREG(info.st_mode);
}

absl::Status BackupReader::Damaged(std::string_view how) const {
  return Error(EBADMSG, Cat(Quote(name_), " is ", how, ", at record ", records_));
}

absl::StatusOr<std::string_view> BackupReader::Take(size_t size) {
  if (buffer_.size() - taken_ < size) {
    buffer_.erase(0, std::exchange(taken_, 0));
    const size_t had = buffer_.size();
    buffer_.resize(size + 64 * kKiB);
    KFS_ASSIGN_OR_RETURN(const size_t count, file_.Read(std::span(buffer_).subspan(had)));
    buffer_.resize(had + count);
    if (buffer_.size() < size) return Damaged("cut short");
  }
  taken_ += size;
  return std::string_view(buffer_).substr(taken_ - size, size);
}

absl::StatusOr<bool> BackupReader::Next(v1::BackupRecord& record) {
  KFS_ASSIGN_OR_RETURN(const std::string_view header, Take(2 * sizeof(uint32_t)));
  Decoder fields(header);
  const uint32_t size = fields.U32();
  const uint32_t crc = fields.U32();
  if (size > kMaxBackupRecordBytes) return Damaged("damaged");
  KFS_ASSIGN_OR_RETURN(const std::string_view body, Take(size));
  if (BackupCrc(records_, body) != crc ||
      !record.ParseFromArray(body.data(), static_cast<int>(size)) ||
      record.has_start() != (records_ == 0) ||
      record.kind_case() == v1::BackupRecord::KIND_NOT_SET ||
      (record.has_end() && record.end() != records_) ||
      (record.has_data() && !FitsBlob(record.data().bytes())) ||
      (record.has_shared_blob() && !FitsBlob(record.shared_blob().bytes()))) {
    return Damaged("damaged");
  }
  ++records_;
  return !record.has_end();
}

}  // namespace kestrelfs::libfs
