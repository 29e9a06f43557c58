#include <dirent.h>

#include "benchmarks/descriptor_target.h"
#include "benchmarks/targets.h"

#if __has_include(<cephfs/libcephfs.h>)
#include <cephfs/libcephfs.h>

namespace kestrelfs::benchmarks {

namespace {

// The calls of a DescriptorTarget, through libcephfs. All threads share the one mount.
struct CephCalls {
  static constexpr int64_t kAtPosition = -1;

  int Open(const std::string& path, int flags) const {
    return ceph_open(mount.get(), path.c_str(), flags, 0644);
  }
  int64_t Read(int fd, std::span<char> buffer) const {
    return ceph_read(mount.get(), fd, buffer.data(), buffer.size(), kAtPosition);
  }
  int64_t Write(int fd, std::string_view data) const {
    return ceph_write(mount.get(), fd, data.data(), data.size(), kAtPosition);
  }
  int64_t Sync(int fd) const { return ceph_fsync(mount.get(), fd, /*syncdataonly=*/0); }
  int64_t Close(int fd) const { return ceph_close(mount.get(), fd); }

  int64_t Size(const std::string& path) const {
    struct ceph_statx info;
    const int result = ceph_statx(mount.get(), path.c_str(), &info, CEPH_STATX_BASIC_STATS, 0);
    return result < 0 ? result : static_cast<int64_t>(info.stx_size);
  }

  int64_t Unlink(const std::string& path) const { return ceph_unlink(mount.get(), path.c_str()); }
  int64_t Mkdir(const std::string& path) const {
    return ceph_mkdir(mount.get(), path.c_str(), 0755);
  }
  int64_t Rmdir(const std::string& path) const { return ceph_rmdir(mount.get(), path.c_str()); }
  int64_t Rename(const std::string& from, const std::string& to) const {
    return ceph_rename(mount.get(), from.c_str(), to.c_str());
  }

  int64_t List(const std::string& path, std::vector<std::string>& names) const {
    ceph_dir_result* directory = nullptr;
    if (const int result = ceph_opendir(mount.get(), path.c_str(), &directory); result < 0)
      return result;
    while (const dirent* entry = ceph_readdir(mount.get(), directory))
      names.emplace_back(entry->d_name);
    return ceph_closedir(mount.get(), directory);
  }

  std::shared_ptr<ceph_mount_info> mount;
};

}  // namespace

absl::StatusOr<std::unique_ptr<bench::Target>> MakeCephTarget(const std::string& configuration) {
  ceph_mount_info* mount = nullptr;
  int result = ceph_create(&mount, "admin");
  if (result < 0) return Annotate(Error(-result), "ceph_create");
  CephCalls calls{{mount, ceph_shutdown}};
  result = ceph_conf_read_file(mount, configuration.c_str());
  if (result == 0) result = ceph_mount(mount, "/");
  if (result < 0)
    return Annotate(Error(-result), Cat("cannot mount CephFS from ", Quote(configuration)));
  return std::make_unique<DescriptorTarget<CephCalls>>(std::move(calls));
}

}  // namespace kestrelfs::benchmarks

#else

absl::StatusOr<std::unique_ptr<kestrelfs::bench::Target>> kestrelfs::benchmarks::MakeCephTarget(
    const std::string& /*configuration*/) {
  return Error(ENOSYS, "this driver was built without libcephfs, which conda-forge does not have");
}

#endif
