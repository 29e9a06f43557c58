// Inodes, and their attributes.

#include "kestrelfs.h"

void kfs_copy_attributes(struct inode* inode, const struct inode* lower) {
  inode->i_ino = lower->i_ino;
  inode->i_mode = lower->i_mode;
  inode->i_uid = lower->i_uid;
  inode->i_gid = lower->i_gid;
  set_nlink(inode, lower->i_nlink);
  i_size_write(inode, i_size_read(lower));
}

int kfs_permission(kfs_idmap* idmap, struct inode* inode, int mask) {
  struct dentry* dentry;
  struct dentry* lower;
  int error;

  // Only a walk asks for just this. The servers check it, with the walk's last component.
  if (S_ISDIR(inode->i_mode) && (mask & ~MAY_NOT_BLOCK) == MAY_EXEC) return 0;
  if (mask & MAY_NOT_BLOCK) return -ECHILD;
  if (!S_ISDIR(inode->i_mode))
    return inode_permission(KFS_NO_IDMAP, d_inode(kfs_inode_of(inode)->lower), mask);
  dentry = d_find_any_alias(inode);
  if (!dentry) return -ENOENT;
  lower = kfs_lower(dentry);
  dput(dentry);
  if (IS_ERR(lower)) return PTR_ERR(lower);
  error = inode_permission(KFS_NO_IDMAP, d_inode(lower), mask);
  dput(lower);
  return error;
}

int kfs_getattr(kfs_idmap* idmap, const struct path* path, struct kstat* stat, u32 wanted,
                unsigned int flags) {
  struct super_block* const sb = path->dentry->d_sb;
  const struct path lower = {.mnt = kfs_mount_of(sb)->lower, .dentry = kfs_lower(path->dentry)};
  int error;

  if (IS_ERR(lower.dentry)) return PTR_ERR(lower.dentry);
  error = vfs_getattr_nosec(&lower, stat, wanted, flags);
  stat->dev = sb->s_dev;
  kfs_copy_attributes(d_inode(path->dentry), d_inode(lower.dentry));
  dput(lower.dentry);
  return error;
}

int kfs_setattr(kfs_idmap* idmap, struct dentry* dentry, struct iattr* change) {
  struct dentry* const lower = kfs_lower(dentry);
  struct iattr passed = *change;
  int error;

  if (IS_ERR(lower)) return PTR_ERR(lower);
  // The lower open has not truncated, and notify_change derives the mode again.
  passed.ia_valid &= ~ATTR_OPEN;
  if (passed.ia_valid & (ATTR_KILL_SUID | ATTR_KILL_SGID)) passed.ia_valid &= ~ATTR_MODE;
  if (passed.ia_valid & ATTR_FILE) passed.ia_file = change->ia_file->private_data;
  inode_lock(d_inode(lower));
  error = notify_change(KFS_NO_IDMAP, lower, &passed, NULL);
  inode_unlock(d_inode(lower));
  kfs_copy_attributes(d_inode(dentry), d_inode(lower));
  dput(lower);
  return error;
}

ssize_t kfs_listxattr(struct dentry* dentry, char* list, size_t room) {
  struct dentry* const lower = kfs_lower(dentry);
  ssize_t size;

  if (IS_ERR(lower)) return PTR_ERR(lower);
  size = vfs_listxattr(lower, list, room);
  dput(lower);
  return size;
}

static int kfs_get_xattr(const struct xattr_handler* handler, struct dentry* dentry,
                         struct inode* inode, const char* name, void* value, size_t room) {
  struct dentry* lower;
  int size;

  // A security module asks while a dentry is being filled in. The daemon has none of these.
  if (str_has_prefix(name, XATTR_SECURITY_PREFIX)) return -EOPNOTSUPP;
  lower = kfs_lower(dentry);
  if (IS_ERR(lower)) return PTR_ERR(lower);
  size = vfs_getxattr(KFS_NO_IDMAP, lower, name, value, room);
  dput(lower);
  return size;
}

static int kfs_set_xattr(const struct xattr_handler* handler, kfs_idmap* idmap,
                         struct dentry* dentry, struct inode* inode, const char* name,
                         const void* value, size_t size, int flags) {
  struct dentry* const lower = kfs_lower(dentry);
  int error;

  if (IS_ERR(lower)) return PTR_ERR(lower);
  error = value ? vfs_setxattr(KFS_NO_IDMAP, lower, name, value, size, flags)
                : vfs_removexattr(KFS_NO_IDMAP, lower, name);
  dput(lower);
  return error;
}

static const struct xattr_handler kfs_any_xattr = {
    .prefix = "",
    .get = kfs_get_xattr,
    .set = kfs_set_xattr,
};

const struct xattr_handler* kfs_xattr_handlers[] = {&kfs_any_xattr, NULL};

static const char* kfs_get_link(struct dentry* dentry, struct inode* inode,
                                struct delayed_call* done) {
  return dentry ? vfs_get_link(kfs_inode_of(inode)->lower, done) : ERR_PTR(-ECHILD);
}

static const struct inode_operations kfs_file_inode_operations = {
    .permission = kfs_permission,
    .getattr = kfs_getattr,
    .setattr = kfs_setattr,
    .listxattr = kfs_listxattr,
    KFS_ACL_OPERATIONS,
};

static const struct inode_operations kfs_symlink_inode_operations = {
    .get_link = kfs_get_link,
    .permission = kfs_permission,
    .getattr = kfs_getattr,
    .setattr = kfs_setattr,
    .listxattr = kfs_listxattr,
};

// The kernel would keep an ACL for good, and miss another client's change to it.
static void kfs_cache_no_acls(struct inode* inode) {
  inode->i_acl = ACL_DONT_CACHE;
  inode->i_default_acl = ACL_DONT_CACHE;
}

struct inode* kfs_new_placeholder(struct super_block* sb) {
  struct inode* const inode = new_inode(sb);

  if (!inode) return ERR_PTR(-ENOMEM);
  inode->i_mode = S_IFDIR | S_ISVTX | 0777;  // Sticky, so that a missed guard refuses.
  kfs_cache_no_acls(inode);
  inode->i_op = &kfs_directory_inode_operations;
  inode->i_fop = &kfs_directory_operations;
  return inode;
}

static int kfs_stands_for(struct inode* inode, void* lower) {
  return d_inode(kfs_inode_of(inode)->lower) == d_inode(lower);
}

static int kfs_set_lower(struct inode* inode, void* lower) {
  kfs_inode_of(inode)->lower = dget(lower);
  return 0;
}

// Lets an open with O_DIRECT through to the lower file, which does the work.
static const struct address_space_operations kfs_no_pages = {.direct_IO = noop_direct_IO};

struct inode* kfs_inode_for(struct super_block* sb, struct dentry* lower) {
  const struct inode* const real = d_inode(lower);
  struct inode* const inode =
      iget5_locked(sb, (unsigned long)real, kfs_stands_for, kfs_set_lower, lower);

  if (!inode) return ERR_PTR(-ENOMEM);
  kfs_copy_attributes(inode, real);
  if (!(inode_state_read_once(inode) & I_NEW)) return inode;
  kfs_cache_no_acls(inode);
  inode->i_op = S_ISLNK(real->i_mode) ? &kfs_symlink_inode_operations : &kfs_file_inode_operations;
  if (S_ISREG(real->i_mode)) {
    inode->i_fop = &kfs_file_operations;
    inode->i_mapping->a_ops = &kfs_no_pages;
  } else if (!S_ISLNK(real->i_mode)) {
    init_special_inode(inode, real->i_mode, real->i_rdev);
  }
  unlock_new_inode(inode);
  return inode;
}
