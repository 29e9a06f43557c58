// Open files. Each passes its calls to an open lower file, which has the pages.

#include <linux/file.h>
#include <linux/mm.h>
#include <linux/uio.h>

#include "kestrelfs.h"

static int kfs_open(struct inode* inode, struct file* file) {
  const struct kfs_mount* const mount = kfs_mount_of(inode->i_sb);
  const struct path path = {.mnt = mount->lower, .dentry = kfs_lower(file->f_path.dentry)};
  const int flags = file->f_flags & ~(O_CREAT | O_EXCL | O_TRUNC);
  const struct cred* caller = NULL;
  struct file* lower;

  if (IS_ERR(path.dentry)) return PTR_ERR(path.dentry);
  // The call that makes a file may use it whatever its mode, but the servers see two calls.
  if (file->f_mode & FMODE_CREATED) caller = override_creds(mount->mounter);
  lower = dentry_open(&path, flags, file->f_cred);
  if (caller) revert_creds(caller);
  dput(path.dentry);
  if (IS_ERR(lower)) return PTR_ERR(lower);
  file->private_data = lower;
  return 0;
}

static int kfs_release(struct inode* inode, struct file* file) {
  fput(file->private_data);
  return 0;
}

static int kfs_flush(struct file* file, fl_owner_t owner) {
  struct file* const lower = file->private_data;

  return lower->f_op->flush(lower, owner);
}

static ssize_t kfs_read(struct kiocb* call, struct iov_iter* buffer) {
  return vfs_iter_read(call->ki_filp->private_data, buffer, &call->ki_pos, 0);
}

static ssize_t kfs_write(struct kiocb* call, struct iov_iter* data) {
  struct file* const lower = call->ki_filp->private_data;
  // These bits have the values of their RWF_ namesakes.
  const rwf_t flags = (__force rwf_t)(call->ki_flags & (IOCB_APPEND | IOCB_DSYNC | IOCB_SYNC));
  ssize_t count;

  // fcntl changes only the upper file's flag.
  if ((lower->f_flags ^ call->ki_filp->f_flags) & O_APPEND) {
    spin_lock(&lower->f_lock);
    kfs_set_file_flags(lower, (lower->f_flags & ~O_APPEND) | (call->ki_filp->f_flags & O_APPEND));
    spin_unlock(&lower->f_lock);
  }
  count = vfs_iter_write(lower, data, &call->ki_pos, flags);
  kfs_copy_attributes(file_inode(call->ki_filp), file_inode(lower));
  return count;
}

static loff_t kfs_seek(struct file* file, loff_t offset, int whence) {
  struct file* const lower = file->private_data;
  loff_t position;

  lower->f_pos = file->f_pos;
  position = vfs_llseek(lower, offset, whence);
  if (position >= 0) file->f_pos = position;
  return position;
}

static int kfs_sync(struct file* file, loff_t start, loff_t end, int only_data) {
  return vfs_fsync_range(file->private_data, start, end, only_data);
}

static int kfs_map(struct file* file, struct vm_area_struct* area) {
  vma_set_file(area, file->private_data);
  return vfs_mmap(file->private_data, area);
}

static int kfs_lock(struct file* file, int command, struct file_lock* lock) {
  struct file* const lower = file->private_data;

  return lower->f_op->lock(lower, command, lock);
}

static int kfs_flock(struct file* file, int command, struct file_lock* lock) {
  struct file* const lower = file->private_data;

  return lower->f_op->flock(lower, command, lock);
}

static int kfs_list(struct file* file, struct dir_context* listing) {
  return iterate_dir(file->private_data, listing);
}

const struct file_operations kfs_file_operations = {
    .open = kfs_open,
    .release = kfs_release,
    .flush = kfs_flush,
    .read_iter = kfs_read,
    .write_iter = kfs_write,
    .splice_read = copy_splice_read,
    .splice_write = iter_file_splice_write,
    .llseek = kfs_seek,
    .fsync = kfs_sync,
    .mmap = kfs_map,
    .lock = kfs_lock,
    .flock = kfs_flock,
};

const struct file_operations kfs_directory_operations = {
    .open = kfs_open,
    .release = kfs_release,
    .read = generic_read_dir,
    .iterate_shared = kfs_list,
    .llseek = kfs_seek,
    .fsync = kfs_sync,
};
