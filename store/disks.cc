#include "store/disks.h"

#include <fcntl.h>

#include <algorithm>
#include <cmath>
#include <filesystem>
#include <set>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/local_file.h"
#include "common/base/log.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "common/rules/formats.h"

namespace kestrelfs::store {
namespace {

constexpr uint32_t kDiskLabelFormat = 1;
constexpr std::string_view kDiskLabelMagic = "KFSDISKL";
constexpr uint32_t kLastDiskNumber = UINT16_MAX;
constexpr std::chrono::seconds kDiskWriteInterval{10};

std::string LabelPath(const std::string& disk) { return Cat(disk, "/kestrelfs-disk"); }
std::string MarkerPath(const std::string& disk) { return Cat(disk, "/new-disk"); }

std::string PlainPath(const std::string& path) {
  std::error_code ignored;
  const std::filesystem::path whole =
      std::filesystem::weakly_canonical(std::filesystem::absolute(path, ignored), ignored);
  return whole.empty() ? path : std::string(whole.has_filename() ? whole : whole.parent_path());
}

}  // namespace

std::string EncodeDiskLabel(const v1::DiskLabel& label) {
  const std::string body = label.SerializeAsString();
  std::string bytes(kDiskLabelMagic);
  AppendU32(bytes, Crc32c(body));
  return bytes + body;
}

absl::StatusOr<v1::DiskLabel> ParseDiskLabel(std::string_view bytes) {
  Decoder in(bytes.substr(std::min(bytes.size(), kDiskLabelMagic.size())));
  const uint32_t crc = in.U32();
  v1::DiskLabel label;
  if (!bytes.starts_with(kDiskLabelMagic) || crc != Crc32c(in.rest()) ||
      !label.ParseFromString(std::string(in.rest())))
    return Error(EBADMSG, "its label is damaged");
  if (label.format() > kDiskLabelFormat)
    return Error(ENOTSUP, Cat("its label has format ", label.format(), "; upgrade KestrelFS"));
  if (label.number() == 0 || label.number() > kLastDiskNumber)
    return Error(EBADMSG, "its label is damaged");
  return label;
}

absl::StatusOr<std::unique_ptr<Disks>> Disks::Open(Scheduler& scheduler, Options options,
                                                   Segments& segments, BlobIndex& index) {
  if (options.paths.size() > kMaxDisks)
    return Error(EINVAL, Cat("a data node takes ", kMaxDisks, " disks at most"));
  std::unique_ptr<Disks> disks(new Disks(scheduler, std::move(options), segments, index));
  KFS_RETURN_IF_ERROR(index.ChangeDisks([&](v1::DiskList& list) { return disks->Enlist(list); }));
  MutexLock lock(disks->mutex_);
  for (Disk& disk : disks->disks_) {
    if (disk.failure.ok())
      disk.failure = disks->Attach(disk, disks->Identify(disk.path).value_or(1) == 0);
    if (!disk.failure.ok())
      Log(Cat("the disk ", Quote(disk.path), " is out of use: ", disk.failure.message()));
  }
  lock.Unlock();
  KFS_RETURN_IF_ERROR(disks->CountLost());
  disks->thread_.emplace(scheduler, std::chrono::milliseconds(250),
                         [self = disks.get()](const StopSignal&) { self->Watch(); });
  return disks;
}

absl::StatusOr<uint32_t> Disks::Identify(const std::string& path) const {
  const absl::StatusOr<std::string> bytes = ReadSmallFile(LabelPath(path), 4 * kKiB);
  if (ErrorNumber(bytes.status()) == ENOENT) {
    std::error_code error;
    const bool used = !std::filesystem::is_empty(Cat(path, "/segments"), error) && !error;
    if (!used && !kv::Database::Exists(path)) return 0;
    return Error(EEXIST, "it has a server's data, and no label of a disk");
  }
  KFS_RETURN_IF_ERROR(bytes.status());
  KFS_ASSIGN_OR_RETURN(const v1::DiskLabel label, ParseDiskLabel(*bytes));
  if (label.volume() != options_.home.volume) return Error(EEXIST, "it belongs to another volume");
  if (label.store() == options_.store) return label.number();
  return Error(EEXIST,
               Cat("it belongs to data node ", label.store(), ", and this is ", options_.store,
                   "; start on that one's folder, or if that is lost, empty the disk"));
}

absl::Status Disks::Enlist(v1::DiskList& list) {
  const MutexLock lock(mutex_);
  std::set<std::string> paths;
  for (const std::string& path : options_.paths) paths.insert(PlainPath(path));
  const bool own_named = paths.erase(PlainPath(options_.home.folder)) > 0;
  if (!paths.empty() && index_.format() == 1) return rules::NeedsUpgrade("further disks");
  // A folder that has been a data node's only disk stays one of them.
  if (list.last_number() == 0) list.set_only_index(!paths.empty() && segments_.List().empty());
  if (own_named || paths.empty()) list.clear_only_index();
  if (list.only_index()) segments_.CloseDisk(0);

  for (const std::string& path : paths) {
    const absl::StatusOr<uint32_t> number = Identify(path);
    const int error = ErrorNumber(number.status());
    if (error == EEXIST || error == ENOTSUP)
      return Annotate(number.status(), Cat("the disk ", Quote(path)));
    Disk disk{number.value_or(0), path, number.status()};
    if (disk.number != 0 && std::ranges::count(disks_, disk.number, &Disk::number) > 0)
      return Error(EEXIST, Cat("the disk ", Quote(path), " is a copy of another"));
    list.set_last_number(std::max(list.last_number(), disk.number));
    disks_.push_back(std::move(disk));
  }
  for (const v1::DiskList::Disk& known : list.disks()) {
    if (std::ranges::count(disks_, known.number(), &Disk::number) > 0) continue;
    const auto there = std::ranges::find(disks_, known.path(), &Disk::path);
    if (there == disks_.end()) {
      Log(Cat("the disk that was at ", Quote(known.path()),
              " is not given, so its blobs are copied again from other data nodes"));
    } else if (there->number == 0) {
      // It may be a bare mount point, and what is written there would vanish under the disk.
      std::error_code ignored;
      if (there->failure.ok() && !std::filesystem::exists(MarkerPath(there->path), ignored))
        there->failure = Error(ENOENT, Cat("its files are gone; mount it, or if it is a new disk, "
                                           "create ",
                                           Quote(MarkerPath(there->path)), "; then restart"));
      if (!there->failure.ok()) there->number = known.number();
    }
  }
  list.clear_disks();
  for (Disk& disk : disks_) {
    if (disk.number == 0 && disk.failure.ok()) {
      if (list.last_number() == kLastDiskNumber) return Error(ENOSPC, "it has had too many disks");
      list.set_last_number(disk.number = list.last_number() + 1);
    }
    if (disk.number == 0) continue;
    list.add_disks()->set_number(disk.number);
    list.mutable_disks()->rbegin()->set_path(disk.path);
  }
  return absl::OkStatus();
}

absl::Status Disks::Attach(const Disk& disk, bool is_new) {
  if (is_new) {
    v1::DiskLabel label;
    label.set_format(kDiskLabelFormat);
    label.set_volume(options_.home.volume);
    label.set_store(options_.store);
    label.set_number(disk.number);
    KFS_RETURN_IF_ERROR(CreateFolder(disk.path));
    KFS_RETURN_IF_ERROR(ReplaceFile(LabelPath(disk.path), EncodeDiskLabel(label), 0600));
    std::error_code ignored;
    std::filesystem::remove(MarkerPath(disk.path), ignored);
    Log(Cat("data node ", options_.store, " has a new disk, ", Quote(disk.path)));
  }
  KFS_RETURN_IF_ERROR(Check(disk, /*by_writing=*/true));
  return segments_.AddDisk(disk.number, Cat(disk.path, "/segments"));
}

absl::Status Disks::Check(const Disk& disk, bool by_writing) const {
  const absl::StatusOr<uint32_t> number = Identify(disk.path);
  absl::Status status = number.status();
  if (number.ok() && *number != disk.number) status = Error(ENOENT, "its files are gone");
  if (status.ok() && by_writing) {
    const auto probe = LocalFile::Open(Cat(disk.path, "/probe"), O_WRONLY | O_CREAT);
    status = probe.ok() ? probe->WriteAt("probe", 0) : probe.status();
    if (status.ok()) status = probe->Sync();
  }
  // These say nothing against the disk.
  const int error = ErrorNumber(status);
  const bool excused = error == ENOSPC || error == EDQUOT || error == EMFILE || error == ENFILE ||
                       error == ENOMEM || error == EFBIG;
  return excused ? absl::OkStatus() : status;
}

bool Disks::NoteFailure() {
  suspicious_ = true;
  return std::ranges::count_if(segments_.Disks(), &Segments::DiskInfo::takes_blobs) > 1;
}

void Disks::Watch() {
  const bool by_writing = suspicious_.exchange(false) || clock_.Now() >= next_write_;
  if (by_writing) next_write_ = clock_.Now() + kDiskWriteInterval;
  MutexLock lock(mutex_);
  const std::vector<Disk> disks = disks_;
  lock.Unlock();
  bool recount = lost_bytes_ > 0;
  for (size_t i = 0; i < disks.size(); ++i) {
    const absl::Status status =
        disks[i].failure.ok() ? Check(disks[i], by_writing) : absl::OkStatus();
    if (status.ok()) continue;
    Log(Cat("the disk ", Quote(disks[i].path),
            " has failed, and is taken out: ", status.message()));
    segments_.DropDisk(disks[i].number);
    recount = true;
    const MutexLock noting(mutex_);
    disks_[i].failure = status;
  }
  // A put that was on its way to a failed disk may reach the index later.
  recount |=
      by_writing && std::ranges::any_of(disks, [](const Disk& one) { return !one.failure.ok(); });
  if (recount) CountLost().IgnoreError();
}

absl::Status Disks::CountLost() {
  if (options_.is_cache) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(auto live, index_.LiveBytes());
  std::erase_if(live, [this](const auto& segment) { return segments_.Has(segment.first); });
  uint64_t bytes = 0;
  for (const auto& [segment, own] : live) bytes += own;
  if (bytes == lost_bytes_) return absl::OkStatus();
  uint64_t blobs = 0;
  uint64_t sampled_bytes = 0;
  for (auto next = live.begin(); next != live.end() && blobs < kMaxPageItems; ++next) {
    KFS_ASSIGN_OR_RETURN(const auto page, index_.FirstBlobsOf(next->first, SIZE_MAX));
    blobs += page.size();
    for (const PlacedBlob& blob : page) sampled_bytes += RecordBytes(blob.size);
  }
  lost_blobs_ = blobs == 0 ? 0
                           : std::max<uint64_t>(1, std::llround(static_cast<double>(bytes) /
                                                                static_cast<double>(sampled_bytes) *
                                                                static_cast<double>(blobs)));
  if (bytes > std::exchange(lost_bytes_, bytes)) ++loss_stamp_;
  return absl::OkStatus();
}

void Disks::Describe(v1::Process& process) {
  const std::vector<Segments::DiskInfo> in_use = segments_.Disks();
  MutexLock lock(mutex_);
  std::vector<Disk> disks = disks_;
  lock.Unlock();
  if (disks.empty()) return;
  if (in_use.front().takes_blobs) disks.insert(disks.begin(), {0, PlainPath(options_.home.folder)});
  for (const Disk& disk : disks) {
    v1::Process::Disk& added = *process.add_disks();
    added.set_path(disk.path);
    added.set_failure(std::string(disk.failure.message()));
    const auto found = std::ranges::find(in_use, disk.number, &Segments::DiskInfo::number);
    if (found == in_use.end() || !disk.failure.ok()) continue;
    added.set_used_bytes(found->used_bytes);
    added.set_free_bytes(found->room.for_data());
  }
}

}  // namespace kestrelfs::store
