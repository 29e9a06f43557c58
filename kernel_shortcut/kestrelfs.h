// A thin file system over the FUSE mount, which resolves a whole path with one request. Invariants:
//  - A directory here is only a path. A walk passes through it unchecked, and every other use of it
//    goes through kfs_lower, which asks the servers as the calling user.
//  - Anything else is looked up again at each walk, by its whole path.
//  - Attributes and permissions are always the lower inode's, so no user sees a placeholder's.
#ifndef KESTRELFS_KERNEL_SHORTCUT_KESTRELFS_H_
#define KESTRELFS_KERNEL_SHORTCUT_KESTRELFS_H_

#include <linux/cred.h>
#include <linux/fs.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/slab.h>
#include <linux/xattr.h>

#include "compat.h"

struct kfs_mount {
  struct vfsmount* lower;  // Its root is the daemon's portal.
  const struct cred* mounter;
};

struct kfs_inode {
  struct inode vfs;
  // A directory's is null while it is a placeholder, and changes under i_lock with the next two.
  struct dentry* lower;
  const struct cred* checked_for;
  unsigned long checked_at;  // In jiffies.
  // Who ended the placeholder, perhaps in the middle of a walk. It is only compared.
  struct task_struct* revealed_by;
};

static inline struct kfs_mount* kfs_mount_of(const struct super_block* sb) { return sb->s_fs_info; }

static inline struct kfs_inode* kfs_inode_of(const struct inode* inode) {
  return container_of(inode, struct kfs_inode, vfs);
}

// Gives a reference to the lower dentry, or an error.
struct dentry* kfs_lower(struct dentry* dentry);
struct dentry* kfs_lookup(struct inode* directory, struct dentry* dentry, unsigned int flags);

struct inode* kfs_new_placeholder(struct super_block* sb);
// For anything but a directory. Hard links share the inode.
struct inode* kfs_inode_for(struct super_block* sb, struct dentry* lower);
void kfs_copy_attributes(struct inode* inode, const struct inode* lower);

int kfs_permission(kfs_idmap* idmap, struct inode* inode, int mask);
int kfs_getattr(kfs_idmap* idmap, const struct path* path, struct kstat* stat, u32 wanted,
                unsigned int flags);
int kfs_setattr(kfs_idmap* idmap, struct dentry* dentry, struct iattr* change);
ssize_t kfs_listxattr(struct dentry* dentry, char* list, size_t room);

extern const struct dentry_operations kfs_dentry_operations;
extern const struct inode_operations kfs_directory_inode_operations;
extern const struct file_operations kfs_directory_operations;
extern const struct file_operations kfs_file_operations;
extern const struct xattr_handler* kfs_xattr_handlers[];

#endif  // KESTRELFS_KERNEL_SHORTCUT_KESTRELFS_H_
