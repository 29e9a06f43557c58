// What /proc tells of the thread behind a request, where FUSE does not.
#ifndef KESTRELFS_FRONTENDS_MOUNT_PROC_H_
#define KESTRELFS_FRONTENDS_MOUNT_PROC_H_

#include <sys/types.h>

#include <string>

namespace kestrelfs::mount {

// False for a thread of another PID namespace, which shows as 0, and for all threads if /proc is
// another namespace's, where the same number is somebody else.
bool IsInProc(pid_t thread);

// The system call that a thread was waiting in when /proc was read. It is a plain value.
class SystemCall {
 public:
  // One that is not known.
  SystemCall() = default;
  // A thread may not yet have gone to sleep on its request. With `await`, this waits for that.
  static SystemCall Of(pid_t thread, bool await);

  bool known() const { return !text_.empty(); }
  bool OpensToRead() const;
  // Whether the kernel is known to walk again after an ESTALE for any name. A call that makes a
  // name, such as mkdir, does not for its last one.
  bool RetriesAnyLookup() const;
  // Whether it is chmod, chown, utimes, truncate or a change of xattrs, and takes a path.
  bool ChangesAttributesByPath() const;

  // Equal for the kernel's two tries at one call.
  bool operator==(const SystemCall&) const = default;

 private:
  std::string text_;  // The call's number, its arguments, and where it was made.
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_PROC_H_
